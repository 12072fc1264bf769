"""Searches the fees, the most promising first, and rules most of them out by bounds."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.offload.exact import knapsack
from controlplane.mechanisms.offload.exact.knapsack import NOISE, Selection
from controlplane.mechanisms.offload.exact.menu import Frontier, Menu
from controlplane.mechanisms.offload.model.assignment import Assignment
from controlplane.mechanisms.offload.model.placement import Room, RunningServers
from controlplane.mechanisms.offload.problem import ROUNDING, Demand, running_total

EQUALLY_GOOD = 1e-11
"""Profits are equal if they differ by less than this share of revenue plus cost."""

_MENUS_KEPT_PER_APPLICATION = 8  # More menus save building them again, but take memory.
_SHORTEST_RUN_TO_HALVE = 16  # Halving a shorter run of fees costs more bounds than it saves.
_FIRST_STEP = 1 / 16  # A first step's share of the gap. Longer steps are fewer, but far dearer.
_LEAST_STEP = 1 / 4  # The shortest first step, in cloud servers. A shorter one rarely finds a plan.
_FEW_USERS = 1000  # With more users than this, the first step shrinks in proportion.


@dataclass(frozen=True)
class Result:
    assignment: Assignment
    bound: float | None

    @property
    def proven(self) -> bool:
        best = self.assignment
        margin = EQUALLY_GOOD * (best.revenue + best.cost)
        return self.bound is not None and self.bound <= best.profit + margin

    @property
    def status(self) -> Literal["optimal", "feasible"]:
        return "optimal" if self.proven else "feasible"


class Options(NamedTuple):
    """What there is to pick from at one fee. The profit is `revenue` less the picks' costs."""

    menus: list[Menu]
    frontiers: list[Frontier]
    revenue: float


@dataclass(frozen=True)
class _Best:
    index: int
    options: Options
    picks: list[int]
    profit: float
    margin: float
    moves: float


