"""The exact search under `profitable` admission, where refusal is one more choice.

Refusing an application takes no edge server, and costs the revenue that it would have brought.
"""

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.offload.exact.earnings import Earnings
from controlplane.mechanisms.offload.exact.knapsack import NOISE
from controlplane.mechanisms.offload.exact.menu import Frontier, Menu
from controlplane.mechanisms.offload.exact.search import Options, Search
from controlplane.mechanisms.offload.model.assignment import Assignment, Split
from controlplane.mechanisms.offload.model.placement import Room, RunningServers
from controlplane.mechanisms.offload.problem import ROUNDING, Demand

_REFUSAL = -1
"""The `source` of a refusal in a frontier."""


class RefusingSearch(Search):
    def __init__(
        self, demand: Demand, room: Room, fees: Floats, running: RunningServers | None
    ) -> None:
        super().__init__(demand, room, fees, running)
        self.earnings = Earnings(demand, fees)
        self.ceiling[:] = np.inf
        self.unrented_cost = self.rented_cost = self._least_cost(0.0)
        """For each step of `earnings`, in fractions of a server."""

    def _options(self, index: int) -> Options:
        """Only splits that earn something are left, so no selection serves anyone at a loss."""
        menus = self._menus(index)
        revenues = self.demand.revenue_by_application(self.fees.item(index))
        frontiers = [menu.frontier for menu in menus]
        for app in np.flatnonzero(self.demand.optional).tolist():
            frontier = frontiers[app]
            gainful = (frontier.cost < revenues[app]) & (frontier.edge <= self.room.total)
            columns = [column[gainful] for column in frontier]
            if not gainful.any():
                # Its revenue may be vast, and must not drown the others' in rounding.
                revenues[app] = 0.0
            if not gainful[0]:
                refusal = (0.0, 0.0, revenues[app], _REFUSAL)
                columns = [np.concatenate(([a], b)) for a, b in zip(refusal, columns, strict=True)]
            frontiers[app] = Frontier._make(columns)
        return Options(menus, frontiers, float(revenues.sum()))

    def _assignment(self, fee: float, menus: list[Menu], sources: list[int]) -> Assignment:
        splits = [
            Split.of_nobody(audience) if source == _REFUSAL else menu.split(source)
            for audience, menu, source in zip(self.demand.audiences, menus, sources, strict=True)
        ]
        refused = {app for app, source in enumerate(sources) if source == _REFUSAL}
        return Assignment.of(self.demand.without(refused), fee, splits)

    def _profit_in_cloud(self) -> Floats:
        cost = self.earnings.totals(self.demand.cloud_cost * self.demand.cloud_need_by_fee)
        steps = self.earnings.steps(0, len(self.fees))
        return self.earnings.most(steps, cost[steps], 0, len(self.fees))

    def _least_cost(self, rent: float) -> Floats:
        demand = self.demand
        on_edge = (demand.edge_cost + rent) * demand.edge_need_by_fee
        return self.earnings.totals(
            np.minimum(on_edge, demand.cloud_cost * demand.cloud_need_by_fee)
        )

    def _unrounded(self, cost: Floats) -> Floats:
        one_of_each = self.demand.edge_cost + self.rent + self.demand.cloud_cost
        return np.maximum(cost * (1 - NOISE) - ROUNDING * one_of_each, 0.0)

    def _bound_all(self) -> None:
        self.rented_cost = self._least_cost(self.rent)
        steps, start, end = self._open_steps(0)
        cost = self._unrounded(self.rented_cost[steps])
        self._lower(steps, cost, start, end, self.rent * self.room.total)

    def _bound(self, index: int, menus: list[Menu]) -> None:
        self.bounded[index] = True
        earnings, demand = self.earnings, self.demand
        whole, fractional = np.array([menu.floors(self.rent) for menu in menus]).T
        sizes = np.bincount(demand.application_by_fee[: self.users[index]], minlength=len(menus))
        steps, start, end = self._open_steps(index)
        app = earnings.application[steps]
        added = self.rented_cost[steps] - self.rented_cost[earnings.first + sizes][app]
        cost = np.maximum(whole[app], fractional[app] + added) * (1 - NOISE)
        self._lower(steps, cost, start, end, self.rent * self.room.total)

    def _bound_below(self, index: int, most_profit: float, revenue: float) -> None:
        """At a lower fee, an application adds at most its new revenue, and at most its margin."""
        steps, start, end = self._open_steps(index)
        app = self.earnings.application[steps]
        now = self.demand.revenue_by_application(self.fees.item(index))[app]
        least = self._unrounded(self.unrented_cost[steps]) * np.array(self.demand.optional)[app]
        self._lower(steps, np.maximum(now, least), start, end, most_profit + NOISE * revenue)

    def _open_steps(self, index: int) -> tuple[Indices, int, int]:
        """The steps and the range of the fees, from `index` on, that may yet beat the best plan."""
        hopeful = index + np.flatnonzero(self.ceiling[index:] > self._to_beat())
        start, end = (int(hopeful[0]), int(hopeful[-1]) + 1) if len(hopeful) else (index, index + 1)
        return self.earnings.steps(start, end), start, end

    def _lower(self, steps: Indices, cost: Floats, start: int, end: int, besides: float) -> None:
        ceiling = self.ceiling[start:end]
        np.minimum(ceiling, besides + self.earnings.most(steps, cost, start, end), out=ceiling)
