"""Paths from a request's site: the nearest nodes, other ways to them, and all ways."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.network.problem import Problem, Route

_TIE_BREAK = 1e-3  # Narrowness costs up to this share of a hop. More would outweigh real costs.
_STEPS_PER_ROUTE = 50  # How long to list routes. More finds a few more tiny networks, slowly.


def lengths(problem: Problem) -> Floats:
    """Each arc's cost, or infinity with no bandwidth. Of equal paths, the short, wide one wins."""
    usable = problem.bandwidth > 0
    if not usable.any():
        return np.full(problem.queue_count, np.inf)
    typical = problem.typical_link_cost or 1.0
    width = problem.capacity(np.zeros(problem.node_count))
    narrowness = 1 / (1 + width / np.median(problem.bandwidth[usable]))
    length = problem.link_cost + typical * (_TIE_BREAK * narrowness)
    return np.where(width > 0, length, np.inf)


def outward(
    problem: Problem, start: int, length: Sequence[float]
) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Each site that `start` reaches, nearest first, with its shortest path.

    Callers rarely go far, so this is Dijkstra's method as a generator that they can abandon.
    """
    queue: list[tuple[float, int, tuple[int, ...]]] = [(0.0, start, ())]
    seen = set()
    while queue:
        distance, site, arcs = heapq.heappop(queue)
        if site in seen:
            continue
        seen.add(site)
        yield site, arcs
        for arc in problem.arcs_from[site]:
            if length[arc] < math.inf and problem.head[arc] not in seen:
                heapq.heappush(queue, (distance + length[arc], problem.head[arc], (*arcs, arc)))


def nearest_routes(problem: Problem, request: int, length: Sequence[float]) -> Iterator[Route]:
    """A route to each node that the request may use, nearest first."""
    for site, arcs in outward(problem, problem.ingress[request], length):
        yield from _routes_ending(problem, request, site, arcs)


def detours(problem: Problem, route: Route, length: Sequence[float]) -> list[Route]:
    """The shortest way to the route's node, and the shortest without each arc of the route."""
    start, end = problem.ingress[route.request], problem.node_site[route.node]
    found = []
    for closed in (None, *route.arcs):
        changed = list(length)
        if closed is not None:
            changed[closed] = math.inf
        paths = (arcs for site, arcs in outward(problem, start, changed) if site == end)
        found += [route._replace(arcs=arcs) for arcs in islice(paths, 1)]
    return found


def all_routes(problem: Problem, requests: Iterable[int], limit: int) -> list[Route] | None:
    """Every loop-free route of the requests, or None if there are more than `limit`."""
    routes: list[Route] = []
    steps = 0
    for request in requests:
        start = problem.ingress[request]
        stack: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((start,), ())]
        while stack:
            sites, arcs = stack.pop()
            routes += _routes_ending(problem, request, sites[-1], arcs)
            steps += 1 + len(problem.arcs_from[sites[-1]])
            if len(routes) > limit or steps > _STEPS_PER_ROUTE * limit:
                return None
            stack += [
                ((*sites, problem.head[arc]), (*arcs, arc))
                for arc in problem.arcs_from[sites[-1]]
                if problem.bandwidth[arc - problem.node_count] and problem.head[arc] not in sites
            ]
    return routes


def _routes_ending(problem: Problem, request: int, site: int, arcs: tuple[int, ...]) -> list[Route]:
    return [
        Route(request, node, arcs)
        for node in problem.nodes_at[site]
        if problem.top_level[node] and node not in problem.avoided[request]
    ]