class Search:
    """Finds the best plan at any of `fees`, which fall. Ties go to the servers that are running."""

    def __init__(
        self, demand: Demand, room: Room, fees: Floats, running: RunningServers | None
    ) -> None:
        self.demand, self.room, self.fees, self.running = demand, room, fees, running
        self.users = demand.offloading(fees)
        self.revenue = demand.revenue(fees)
        self.ceiling = self.revenue.copy()
        self.bounded = np.zeros(len(fees), bool)
        self.rents: dict[int, float] = {}
        self.steps: dict[int, float] = {}
        self.kept: list[dict[int, Menu]] = [{} for _ in demand.audiences]
        self.rent = 0.0
        self.least_added_cost = np.zeros(len(demand.top_fee_by_fee))
        self.best = _Best(0, Options([], [], 0.0), [], -np.inf, 0.0, 0.0)

    def run(self, deadline: Deadline) -> Result:
        self._resume()
        # With no time this first plan is the answer, so its fee is a good guess: all in the cloud.
        self._price(int(self._profit_in_cloud().argmax()), deadline)
        while not deadline.expired():
            index = int(self.ceiling.argmax())
            if self.ceiling[index] <= self._to_beat():
                break
            if index in self.rents:
                self._settle(index, deadline)
            elif self.bounded[index]:
                self._price(index, deadline)
            else:
                index = self._probe(index)
                self._bound(index, self._menus(index))
        best = self.best
        picked = zip(best.options.frontiers, best.picks, strict=True)
        sources = [int(frontier.source[pick]) for frontier, pick in picked]
        assignment = self._assignment(float(self.fees[best.index]), best.options.menus, sources)
        return Result(assignment, max(assignment.profit, float(self.ceiling.max())))

    def _profit_in_cloud(self) -> Floats:
        in_cloud = self.demand.cloud_cost * running_total(self.demand.cloud_need_by_fee)
        return self.revenue - in_cloud[self.users]

    def _assignment(self, fee: float, menus: list[Menu], sources: list[int]) -> Assignment:
        return Assignment.of(self.demand, fee, list(map(Menu.split, menus, sources)))

    def _options(self, index: int) -> Options:
        menus = self._menus(index)
        return Options(menus, [menu.frontier for menu in menus], self.revenue.item(index))

    def _to_beat(self) -> float:
        """While the best plan moves servers, one that only equals it is of interest too."""
        best = self.best
        return best.profit - best.margin / 2 if best.moves else best.profit + best.margin / 2

    def _resume(self) -> None:
        """Starts from the plan in force, so that it stays unless something beats it."""
        if self.running is None:
            return
        index = int(abs(self.fees - self.running.fee).argmin())
        options = self._options(index)
        frontiers = options.frontiers
        picks = [
            int(frontier.edge.searchsorted(float(running), "right")) - 1
            for frontier, running in zip(frontiers, self.running.counts, strict=True)
        ]
        selection = knapsack.select(frontiers, picks)
        if selection.edge <= self.room.total:
            self._offer(index, options, selection)

    def _probe(self, index: int) -> int:
        """Which fee to bound. A bound covers lower fees too, so it starts halfway up a long run."""
        seen = self.bounded[:index].nonzero()[0]
        run = index - (int(seen[-1]) if len(seen) else -1)
        return index - run // 2 if run >= _SHORTEST_RUN_TO_HALVE else index

    def _price(self, index: int, deadline: Deadline) -> None:
        """Finds the fee's own best rent and a plan that fits, and bounds it with that rent."""
        options = self._options(index)
        self.rent, selection = knapsack.find_rent(options.frontiers, self.room.total, deadline)
        self.rents[index] = self.rent
        self._offer(index, options, selection)
        self._bound_all()
        self._bound(index, options.menus)

    def _bound_all(self) -> None:
        """Bounds every fee by the least that each of its users adds to the cost, at this rent."""
        demand = self.demand
        self.least_added_cost = np.minimum(
            (demand.edge_cost + self.rent) * demand.edge_need_by_fee,
            demand.cloud_cost * demand.cloud_need_by_fee,
        )
        unrounded = ROUNDING * len(self.kept) * (demand.edge_cost + self.rent + demand.cloud_cost)
        self._cap(0, self._less_rent(running_total(self.least_added_cost)[self.users] - unrounded))

    def _settle(self, index: int, deadline: Deadline) -> None:
        """Finds the fee's optimum if it is within a step of the ceiling, or lowers the ceiling.

        The work grows steeply with the step and the users, so the step starts short and doubles.
        """
        options = self._options(index)
        _, frontiers, revenue = options
        ceiling, to_beat = self.ceiling.item(index), self._to_beat()
        first = max((ceiling - to_beat) * _FIRST_STEP, self.demand.cloud_cost * _LEAST_STEP)
        first = max(first * min(1.0, _FEW_USERS / (self.users.item(index) + 1)), self.best.margin)
        step = self.steps[index] = 2 * self.steps[index] if index in self.steps else first
        goal = max(to_beat, ceiling - step)
        running = self.running.counts if self.running else None
        rent = self.rents[index]
        try:
            selection = knapsack.solve(
                frontiers, self.room.total, rent, revenue - goal, running, deadline
            )
        except TimeoutError:
            return
        if selection is not None:
            self._offer(index, options, selection)
            goal = revenue - selection.cost
        self._bound_below(index, goal, revenue)
        settled = selection is not None or goal == to_beat
        self.ceiling[index] = -np.inf if settled else goal

    def _bound_below(self, index: int, most_profit: float, revenue: float) -> None:
        """A lower fee only adds users, so it costs no less than this one."""
        self._cap(index, revenue - most_profit - NOISE * revenue)

    def _bound(self, index: int, menus: list[Menu]) -> None:
        """Bounds this fee and all lower ones, whose further users each add a least cost."""
        self.bounded[index] = True
        floors = [menu.floors(self.rent) for menu in menus]
        whole, fractional = sum(f[0] for f in floors), sum(f[1] for f in floors)
        users = self.users.item(index)
        added = running_total(self.least_added_cost[users:])[self.users[index:] - users]
        self._cap(index, self._less_rent(np.maximum(whole, fractional + added)))

    def _less_rent(self, rented_cost: Floats) -> Floats:
        return rented_cost * (1 - NOISE) - self.rent * self.room.total

    def _cap(self, index: int, least_cost: Floats | float) -> None:
        ceiling = self.ceiling[index:]
        np.minimum(ceiling, self.revenue[index:] - least_cost, out=ceiling)

    def _offer(self, index: int, options: Options, selection: Selection) -> None:
        revenue, best = options.revenue, self.best
        profit, moves = revenue - selection.cost, 0.0
        if self.running:
            wanted = zip(options.frontiers, selection.picks, self.running.counts, strict=True)
            moves = sum(abs(frontier.edge[pick] - now) for frontier, pick, now in wanted)
        lead = profit - best.profit
        if lead > best.margin / 2 or (lead >= -best.margin / 2 and moves < best.moves):
            margin = EQUALLY_GOOD * (revenue + selection.cost)
            self.best = _Best(index, options, selection.picks, profit, margin, moves)

    def _menus(self, index: int) -> list[Menu]:
        """Neighbouring fees differ in one application, so most menus are at hand."""
        demand, menus = self.demand, []
        offloading = demand.application_by_fee[: self.users[index]]
        for app, size in enumerate(np.bincount(offloading, minlength=len(self.kept)).tolist()):
            kept = self.kept[app]
            menu = kept.pop(size, None)
            if menu is None:
                fee = self.fees.item(index)
                menu = Menu(demand, demand.audiences[app], fee, self.room.each[app])
                if len(kept) == _MENUS_KEPT_PER_APPLICATION:
                    del kept[next(iter(kept))]
            kept[size] = menu
            menus.append(menu)
        return menus
