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
_TERM_EPOCHS, _NOTICE_EPOCHS = 6, 2
_NODE_VCPUS = {
    "Amsterdam": 96,
    "Frankfurt": 128,
    "Madrid": 64,
    "Milan": 64,
    "Stockholm": 48,
    "Warsaw": 48,
}
_MEMORY_GB_PER_VCPU = 4
_NODE_GPUS = {"Amsterdam": 2, "Frankfurt": 4, "Milan": 2}
_DEMAND_SITES = ("London", "Paris", "Berlin", "Madrid", "Rome", "Vienna", "Stockholm", "Warsaw")
_POSTED = {  # vCPUs at a site, delay penalty, delay limit
    "video": (14, 0.0005, 70),
    "gaming": (9, 0.0010, 35),
    "speech": (7, 0.0008, 50),
    "sensors": (8, 0.0002, 90),
}
_SPOT = {"batch": (1.2, 0.030), "training": (0.8, 0.045)}  # Budget, value of a vCPU
_GPU_ORDER = {
    "replica": {"vcpus": 4, "resources": {"memory_gb": 16, "gpu": 1}},
    "demand": {"London": 8, "Paris": 8, "Berlin": 8, "Rome": 6},
    "budget": 8,
    "delay_penalty": 0.001,
    "max_delay_ms": 70,
}


def pool_settings(epoch_s: float) -> dict[str, Any]:
    return {"terms": {"price_notice_s": _NOTICE_EPOCHS * epoch_s}}


def demo_scenario(epoch_s: float) -> Scenario:
    """Prices hold for only a few epochs, so that a viewer sees them announced and changed."""
    rng = random.Random(1)
    sites, links = load_topology(_TOPOLOGY)
    nodes = [
        {
            "id": site.lower(),
            "site": site,
            "vcpus": vcpus,
            "storage_gb": 200,
            "resources": {
                "memory_gb": _MEMORY_GB_PER_VCPU * vcpus,
                **({"gpu": _NODE_GPUS[site]} if site in _NODE_GPUS else {}),
            },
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
    orders["translate"] = _GPU_ORDER
    return parse_scenario(
        {
            "version": 2,
            "mechanism": "pricing",
            "pricing": {
                "prices": [0.01, 0.02, 0.03, 0.04, 0.05, 0.06],
                "cloud_price": 0.01,
                "cloud_delay_ms": 60,
                "resource_prices": {"memory_gb": 0.001, "gpu": 0.1},
                "price_review_s": _TERM_EPOCHS * epoch_s,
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
    """Each posted buyer's order in a later epoch.

    Its demand is a daily wave, which peaks at its own hour. Delay also matters more to everybody by
    day than by night, which gives reviews a reason to change prices.
    """
    rng = random.Random(epoch)
    urgency = 1 + 0.3 * math.sin(2 * math.pi * epoch / _DAY_EPOCHS)
    updates = []
    for index, service in enumerate(dict(scenario)["services"]):
        if service.demand:
            wave = 1 + 0.35 * math.sin(2 * math.pi * epoch / _DAY_EPOCHS + index)
            demand = {
                site: round(vcpus * wave * rng.uniform(0.95, 1.05), 1)
                for site, vcpus in service.demand.items()
            }
            penalty = round(service.delay_penalty * urgency, 6)
            updates.append(Service(id=service.id, demand=demand, delay_penalty=penalty))
    return updates
