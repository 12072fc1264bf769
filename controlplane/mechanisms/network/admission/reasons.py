"""Tells each refused request why, and which rate or price would cover its cost.

Each figure is tried in the room that the design leaves free, and the followers then settle again.
None comes from what another request pays.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from itertools import islice
from typing import NamedTuple

from controlplane.mechanisms.network.followers.settling import Settler
from controlplane.mechanisms.network.model import paths
from controlplane.mechanisms.network.planner import OUT_OF_TIME
from controlplane.mechanisms.network.problem import Design, Route
from controlplane.mechanisms.network.search.greedy import each_alone

_NEAREST = 8  # Nodes considered for a figure. More may name a nearer one, but takes longer.
_MOST_TRIED = 8  # Designs settled for one figure, with the same trade.
_CLEARANCE = 1e-3  # A named figure is this share inside its range, clear of solvers' tolerances.


class _Opening(NamedTuple):
    """One route to a node at one level."""

    route: Route
    level: float
    room_gbps: float
    level_cost: float
    cost_per_gbps: float


def reasons(
    settler: Settler, design: Design, requests: Sequence[int], screened_out: Mapping[int, str]
) -> dict[int, str]:
    refused = [request for request in requests if request not in design.by_request]
    found = dict.fromkeys(refused, OUT_OF_TIME) | dict(screened_out)
    advice = _Advice(settler, design)
    for placings in (each_alone(settler.problem, design, refused), screened_out.items()):
        for request, placed in placings:
            if settler.deadline.expired():
                return found
            found[request] = advice.reason(request, placed)
    return found


class _Advice:
    def __init__(self, settler: Settler, design: Design) -> None:
        # Other rates are tried on a copy of the problem.
        self._problem = problem = copy.copy(settler.problem)
        problem.rate = problem.rate.copy()
        self._settler = Settler(problem, settler.split, settler.deadline)
        self._design, self._profit = design, problem.profit(design)
        self._load = problem.load(design.offers)
        self._room = problem.policy.max_utilization * problem.capacity(design.levels) - self._load
        self._length = paths.lengths(problem).tolist()

    def reason(self, request: int, placed: Design | str) -> str:
        """`placed` has the request at the nearest nodes with room, or is its bottleneck."""
        problem = self._problem
        rate, price = float(problem.rate[request]), problem.policy.max_price
        openings = list(self._openings(request))
        why = placed if isinstance(placed, str) else OUT_OF_TIME
        if request in problem.owed:
            room = max((opening.room_gbps for opening in openings), default=0.0)
            fits = _rounded(room * (1 - _CLEARANCE), ROUND_FLOOR)
            return f"{why}; a rate_gbps of {fits:g} would fit" if 0 < fits < rate else why

        roomy = [opening for opening in openings if opening.room_gbps >= rate]
        roomy.sort(key=lambda opening: opening.level_cost + opening.cost_per_gbps * rate)
        designs = [self._using(opening) for opening in roomy[:_MOST_TRIED]]
        designs += [] if isinstance(placed, str) else [placed]
        gains = [gain for design in designs if (gain := self._gain(design)) is not None]
        figures = []
        if gains:
            cost = max(0.0, round(price * rate - max(gains), 12))
            why = f"at max_price it pays {price * rate:.4g} an hour, and adds {cost:.4g} in costs"
            if max(gains) > 0:
                return f"{why}, but the method's plans with it earn less than this one"
            if covering := _rounded(cost / rate * (1 + _CLEARANCE), ROUND_CEILING):
                figures.append(f"a max_price of {covering:g}")
        if other := self._nearest_rate(request, openings):
            figures.insert(0, f"a rate_gbps of {other:g}")
        return f"{why}; {' or '.join(figures)} would cover its cost" if figures else why

    def _openings(self, request: int) -> Iterator[_Opening]:
        problem, policy, levels = self._problem, self._problem.policy, self._design.levels
        unspent = policy.budget_gbps - levels.sum()
        for route in islice(paths.nearest_routes(problem, request, self._length), _NEAREST):
            node, now = route.node, levels[route.node]
            for level in problem.menu[problem.allowed[node]].tolist():
                at_node = policy.max_utilization * level - self._load[node]
                room = float(min([at_node, *self._room[list(route.arcs)]]))
                if now <= level <= now + unspent and room > 1e-6 * level:
                    level_cost = float(problem.compute_cost[node] * (level - now))
                    yield _Opening(route, level, room, level_cost, problem.route_cost(route))

    def _using(self, opening: _Opening) -> Design:
        levels = self._design.levels.copy()
        levels[opening.route.node] = opening.level
        return Design(levels, (*self._design.offers, self._problem.offer(opening.route, 1.0)))

    def _gain(self, fuller: Design) -> float | None:
        """The profit that one more request adds once followers have answered, if all still fit."""
        settled = self._settler.settle(fuller)
        if settled.count < fuller.count:
            return None
        return self._problem.profit(settled) - self._profit

    def _nearest_rate(self, request: int, openings: list[_Opening]) -> float | None:
        """Of the rates that fit an opening and pay for it, the nearest found to the one asked."""
        problem, price = self._problem, self._problem.policy.max_price
        asked, candidates = float(problem.rate[request]), []
        for opening in openings:
            if price > opening.cost_per_gbps:
                least = opening.level_cost / (price - opening.cost_per_gbps)
                least = _rounded(least * (1 + _CLEARANCE), ROUND_CEILING)
                most = _rounded(opening.room_gbps * (1 - _CLEARANCE), ROUND_FLOOR)
                if least <= most:
                    rates = {min(max(asked, least), most), most} - {asked}
                    candidates += [(abs(rate - asked), rate, opening) for rate in rates]
        for _, rate, opening in sorted(candidates)[:_MOST_TRIED]:
            problem.rate[request] = rate
            gain = self._gain(self._using(opening))
            problem.rate[request] = asked
            if gain is not None and gain > 0:
                return rate
        return None


def _rounded(amount: float, direction: str) -> float:
    return float(Context(3, direction).create_decimal(repr(amount)))
