"""Finds the requests with no claim that cost a design more than they pay, and takes them out."""

from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np

from controlplane.mechanisms.network.followers.settling import Settler
from controlplane.mechanisms.network.problem import OVERLOAD, Design, Problem


def without_losses(settler: Settler, design: Design) -> Design:
    """A settled design in which all pay their way. It is `design` itself if they do there."""
    while (smaller := _Books(settler.problem, design).pruned()).count < design.count:
        design = settler.settle(smaller)
    return design


class _Books:
    """A design's accounts, as requests leave it and the others keep their split."""

    def __init__(self, problem: Problem, design: Design) -> None:
        self._problem, self._design = problem, design
        self._levels, self._load = design.levels.copy(), problem.load(design.offers)
        self._users: dict[int, set[int]] = defaultdict(set)
        self._over_links: dict[int, float] = defaultdict(float)
        """What each request pays, less the cost of its links."""
        for route, share, price in design.offers:
            flow = share * problem.rate[route.request]
            self._over_links[route.request] += (price - problem.route_cost(route)) * flow
            if flow:
                self._users[route.node].add(route.request)

    def pruned(self) -> Design:
        """Tries each request, those who share a node, and all: a level may be no single one's."""
        everyone = self._design.by_request.keys() - self._problem.owed
        left, before = set(everyone), -1
        while len(left) != before:
            before = len(left)
            for request in sorted(left, key=self._over_links.__getitem__):
                left -= self._drop_if_losing({request})
            for group in (*self._users.values(), everyone):
                if len(left) == before:
                    left -= self._drop_if_losing(group & left)
        return Design(self._levels, self._design.offers).without(everyone - left)

    def _drop_if_losing(self, group: set[int]) -> set[int]:
        problem = self._problem
        flows: dict[int, float] = defaultdict(float)
        leaving: Counter[int] = Counter()
        for request in group:
            for route, share, _ in self._design.by_request[request]:
                flows[route.node] += share * problem.rate[request]
                leaving[route.node] += request in self._users[route.node]
        levels, forced = {}, 0.0
        for node, flow in flows.items():
            levels[node], needed = 0.0, self._levels[node]
            if leaving[node] < len(self._users[node]):
                # Headroom that the operator keeps for a shorter delay is not the group's doing.
                levels[node] = self._least_level(node, self._load[node] - flow)
                needed = self._least_level(node, self._load[node])
            forced += problem.compute_cost[node] * (needed - levels[node])
        if self._pays(group) > forced:
            return set()
        for node, level in levels.items():
            self._levels[node] = level
            self._load[node] -= flows[node]
            self._users[node] -= group
        return group

    def _pays(self, group: Collection[int]) -> float:
        return sum(self._over_links[request] for request in group)

    def _least_level(self, node: int, load: float) -> float:
        menu = self._problem.menu
        fits = (self._problem.policy.max_utilization + OVERLOAD / 2) * menu >= load
        return float(np.min(menu[fits], initial=self._levels[node]))
