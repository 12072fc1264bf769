"""Seeded scenarios with the settings of the paper's Tables I and II, at any size."""

import numpy as np

from controlplane.mechanisms.network.generate_flags import NetworkSettings
from controlplane.mechanisms.network.scenario import (
    NetworkNode,
    NetworkPolicy,
    NetworkScenario,
    Request,
)
from controlplane.scenario.real_topologies import load_demands, load_topology
from controlplane.scenario.types import Link, Site
from edgemarket.internal.schema import InputError

PAPER_SIZES = {5: (5, 3), 10: (20, 4), 30: (35, 6), 50: (50, 10), 100: (150, 20)}
"""Links and requests, by the number of nodes."""
RATE_GBPS = (30.0, 55.0)
RATE_DEVIATION_GBPS = 0.5
BANDWIDTH_GBPS = (50, 100)


def generate(settings: NetworkSettings) -> NetworkScenario:
    random = np.random.default_rng(settings.seed)
    if settings.topology:
        sites, links = load_topology(settings.topology)
        demands = load_demands(settings.topology)
    else:
        sites, links = _random_network(settings, random)
        demands = {}
    widths = random.integers(*BANDWIDTH_GBPS, size=len(links), endpoint=True).tolist()
    count = settings.requests or _shape(len(sites))[1]
    rates = _real_rates(demands, count) if demands else _random_rates(sites, count, random)
    policy = NetworkPolicy(
        levels_gbps=(30, 40, 50),
        budget_gbps=settings.budget_gbps or max(300, 40 * len(sites)),
        compute_cost=0.25,
        link_cost=0.5,
        min_price=0.1,
        max_price=1.0,
        processing_weight=10,
        link_weight=10,
        max_utilization=0.99,
        operator_latency_weight=settings.operator_latency_weight,
    )
    return NetworkScenario(
        version=1,
        mechanism="network",
        network=policy,
        sites=sites,
        links=tuple(
            Link(a=link.a, b=link.b, bandwidth_gbps=width)
            for link, width in zip(links, widths, strict=True)
        ),
        nodes=tuple(NetworkNode(id=f"n{n}", site=site.id) for n, site in enumerate(sites)),
        requests=tuple(
            Request(id=f"r{n}", site=site, rate_gbps=float(f"{rate * settings.scale:.5g}"))
            for n, (site, rate) in enumerate(rates)
        ),
    )


def _shape(nodes: int) -> tuple[int, int]:
    links = min(nodes * 3 // 2, nodes * (nodes - 1) // 2)
    return PAPER_SIZES.get(nodes, (links, max(1, nodes // 5)))


def _random_network(
    settings: NetworkSettings, random: np.random.Generator
) -> tuple[tuple[Site, ...], tuple[Link, ...]]:
    """A uniform spanning tree, then uniform links: a sparse Erdős–Rényi graph is rarely whole."""
    size = settings.nodes
    count = _shape(size)[0] if settings.links is None else settings.links
    fewest, most = size - 1, size * (size - 1) // 2
    if not fewest <= count <= most:
        raise InputError.of("--links", f"{size} nodes take {fewest} to {most} links, got {count}")
    pairs: set[tuple[int, int]] = set()
    here, visited = 0, {0}
    while len(visited) < size:
        there = int(random.integers(size))
        if there not in visited:
            visited.add(there)
            pairs.add((min(here, there), max(here, there)))
        here = there
    while len(pairs) < count:
        a, b = sorted(random.choice(size, 2, replace=False).tolist())
        pairs.add((a, b))
    links = tuple(Link(a=f"s{a}", b=f"s{b}") for a, b in sorted(pairs))
    return tuple(Site(id=f"s{n}") for n in range(size)), links


def _random_rates(
    sites: tuple[Site, ...], count: int, random: np.random.Generator
) -> list[tuple[str, float]]:
    """No site has a second request until each has one."""
    ingress = np.resize(random.permutation(len(sites)), count)
    rates = random.normal(random.uniform(*RATE_GBPS, count), RATE_DEVIATION_GBPS)
    return [(sites[site].id, rate) for site, rate in zip(ingress, rates.tolist(), strict=True)]


def _real_rates(demands: dict[str, float], count: int) -> list[tuple[str, float]]:
    """The busiest sites. Demands come in any unit, so their mean is scaled to the paper's."""
    if count > len(demands):
        raise InputError.of("--requests", f"this topology has demand at {len(demands)} sites only")
    busiest = sorted(demands.items(), key=lambda entry: -entry[1])[:count]
    factor = sum(RATE_GBPS) / 2 * count / sum(demand for _, demand in busiest)
    return [(site, demand * factor) for site, demand in busiest]
