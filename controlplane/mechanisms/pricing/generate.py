"""Seeded scenarios with the settings of the paper's experiments, at any size."""

import networkx as nx
import numpy as np

from controlplane.mechanisms.market.scenario import Bid
from controlplane.mechanisms.pricing.generate_flags import PricingSettings
from controlplane.mechanisms.pricing.scenario import (
    PricingNode,
    PricingPolicy,
    PricingScenario,
    PricingService,
)
from controlplane.scenario.real_topologies import load_topology
from controlplane.scenario.types import Link, Site
from edgemarket.internal.resources import GPU, MEMORY, Replica
from edgemarket.internal.schema import InputError

PRICES = (0.01, 0.02, 0.03, 0.04, 0.05)
CLOUD_PRICE = 0.01
CLOUD_DELAY_MS = 60.0
M5_VCPUS = (16, 32, 48, 64, 96)
PLACEMENT_COST = 0.02
RESOURCE_PRICES = {MEMORY: 0.001, GPU: 0.1}


def generate(settings: PricingSettings) -> PricingScenario:
    random = np.random.default_rng(settings.seed)
    sites, links = _network(settings, random)
    if settings.sites > len(sites):
        raise InputError.of("sites", f"{settings.topology} has only {len(sites)} sites")
    shuffled = [sites[index].id for index in random.permutation(len(sites))]
    binding = random.permutation(settings.services) < round(settings.binding * settings.services)
    services = [
        _service(f"svc{index}", shuffled[: settings.sites], tight, random)
        for index, tight in enumerate(binding)
    ]
    demand = sum(sum((service.demand or {}).values()) for service in services)
    nodes = _nodes(settings, shuffled[::-1], demand, random)
    services += [_bidder(f"bid{index}", nodes, random) for index in range(settings.bidders)]
    if not settings.quotas and (settings.resources or settings.spread_share):
        raise InputError.of("quotas", "resources and spread need quotas")
    if settings.resources:
        nodes = [_with_resources(node, random) for node in nodes]
        services = [_with_replica(s, settings.gpu_share, random) for s in services]
    for index in np.flatnonzero(random.random(len(services)) < settings.spread_share).tolist():
        spread = {"min_nodes": int(random.integers(2, 4))}
        services[index] = services[index].model_copy(update=spread)
    policy = PricingPolicy(
        prices=PRICES,
        cloud_price=CLOUD_PRICE,
        cloud_delay_ms=CLOUD_DELAY_MS,
        quotas=settings.quotas,
        scheme=settings.scheme,
        resource_prices=RESOURCE_PRICES if settings.resources else None,
    )
    return PricingScenario(
        version=1,
        mechanism="pricing",
        pricing=policy,
        sites=sites,
        links=links,
        nodes=tuple(nodes),
        services=tuple(services),
    )


def _network(
    settings: PricingSettings, random: np.random.Generator
) -> tuple[tuple[Site, ...], tuple[Link, ...]]:
    """The named topology, or a Barabási–Albert graph with links of 2 to 5 ms."""
    if settings.topology:
        return load_topology(settings.topology)
    size = max(100, settings.sites + settings.nodes)
    graph = nx.barabasi_albert_graph(size, 2, seed=settings.seed)
    links = tuple(
        Link(a=f"s{a}", b=f"s{b}", delay_ms=round(random.uniform(2, 5), 2)) for a, b in graph.edges
    )
    return tuple(Site(id=f"s{index}") for index in range(size)), links


def _service(
    name: str, sites: list[str], tight: bool, random: np.random.Generator
) -> PricingService:
    """A tight service cannot live on the cloud's delay, or cannot pay for the edge alone."""
    demand = {site: round(random.uniform(20, 35), 1) for site in sites}
    budget = random.uniform(15, 30) * len(sites)
    max_delay_ms = random.uniform(CLOUD_DELAY_MS, 100)
    if tight and random.random() < 0.5:
        max_delay_ms = random.uniform(30, CLOUD_DELAY_MS)
    elif tight:
        budget = random.uniform(1.3, 2.8) * CLOUD_PRICE * sum(demand.values())
    return PricingService(
        id=name,
        size_gb=int(random.integers(10, 101)),
        placement_cost=PLACEMENT_COST,
        budget=round(budget, 3),
        delay_penalty=round(random.uniform(1e-5, 1e-3), 7),
        max_delay_ms=round(max_delay_ms, 1),
        demand=demand,
    )


def _nodes(
    settings: PricingSettings, sites: list[str], demand: float, random: np.random.Generator
) -> list[PricingNode]:
    """M5 machines, scaled to the capacity asked for, whose costs grow with their size."""
    sizes = random.choice(M5_VCPUS, settings.nodes)
    if settings.capacity:
        sizes = np.maximum(1, np.round(sizes * settings.capacity * demand / sizes.sum()))
    storage_gb = max(400, 240 * settings.services**0.5)
    return [
        PricingNode(
            id=f"n{index}",
            site=sites[index % len(sites)],
            vcpus=vcpus,
            storage_gb=round(random.uniform(0.4, 1) * storage_gb),
            fixed_cost=round(random.uniform(0.005, 0.018) * vcpus, 3),
            variable_cost=round(random.uniform(0.004, 0.015) * vcpus, 3),
        )
        for index, vcpus in enumerate(sizes.tolist())
    ]


def _with_resources(node: PricingNode, random: np.random.Generator) -> PricingNode:
    """2, 4 or 8 GB for each vCPU, and on about a third of the nodes a GPU for every 16."""
    resources = {MEMORY: node.vcpus * int(random.choice((2, 4, 8)))}
    if random.random() < 1 / 3:
        resources[GPU] = max(1.0, node.vcpus // 16)
    return node.model_copy(update={"resources": resources})


def _with_replica(
    service: PricingService, gpu_share: float, random: np.random.Generator
) -> PricingService:
    """Its budget grows by what its resources cost, so that it binds no more than before."""
    vcpus = float(random.choice((2, 4, 8)))
    needs = {MEMORY: vcpus * int(random.choice((1, 2, 4, 8)))}
    if random.random() < gpu_share:
        needs[GPU] = 1.0
    each = sum(RESOURCE_PRICES[name] * amount for name, amount in needs.items())
    bill = each / vcpus * sum(service.site_demand.values())
    budget = service.budget and round(service.budget + bill, 3)
    replica = Replica(vcpus=vcpus, resources=needs)
    return service.model_copy(update={"replica": replica, "budget": budget})


def _bidder(name: str, nodes: list[PricingNode], random: np.random.Generator) -> PricingService:
    typical_vcpus = sum(node.vcpus for node in nodes) / len(nodes)
    bid = Bid(
        budget=round(random.uniform(0.005, 0.02) * typical_vcpus, 3),
        values={node.id: round(random.uniform(0.02, 0.06), 4) for node in nodes},
    )
    size_gb = int(random.integers(5, 31))
    return PricingService(id=name, size_gb=size_gb, placement_cost=PLACEMENT_COST, bid=bid)
