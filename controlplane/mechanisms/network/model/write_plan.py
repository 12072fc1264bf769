"""From a design to the plan that is published."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from controlplane.mechanisms.network.model import paths
from controlplane.mechanisms.network.plan import (
    LEADER_OPTIMAL,
    PROOF_GAP,
    NetworkPlan,
    NodePlan,
    RequestPlan,
    RoutePlan,
)
from controlplane.mechanisms.network.problem import Design, Offer, Problem
from controlplane.mechanisms.network.scenario import NEGLIGIBLE_GBPS


@dataclass
class Bounds:
    """What no plan beats that serves at least as many requests as the one at hand."""

    count: float = math.inf
    profit: float = math.inf
    objective: float = math.inf

    def ceiling(self, objective: float) -> float | None:
        return _bound(min(self.objective, self.profit), objective)

    def prove(self, count: int, objective: float) -> bool:
        """Whether a design with that many requests and that objective is optimal."""
        ceiling = self.ceiling(objective)
        met = ceiling is not None and ceiling - objective <= PROOF_GAP * abs(ceiling)
        return met and count >= self.count


def to_plan(
    problem: Problem, method: str, design: Design, reasons: Mapping[int, str], bounds: Bounds
) -> NetworkPlan:
    profit, objective = problem.profit(design), problem.objective(design)
    offers = _idle_offers(problem, design) | design.by_request
    return NetworkPlan(
        mechanism="network",
        method=method,
        status="optimal" if bounds.prove(design.count, objective) else "feasible",
        profit=profit,
        bound=_bound(bounds.profit, profit),
        equilibrium=method != LEADER_OPTIMAL,
        objective=objective,
        objective_bound=bounds.ceiling(objective),
        nodes={
            node.id: NodePlan(capacity_gbps=level)
            for node, level in zip(problem.scenario.nodes, design.levels.tolist(), strict=True)
        },
        requests={
            request.id: RequestPlan(admitted=True, routes=_routes(problem, offers[index]))
            if index in offers
            else RequestPlan(admitted=False, reason=reasons[index], routes=())
            for index, request in enumerate(problem.scenario.requests)
        },
    )


def _bound(bound: float, reached: float) -> float | None:
    """A bound may fall short of the plan by the solver's tolerance. Any more, and it is void."""
    if not math.isfinite(bound) or bound < reached - 1e-5 * abs(reached) - 1e-9:
        return None
    return max(bound, reached)


def _idle_offers(problem: Problem, design: Design) -> dict[int, list[Offer]]:
    """A request with no traffic gets a route to the nearest node that is on, if there is one."""
    length = paths.lengths(problem).tolist()
    offers: dict[int, list[Offer]] = {}
    for request, rate in enumerate(problem.rate.tolist()):
        if rate <= NEGLIGIBLE_GBPS:
            routes = paths.nearest_routes(problem, request, length) if design.offers else ()
            route = next((route for route in routes if design.levels[route.node]), None)
            # Even a trace of traffic would count a link's whole delay in the objective.
            offers[request] = [problem.offer(route, 1.0)] if route and not rate else []
    return offers


def _routes(problem: Problem, offers: list[Offer]) -> tuple[RoutePlan, ...]:
    nodes = problem.scenario.nodes
    return tuple(
        RoutePlan(node=nodes[route.node].id, path=problem.path(route), price=price, share=share)
        for route, share, price in offers
    )
