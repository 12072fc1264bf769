"""The fields of each table, the headers that people give them, and the units in those headers."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

from edgemarket.internal.schema import MAX_AMOUNT, InputError, suggestion

Units = Mapping[str, float]

DELAY: Units = {"ms": 1, "msec": 1, "s": 1e3, "sec": 1e3, "seconds": 1e3, "us": 1e-3, "μs": 1e-3}
BANDWIDTH: Units = {
    spelling: factor
    for prefix, factor in (("g", 1), ("m", 1e-3), ("k", 1e-6), ("", 1e-9))
    for spelling in (f"{prefix}bps", f"{prefix}bit_s")
}
_STORAGE: Units = {"gb": 1, "tb": 1e3, "mb": 1e-3}
MEMORY: Units = {"bytes": 2**-30} | {
    f"{prefix}{ending}": 2.0**power
    for prefix, power in (("k", -20), ("m", -10), ("g", 0), ("t", 10))
    for ending in ("b", "ib", "i")
}
"""Memory is always counted in powers of two, whatever the spelling."""
_THOUSANDTHS: Units = dict.fromkeys(("m", "milli", "millis", "millicores", "mcpu"), 1e-3)
_LENGTH: Units = {"km": 1, "m": 1e-3, "miles": 1.609344}
_DEGREES: Units = {"deg": 1, "degrees": 1, "wgs84": 1}
_MONEY: Units = {"usd": 1, "eur": 1, "gbp": 1} | {
    f"{currency}{per}{period}": 1 / hours
    for currency in ("", "usd_", "eur_", "gbp_")
    for per in ("", "per_")
    for period, hours in (("h", 1), ("hour", 1), ("day", 24), ("month", 730), ("year", 8760))
}


@dataclass(frozen=True)
class Field:
    headers: str = ""
    """Other names for it, the likeliest first. Its own name comes before them."""
    kind: Literal["id", "number", "text"] = "number"
    units: Units = field(default_factory=dict)
    """What a header may end with, and the factor that brings it to the scenario's unit."""
    low: float = 0
    high: float = MAX_AMOUNT

    def match(self, name: str, header: str) -> int | None:
        """How well a key of `header_key` fits, if at all. 0 is best."""
        unit = self.unit_of(header)
        stems = (header.replace("_", ""), header.removesuffix(unit).replace("_", ""))
        names = [name, *self.headers.split()]
        for rank, known in enumerate(names):
            if known.replace("_", "") in stems:
                # `num_gpu` beats `gpu_milli`, which beside it is a share of one GPU.
                return rank + len(names) * (self.units is _THOUSANDTHS and bool(unit))
        return None

    def unit_of(self, header: str) -> str:
        return max((u for u in self.units if f"_{header}".endswith(f"_{u}")), key=len, default="")


_POSITION = {
    "lat": Field("latitude", units=_DEGREES, low=-90, high=90),
    "lon": Field("longitude lng long", units=_DEGREES, low=-180, high=180),
}
_SIZE = {
    "vcpus": Field("vcpu cpus cpu cores cpu_cores cpu_request num_cpus", units=_THOUSANDTHS),
    "memory_gb": Field("memory mem ram memory_request mem_request", units=MEMORY),
    "gpu": Field("gpus num_gpu num_gpus gpu_count gpu_request", units=_THOUSANDTHS),
}
"""Of a node, or of one replica of a service."""
_SITE = "site_id site_name station_id station location_id location pop city"
_TIME = "time time_s timestamp datetime date seconds t"
_DEMAND = "demand users num_users user_count subscribers load workload traffic requests population"

TABLES: Mapping[str, Mapping[str, Field]] = {
    "sites": {
        "id": Field(f"site {_SITE.removesuffix(' city')} code name city label", "id"),
        **_POSITION,
        "cloud_delay_ms": Field("cloud_delay cloud_latency cloud_rtt", units=DELAY),
        "demand": Field(_DEMAND, units=BANDWIDTH),
    },
    "nodes": {
        "id": Field("node node_id node_name host hostname server server_id name", "id"),
        "site": Field(_SITE, "id"),
        **_POSITION,
        **_SIZE,
        "storage_gb": Field("storage disk", units=_STORAGE),
        "fixed_cost": Field(units=_MONEY),
        "variable_cost": Field(units=_MONEY),
        "max_gbps": Field("max", units=BANDWIDTH),
        "compute_cost": Field(units=_MONEY),
    },
    "services": {
        "id": Field("service service_id application app name", "id"),
        "size_gb": Field("size image_size", units=_STORAGE),
        "placement_cost": Field(units=_MONEY),
        "budget": Field(units=_MONEY),
        "delay_penalty": Field(),
        "max_delay_ms": Field("max_delay max_latency", units=DELAY),
        **_SIZE,
        "priority": Field(low=-(2**31), high=2**31 - 1),
    },
    "demand": {
        "site": Field(_SITE, "id"),
        **_POSITION,
        "service": Field("service_id application app", "id"),
        "amount": Field(f"vcpus vcpu rate {_DEMAND} count weight gbps mbps", units=BANDWIDTH),
    },
    "trace": {
        "time": Field(f"{_TIME} at step", "text"),
        "service": Field("service_id application app", "id"),
        "site": Field(_SITE, "id"),
        "vcpus": Field(f"vcpu cpus cpu cores amount {_DEMAND}", units=_THOUSANDTHS),
    },
    "outages": {
        "node": Field("node_id node_name host hostname server name id", "id"),
        "start": Field(f"from since down start_time start_s {_TIME}", "text"),
        "end": Field("to until up end_time end_s", "text"),
    },
    "links": {
        "a": Field("source from src site_a node_a site1 node1 origin start u", "id"),
        "b": Field("target to dst dest destination site_b node_b site2 node2 end v", "id"),
        "delay_ms": Field("delay latency rtt ms", units=DELAY),
        "bandwidth_gbps": Field("bandwidth capacity bw speed gbps mbps", units=BANDWIDTH),
        "cost": Field(units=_MONEY),
        "length_km": Field("length distance dist km", units=_LENGTH),
    },
}


def header_key(header: str) -> str:
    """The same for `Delay (ms)`, `delay_ms` and ` DELAY MS`."""
    return re.sub(r"[\W_]+", "_", header.casefold()).strip("_")


def column_choice(text: str, tables: Collection[str]) -> tuple[tuple[str, str], str]:
    """The table, field and column in `TABLE.FIELD=COLUMN`."""
    path, equals, column = text.partition("=")
    table, _, name = path.strip().partition(".")
    if not (equals and name):
        raise InputError.of("--column", f"should look like sites.id=Code, got {text!r}")
    if table not in tables:
        raise InputError.of("--column", f"unknown table {table!r}; {suggestion(table, tables)}")
    if name not in TABLES[table]:
        hint = suggestion(name, TABLES[table])
        raise InputError.of("--column", f"{table} have no field {name!r}; {hint}")
    return (table, name), column.strip()
