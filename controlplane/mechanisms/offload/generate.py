"""Seeded scenarios with the settings of Busani's experiments."""

import random
from typing import Any

from controlplane.mechanisms.offload.generate_flags import OffloadSettings
from controlplane.mechanisms.offload.scenario import OffloadScenario
from edgemarket.internal.schema import parse


def generate(settings: OffloadSettings) -> OffloadScenario:
    draw = random.Random(settings.seed)
    apps = [_application(f"app-{n}", draw) for n in range(settings.applications)]
    servers = round(settings.edge_servers_per_user * settings.users)
    document = {
        "version": 1,
        "mechanism": "offload",
        "offload": {
            "min_fee": 2,
            "max_fee": 10.8,
            "edge_servers": servers,
            "edge_server_cost": settings.edge_server_cost,
            "cloud_server_cost": settings.cloud_server_cost,
            "horizon_s": 3600,
        },
        "nodes": [
            {"id": f"node-{n}", "vcpus": (servers + n) // settings.nodes}
            for n in range(settings.nodes)
        ],
        "applications": apps,
        "users": [
            _user(f"user-{n}", apps[n % len(apps)], settings.spread, draw)
            for n in range(settings.users)
        ],
    }
    return parse(OffloadScenario, document)


def _around(mean: float, draw: random.Random, spread: float = 0.1) -> float:
    return mean * draw.uniform(1 - spread, 1 + spread)


def _record(names: dict[str, str], **figures: float) -> dict[str, Any]:
    """Six significant digits keep a file readable."""
    return {**names, **{field: float(f"{value:.6g}") for field, value in figures.items()}}


def _application(name: str, draw: random.Random) -> dict[str, Any]:
    max_response_s = draw.uniform(3, 10)
    cloud_time_s = _around(max_response_s / 15, draw)
    return _record(
        {"id": name},
        max_response_s=max_response_s,
        requests_per_s=draw.uniform(2, 5),
        base_fee=draw.uniform(2, 5),
        fee_multiplier=_around(1.3, draw),
        edge_time_s=1.2 * cloud_time_s,
        cloud_time_s=cloud_time_s,
        payload_mb=_around(0.66, draw),
        local_memory_mb=_around(1.5, draw),
        offload_memory_mb=_around(1.0, draw),
    )


def _user(name: str, app: dict[str, Any], spread: float, draw: random.Random) -> dict[str, Any]:
    session_s = round(_around(draw.choice((600, 1200)), draw))
    local_time_s = _around(0.75 * app["max_response_s"], draw, spread)
    local_power_w, offload_power_w = 5 * local_time_s, 10 * local_time_s / 6
    joules_per_watt = app["requests_per_s"] * session_s**2
    return _record(
        {"id": name, "application": app["id"]},
        session_s=session_s,
        value_per_hour=draw.uniform(12, 15),
        fee_weight=0.65,
        local_time_s=local_time_s,
        offload_time_s=local_time_s / 6,
        local_power_w=local_power_w,
        offload_power_w=offload_power_w,
        energy_j=joules_per_watt * draw.uniform(0.9 * offload_power_w, 1.2 * local_power_w),
        memory_mb=5,
        bandwidth_mbps=draw.uniform(9.9, 25.1),
        energy_price_per_kwh=draw.uniform(0.491, 0.522),
        data_price_per_mb=draw.uniform(5.3e-5, 6e-5),
    )
