"""The plan in force, as a design for a scenario that may have changed since."""

from itertools import pairwise

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.network.plan import NetworkPlan, RoutePlan
from controlplane.mechanisms.network.problem import Design, Offer, Problem, Route


def prices_in_force(problem: Problem, previous: NetworkPlan) -> dict[tuple[int, int], float]:
    """By (request, node), for each pair that carried traffic and is still in the pool."""
    return {
        (index, problem.node_index[route.node]): route.price
        for index, request in enumerate(problem.scenario.requests)
        if request.id in previous.requests
        for route in previous.requests[request.id].routes
        if route.node in problem.node_index and route.share > 0
    }


def carried_over(problem: Problem, previous: NetworkPlan, requests: list[int]) -> Design:
    """The levels and routes that are still possible, not yet settled."""
    levels = _levels(problem, previous)
    offers: dict[tuple[int, int], Offer] = {}
    for request in requests:
        planned = previous.requests.get(problem.scenario.requests[request].id)
        for old in planned.routes if planned else ():
            route = _route(problem, request, old)
            if route and levels[route.node] and old.share > 0:
                lowest, highest = problem.price_range(route)
                price = min(max(old.price, lowest), highest)
                offers[route.pair] = Offer(route, min(old.share, 1.0), price)
    return Design(levels).offering(offers.values())


def _levels(problem: Problem, previous: NetworkPlan) -> Floats:
    """Each node's largest level up to its last, as far as the budget goes."""
    levels = np.zeros(problem.node_count)
    budget = problem.policy.budget_gbps * (1 + 1e-12)
    for index, node in enumerate(problem.scenario.nodes):
        if (last := previous.nodes.get(node.id)) and last.capacity_gbps > 0:
            fits = problem.allowed[index] & (problem.menu <= min(last.capacity_gbps, budget))
            levels[index] = problem.menu[fits].max(initial=0.0)
            budget -= levels[index]
    return levels


def _route(problem: Problem, request: int, old: RoutePlan) -> Route | None:
    scenario, node = problem.scenario, problem.node_index.get(old.node)
    if node is None or node in problem.avoided[request] or len(set(old.path)) < len(old.path):
        return None
    if old.path[:1] + old.path[-1:] != (scenario.requests[request].site, scenario.nodes[node].site):
        return None
    arcs = [problem.arc_index.get(ends) for ends in pairwise(old.path)]
    usable = [a for a in arcs if a is not None and problem.bandwidth[a - problem.node_count]]
    return Route(request, node, tuple(usable)) if len(usable) == len(arcs) else None
