"""Seeded markets with the settings of Nguyen, Le and Bhargava's simulations."""

import math
import random
from typing import Any, Literal

from pydantic import Field

from controlplane.mechanisms.market.scenario import MarketScenario
from edgemarket.internal.schema import MAX_AMOUNT, InputError, Model, parse

AREA_KM = 10.0
KM_PER_DEGREE = 6371.0 * math.pi / 180
MAX_PAIRS = 20_000_000


class MarketSettings(Model):
    """Generate a market: nodes and delay-sensitive services at random in a 10 km square."""

    services: int = Field(4, ge=1, le=100_000, description="How many services bid.")
    nodes: int = Field(8, ge=1, le=10_000, description="How many nodes are for sale.")
    seed: int = Field(0, ge=0, description="The same seed gives the same market.")
    utility: Literal["revenue", "profit"] = Field(
        "revenue", description="With profit, a service values the money that it keeps."
    )
    total_budget: float = Field(1.0, gt=0, le=MAX_AMOUNT, description="All budgets together.")
    budget_ratio: float = Field(
        1.0, ge=1, le=MAX_AMOUNT, description="Budgets differ by up to this factor."
    )
    reserve_price: float = Field(0.0, ge=0, le=MAX_AMOUNT, description="Every node's reserve.")
    ms_per_km: float = Field(
        2.7, ge=0, le=1000, description="Network delay; more leaves fewer nodes within reach."
    )
    queueing: bool = Field(False, description="Give sites and queueing figures in place of values.")


def generate(settings: MarketSettings) -> MarketScenario:
    if settings.services * settings.nodes > MAX_PAIRS:
        raise InputError.of("--services", f"times --nodes should be at most {MAX_PAIRS:,}")
    draw = random.Random(settings.seed)
    nodes = [f"node-{n}" for n in range(settings.nodes)]
    services = [f"service-{n}" for n in range(settings.services)]
    side = AREA_KM / KM_PER_DEGREE
    weights = [settings.budget_ratio ** draw.random() for _ in services]
    budget_unit = settings.total_budget / sum(weights)
    document: dict[str, Any] = {
        "version": 1,
        "mechanism": "market",
        "market": {"utility": settings.utility},
        "ms_per_km": settings.ms_per_km,
        "sites": [
            {"id": name, "lat": draw.uniform(0, side), "lon": draw.uniform(0, side)}
            for name in nodes + services
        ],
        "nodes": [
            {
                "id": name,
                "site": name,
                "vcpus": draw.randint(10, 20),
                "reserve_price": settings.reserve_price,
            }
            for name in nodes
        ],
        "services": [
            {"id": name, "bid": {"budget": w * budget_unit, "queueing": _queue(draw, name, nodes)}}
            for name, w in zip(services, weights, strict=True)
        ],
    }
    scenario = parse(MarketScenario, document)
    return scenario if settings.queueing else _with_values(scenario)


def _queue(draw: random.Random, site: str, nodes: list[str]) -> dict[str, Any]:
    return {
        "site": site,
        "revenue_per_request": draw.uniform(2, 3) / 100_000,
        "max_delay_ms": draw.uniform(15, 25),
        "requests_per_s": 160,
        "node_requests_per_s": {node: 80 + int(161 * draw.random()) for node in nodes},
    }


def _with_values(scenario: MarketScenario) -> MarketScenario:
    """The same market with the derived values written out, and so without sites."""
    from controlplane.mechanisms.market.valuation import service_values

    document = scenario.model_dump(include={"version", "mechanism", "market"})
    document["nodes"] = [node.model_dump(exclude={"site"}) for node in scenario.nodes]
    document["services"] = [
        {"id": service.id, "bid": {"budget": service.bid.budget, "values": values}}
        for service, values in zip(scenario.services, service_values(scenario), strict=True)
    ]
    return parse(MarketScenario, document)
