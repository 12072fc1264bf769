"""Where to draw each site: on a map, by its links, or nowhere, which leaves a grid of nodes."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from controlplane.mechanisms.arrays import Floats
from controlplane.scenario.topology import in_batches
from controlplane.scenario.types import Scenario

Position = tuple[float, float]

_PIVOTS = 40
_MOST_SITES_RELAXED = 1500
"""Relaxing takes time and memory in the square of the number of sites."""
_PAIRS_RELAXED = 5 * 10**7
_MOST_STEPS = 300


class Layout(NamedTuple):
    kind: str
    """`map`, `topology` or `grid`."""
    positions: dict[str, Position]
    """By site. On a map they are longitude and latitude."""


def lay_out(scenario: Scenario) -> Layout:
    sites = scenario.sites
    located = {s.id: (s.lon, s.lat) for s in sites if s.lat is not None and s.lon is not None}
    if scenario.links and len(located) < len(sites):
        index = {site.id: number for number, site in enumerate(sites)}
        ends = tuple((index[link.a], index[link.b]) for link in scenario.links)
        return Layout("topology", dict(zip(index, _by_links(len(sites), ends), strict=True)))
    return Layout("map" if located else "grid", located)


@lru_cache(maxsize=32)
def _by_links(count: int, ends: tuple[tuple[int, int], ...]) -> list[Position]:
    """Distances on the page follow the number of hops. The same links give the same picture."""
    graph = sparse.csr_array((np.ones(len(ends)), tuple(np.array(ends).T)), shape=(count, count))
    points = _project(graph) + np.random.default_rng(0).normal(0, 0.05, (count, 2))
    if count <= _MOST_SITES_RELAXED:
        points = _relax(points, _hops(graph, np.arange(count)))
    points -= points.mean(axis=0)
    widest_first = np.linalg.eigh(points.T @ points)[1][:, ::-1]
    return [(x, y) for x, y in (points @ widest_first).round(3).tolist()]


def _hops(graph: sparse.csr_array, origins: NDArray[np.intp]) -> Floats:
    """Sites that cannot reach each other count as a little further apart than any that can."""
    search = partial(shortest_path, graph, directed=False, unweighted=True)
    hops: Floats = np.vstack([search(indices=batch) for batch in in_batches(origins.tolist())])
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    return hops


def _project(graph: sparse.csr_array) -> Floats:
    """Classical scaling of the distances to a few sites, which is linear in the sites."""
    count = graph.shape[0]
    pivots = np.linspace(0, count - 1, min(count, _PIVOTS)).astype(np.intp)
    hops = _hops(graph, pivots)
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    points = np.zeros((count, 2))
    points[:, : len(lengths[:2])] = axes[:, :2] * np.sqrt(lengths[:2])
    return points * float(hops.max() / max(np.ptp(points), 1e-9))


def _relax(points: Floats, hops: Floats) -> Floats:
    """Stress majorization: each site moves towards where the others would have it, near first."""
    pull = np.divide(1, hops, out=np.zeros_like(hops), where=hops > 0)
    weights = pull**2
    total = np.maximum(weights.sum(axis=1), 1e-9)[:, None]
    for _ in range(min(_MOST_STEPS, _PAIRS_RELAXED // hops.size)):
        x, y = points.T
        push = pull / np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-9)
        wanted = ((weights - push) @ points + push.sum(axis=1)[:, None] * points) / total
        points = 0.1 * points + 0.9 * wanted
    return points
