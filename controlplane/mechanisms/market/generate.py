"""Seeded markets with the settings of Nguyen, Le and Bhargava's simulations."""

import math
import random
from collections.abc import Iterator
from itertools import islice

from controlplane.mechanisms.market.generate_flags import MarketSettings
from controlplane.mechanisms.market.scenario import (
    Bid,
    MarketNode,
    MarketPolicy,
    MarketScenario,
    MarketService,
    Queueing,
)
from controlplane.scenario.types import Site
from edgemarket.internal.resources import GPU, MEMORY, Replica
from edgemarket.internal.schema import MAX_AMOUNT, InputError

AREA_KM = 10.0
KM_PER_DEGREE = 6371.0 * math.pi / 180
MAX_PAIRS = 20_000_000
_BATCH = 500  # Services valued at once. More is quicker, but takes more memory.


def generate(settings: MarketSettings) -> MarketScenario:
    scenario = _paper_market(settings)
    draw = random.Random(f"replicas {settings.seed}")
    nodes, services = scenario.nodes, scenario.services
    if settings.resources:
        nodes = tuple(n.model_copy(update={"resources": _resources(draw, n.vcpus)}) for n in nodes)
        services = tuple(
            s.model_copy(update={"replica": _replica(draw, settings.gpu_share)}) for s in services
        )
    services = tuple(
        s.model_copy(update={"min_nodes": draw.randint(2, 3)})
        if draw.random() < settings.spread_share
        else s
        for s in services
    )
    return scenario.model_copy(update={"nodes": nodes, "services": services})


def _resources(draw: random.Random, vcpus: float) -> dict[str, float]:
    gpus = draw.choice([0.0, 0.0, 0.0, 1.0, 2.0, 4.0])
    return {MEMORY: vcpus * draw.choice([2, 4, 8])} | ({GPU: gpus} if gpus else {})


def _replica(draw: random.Random, gpu_share: float) -> Replica:
    vcpus = draw.choice([0.25, 0.5, 1.0, 2.0])
    gpus = {GPU: 1.0} if draw.random() < gpu_share else {}
    return Replica(vcpus=vcpus, resources={MEMORY: vcpus * draw.choice([1, 2, 4, 8])} | gpus)


def _paper_market(settings: MarketSettings) -> MarketScenario:
    if settings.services * settings.nodes > MAX_PAIRS:
        raise InputError.of("--services", f"times --nodes should be at most {MAX_PAIRS:,}")
    draw = random.Random(settings.seed)
    nodes = [f"node-{n}" for n in range(settings.nodes)]
    names = [f"service-{n}" for n in range(settings.services)]
    side = AREA_KM / KM_PER_DEGREE
    weights = [settings.budget_ratio ** draw.random() for _ in names]
    budget_unit = settings.total_budget / sum(weights)
    frame = MarketScenario(
        version=1,
        mechanism="market",
        market=MarketPolicy(utility=settings.utility),
        ms_per_km=settings.ms_per_km,
        sites=tuple(
            Site(id=name, lat=draw.uniform(0, side), lon=draw.uniform(0, side))
            for name in nodes + names
        ),
        nodes=tuple(
            MarketNode(
                id=name, site=name, vcpus=draw.randint(10, 20), reserve_price=settings.reserve_price
            )
            for name in nodes
        ),
        services=(),
    )
    services = (
        MarketService(
            id=name,
            bid=Bid(budget=min(w * budget_unit, MAX_AMOUNT), queueing=_queue(draw, name, nodes)),
        )
        for name, w in zip(names, weights, strict=True)
    )
    if settings.queueing:
        return frame.model_copy(update={"services": tuple(services)})
    return MarketScenario(
        version=1,
        mechanism="market",
        market=frame.market,
        nodes=tuple(node.model_copy(update={"site": None}) for node in frame.nodes),
        services=tuple(_with_values(frame, services)),
    )


def _queue(draw: random.Random, site: str, nodes: list[str]) -> Queueing:
    return Queueing(
        site=site,
        revenue_per_request=draw.uniform(2, 3) / 100_000,
        max_delay_ms=draw.uniform(15, 25),
        requests_per_s=160,
        node_requests_per_s={node: 80 + int(161 * draw.random()) for node in nodes},
    )


def _with_values(
    frame: MarketScenario, services: Iterator[MarketService]
) -> Iterator[MarketService]:
    """The services with their derived values written out, a batch at a time to save memory."""
    from controlplane.mechanisms.market.model.valuation import service_values

    while batch := tuple(islice(services, _BATCH)):
        derived = service_values(frame.model_copy(update={"services": batch}))
        for service, values in zip(batch, derived, strict=True):
            yield MarketService(id=service.id, bid=Bid(budget=service.bid.budget, values=values))
