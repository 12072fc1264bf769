"""Ranks fees and orders of applications by a relaxed profit, and then assigns users."""

import heapq
import math
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.offload.model.assignment import Assignment, Split
from controlplane.mechanisms.offload.paper import relaxed
from controlplane.mechanisms.offload.problem import Demand, running_total

SHORT_ORDER = 2
"""Orders that agree in this many leading applications count as one in the shortened list."""

_ELITE = 10  # Drafts that get whole users. More may find a better plan, but take longer.
_CELLS_PER_BLOCK = 2**17  # Larger blocks are quicker, but take memory and see the deadline later.
_RANKING_SHARE = 0.8  # The share of the time for ranking drafts. Assigning users gets the rest.


class _Draft(NamedTuple):
    """A relaxed solution: `whole` applications on the edge, and a share of the next one."""

    profit: float
    fee: float
    order: list[int]
    whole: int
    edge_share: float


def heuristic(demand: Demand, capacity: int, depth: int, deadline: Deadline) -> Assignment:
    """The best assignment over the orders that differ in their first `depth` applications."""
    if not demand.audiences:
        return Assignment.of(demand, demand.policy.max_fee, [])
    best = None
    for draft in _elite(demand, capacity, depth, deadline.share(_RANKING_SHARE)):
        found = _assign(demand, capacity, draft)
        if best is None or found.profit > best.profit:
            best = found
        if deadline.expired():
            break
    assert best is not None
    return best


def breakpoint_fees(demand: Demand) -> Floats:
    """Every user's dropping and changing point that is in range, and `max_fee`."""
    points, policy = demand.breakpoints, demand.policy
    allowed = points[(points >= policy.min_fee) & (points <= policy.max_fee)]
    return np.unique(np.append(allowed, policy.max_fee))


def orders(applications: int, depth: int) -> Iterator[list[int]]:
    for head in permutations(range(applications), min(depth, applications)):
        yield [*head, *(app for app in range(applications) if app not in head)]


def _elite(demand: Demand, capacity: int, depth: int, deadline: Deadline) -> list[_Draft]:
    """The drafts with the highest relaxed profits, one for each profit (Algorithm 3.3)."""
    fees = breakpoint_fees(demand)
    blocks = math.ceil(len(fees) * len(demand.audiences) / _CELLS_PER_BLOCK)
    elite: dict[str, _Draft] = {}
    worst = -np.inf
    # Each block spans the whole range of fees, so that a search cut short has seen all of it.
    for block in range(min(blocks, len(fees))):
        with np.errstate(all="ignore"):
            sizing = _Sizing(demand, fees[block::blocks], capacity)
            for order in orders(len(demand.audiences), depth):
                for draft in sizing.best_drafts(order, worst):
                    elite.setdefault(f"{draft.profit:.12g}", draft)
                if len(elite) >= _ELITE:
                    elite = dict(heapq.nlargest(_ELITE, elite.items(), key=lambda item: item[1]))
                    worst = min(elite.values()).profit
                if deadline.expired():
                    return sorted(elite.values(), reverse=True)
    return sorted(elite.values(), reverse=True)


class _Sizing:
    """The relaxed problem at many fees at once. Arrays are applications × fees."""

    def __init__(self, demand: Demand, fees: Floats, capacity: int) -> None:
        self.demand, self.fees, self.capacity = demand, fees, capacity
        self.revenue = demand.revenue(fees)
        apps = [audience.application for audience in demand.audiences]
        self.edge_s = np.array([app.edge_time_s for app in apps])
        self.cloud_s = np.array([app.cloud_time_s for app in apps])
        self.load, self.slack_s = np.zeros((2, len(apps), len(fees)))
        for index, audience in enumerate(demand.audiences):
            by_fee = np.argsort(-audience.top_fee)
            users = np.searchsorted(-audience.top_fee[by_fee], -fees, side="right")
            self.load[index] = users * audience.application.requests_per_s
            self.slack_s[index] = running_total(audience.slack_s[by_fee])[users] / users
        busy = self.load > 0
        edge = relaxed.servers_alone(self.load, self.slack_s, self.edge_s[:, None])
        cloud = relaxed.servers_alone(self.load, self.slack_s, self.cloud_s[:, None])
        usable = busy & (self.slack_s > self.edge_s[:, None])
        self.edge = np.where(usable, edge, 0.0)
        self.cloud = np.where(busy, np.abs(cloud), 0.0)
        self.cloud_if_whole = np.where(usable, 0.0, self.cloud)

    def best_drafts(self, order: list[int], above: float) -> Iterator[_Draft]:
        """Algorithm 3.2 for one order, at the fees where it earns most."""
        taken = self.edge[order].cumsum(axis=0)
        fits = taken <= self.capacity
        whole = fits.sum(axis=0)
        cloud = np.where(fits, self.cloud_if_whole[order], self.cloud[order]).sum(axis=0)
        share = np.zeros(len(self.fees))

        full = (whole < len(order)).nonzero()[0]
        app = np.array(order)[whole[full]]
        left = self.capacity - np.where(whole[full] > 0, taken[whole[full] - 1, full], 0.0)
        load = self.load[app, full]
        edge_load, cloud_servers = relaxed.overflow(
            load, self.slack_s[app, full], self.edge_s[app], self.cloud_s[app], left
        )
        cloud[full] += cloud_servers - self.cloud[app, full]
        share[full] = edge_load / load

        edge = np.minimum(taken[-1], self.capacity)
        profit = self.revenue - self.demand.edge_cost * edge - self.demand.cloud_cost * cloud
        profit[~np.isfinite(profit)] = np.finfo(float).min
        better = (profit > above).nonzero()[0]
        for at in better[np.argsort(-profit[better], kind="stable")[:_ELITE]]:
            edge_share = float(np.nan_to_num(share[at]).clip(0, 1))
            yield _Draft(profit.item(at), self.fees.item(at), order, int(whole[at]), edge_share)


def _assign(demand: Demand, capacity: int, draft: _Draft) -> Assignment:
    """Whole users and whole servers for a draft (Algorithm 3.4)."""
    splits: dict[int, Split] = {}
    left = capacity
    for rank, app in enumerate(draft.order):
        audience = demand.audiences[app]
        members = np.flatnonzero(audience.top_fee >= draft.fee)
        share = float(rank < draft.whole) if rank != draft.whole else draft.edge_share
        too_tight = np.count_nonzero(audience.slack_s[members] <= audience.application.edge_time_s)
        in_cloud = max(int(len(members) * (1 - share)), int(too_tight))
        wanted = Split(audience, members[in_cloud:], members[:in_cloud])
        splits[app] = wanted.with_edge_servers(left)
        left = max(0, left - wanted.edge_servers)
    return Assignment.of(demand, draft.fee, [splits[app] for app in sorted(splits)])
