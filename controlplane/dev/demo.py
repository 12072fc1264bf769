"""The demo: six nodes on a real European backbone, and made-up services whose load drifts."""

import math
import random
from typing import Any

from controlplane.mechanisms.registry import parse_scenario
from controlplane.scenario.real_topologies import load_topology
from controlplane.scenario.types import Scenario
from edgemarket import Service

POOL = "europe"
TIME_LIMIT_S = 3.0

_TOPOLOGY = "sndlib/nobel-eu"
_DAY_EPOCHS = 24
_NODE_VCPUS = {
    "Amsterdam": 96,
    "Frankfurt": 128,
    "Madrid": 64,
    "Milan": 64,
    "Stockholm": 48,
    "Warsaw": 48,
}
_DEMAND_SITES = ("London", "Paris", "Berlin", "Madrid", "Rome", "Vienna", "Stockholm", "Warsaw")
_POSTED = {  # vCPUs at a site, delay penalty, delay limit
    "video": (14, 0.0005, 70),
    "gaming": (9, 0.0010, 35),
    "speech": (7, 0.0008, 50),
    "sensors": (8, 0.0002, 90),
}
_SPOT = {"batch": (1.2, 0.030), "training": (0.8, 0.045)}  # Budget, value of a vCPU


def demo_scenario() -> Scenario:
    rng = random.Random(1)
    sites, links = load_topology(_TOPOLOGY)
    nodes = [
        {
            "id": site.lower(),
            "site": site,
            "vcpus": vcpus,
            "storage_gb": 200,
            "fixed_cost": round(vcpus * rng.uniform(0.003, 0.007), 2),
            "variable_cost": round(vcpus * rng.uniform(0.004, 0.008), 2),
        }
        for site, vcpus in _NODE_VCPUS.items()
    ]
    orders: dict[str, dict[str, Any]] = {
        name: {
            "demand": {site: round(vcpus * rng.uniform(0.6, 1.4), 1) for site in _DEMAND_SITES},
            "budget": 8,
            "delay_penalty": penalty,
            "max_delay_ms": limit_ms,
        }
        for name, (vcpus, penalty, limit_ms) in _POSTED.items()
    }
    for name, (budget, value) in _SPOT.items():
        values = {node["id"]: round(value * rng.uniform(0.7, 1.3), 4) for node in nodes}
        orders[name] = {"bid": {"budget": budget, "values": values}}
    return parse_scenario(
        {
            "version": 2,
            "mechanism": "pricing",
            "pricing": {
                "prices": [0.01, 0.02, 0.03, 0.04, 0.05, 0.06],
                "cloud_price": 0.01,
                "cloud_delay_ms": 60,
            },
            "sites": sites,
            "links": links,
            "nodes": nodes,
            "services": [
                {"id": name, "size_gb": 20, "placement_cost": 0.01, **order}
                for name, order in orders.items()
            ],
        }
    )


def drifted(scenario: Scenario, epoch: int) -> list[Service]:
    """Each posted buyer's demand in a later epoch: a daily wave, which peaks at its own hour."""
    rng = random.Random(epoch)
    updates = []
    for index, service in enumerate(dict(scenario)["services"]):
        if service.demand:
            wave = 1 + 0.35 * math.sin(2 * math.pi * epoch / _DAY_EPOCHS + index)
            demand = {
                site: round(vcpus * wave * rng.uniform(0.95, 1.05), 1)
                for site, vcpus in service.demand.items()
            }
            updates.append(Service(id=service.id, demand=demand))
    return updates
