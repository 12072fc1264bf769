"""Where each service's traffic goes and how long it waits, from whatever the plan says of it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

from controlplane.mechanisms.interface import Buyer
from controlplane.mechanisms.outcome import Outcome, ServiceOutcome
from controlplane.scenario.topology import delay_matrix
from controlplane.scenario.types import CLOUD, Scenario

T = TypeVar("T")

_SEARCHES_AT_ONCE = 64


class Leg(NamedTuple):
    """Traffic from one site to another, on its way to a node."""

    origin: str
    target: str
    node: str
    amount: float


class Delay(NamedTuple):
    mean: float
    unit: str
    limit: float | None = None


@dataclass(frozen=True)
class Usage:
    """One service's traffic. Amounts are vCPUs, or Gbps for a buyer with routes."""

    demand: dict[str, float]
    """By site."""
    to_cloud: dict[str, float]
    """By site."""
    served: dict[str, float]
    """By node."""
    legs: list[Leg]
    delay: Delay | None


class Paths:
    """Reads the traffic of one plan."""

    def __init__(self, scenario: Scenario, outcome: Outcome) -> None:
        self._node_sites = {node.id: node.site for node in dict(scenario)["nodes"]}
        flows = [flow for service in outcome.services.values() for flow in service.flows]
        self._origins = {site: row for row, site in enumerate({flow.site for flow in flows})}
        targets = dict.fromkeys(self._node_sites[f.node] for f in flows if f.node != CLOUD)
        self._delays_ms = {
            target: column
            for batch in in_batches(list(targets))
            for target, column in zip(
                batch, delay_matrix(scenario, list(self._origins), batch).T, strict=True
            )
        }
        default_ms = policy_setting(scenario, "cloud_delay_ms") or 0.0
        self._cloud_delays_ms = {
            site.id: default_ms if site.cloud_delay_ms is None else site.cloud_delay_ms
            for site in scenario.sites
        }

    def usage(self, buyer: Buyer, service: ServiceOutcome, planned: object) -> Usage:
        """`planned` is the buyer's own entry in the plan."""
        if "routes" in service.details:
            return _routed(dict(buyer), service)
        edge = [flow for flow in service.flows if flow.node != CLOUD]
        return Usage(
            demand=totals((flow.site, flow.vcpus) for flow in service.flows),
            to_cloud=totals((f.site, f.vcpus) for f in service.flows if f.node == CLOUD),
            served={node: held.vcpus for node, held in service.allocations.items() if held.vcpus},
            legs=[Leg(f.site, self._node_sites[f.node], f.node, f.vcpus) for f in edge],
            delay=self._flow_delay(buyer, service) or _response_time(buyer, service, planned),
        )

    def _flow_delay(self, buyer: Buyer, service: ServiceOutcome) -> Delay | None:
        flows = ((self._delay_ms(f.site, f.node), f.vcpus) for f in service.flows if f.vcpus > 0)
        return _mean_delay(flows, "ms", getattr(buyer, "max_delay_ms", None))

    def _delay_ms(self, site: str, node: str) -> float:
        if node == CLOUD:
            return self._cloud_delays_ms[site]
        return float(self._delays_ms[self._node_sites[node]][self._origins[site]])


def policy_setting(scenario: Scenario, name: str) -> float | None:
    """A field of the block that is named after the mechanism, if that block has it."""
    return getattr(getattr(scenario, scenario.mechanism, None), name, None)


def totals(amounts: Iterable[tuple[str, float]]) -> dict[str, float]:
    summed: dict[str, float] = defaultdict(float)
    for name, amount in amounts:
        summed[name] += amount
    return dict(summed)


def merged(legs: Iterable[Leg]) -> list[Leg]:
    """One leg for each way to each node, largest first. Traffic within a site has none."""
    summed: dict[tuple[str, str, str], float] = defaultdict(float)
    for origin, target, node, amount in legs:
        if origin != target and amount > 0:
            summed[origin, target, node] += amount
    return sorted((Leg(*way, amount) for way, amount in summed.items()), key=lambda x: -x.amount)


def _routed(request: dict[str, Any], service: ServiceOutcome) -> Usage:
    rate_gbps, delay = request["rate_gbps"], service.details.get("expected_delay")
    routes = [route for route in service.details["routes"] if route["share"] > 0]

    def legs() -> Iterator[Leg]:
        for route in routes:
            for origin, target in pairwise(route["path"]):
                yield Leg(origin, target, route["node"], route["share"] * rate_gbps)

    return Usage(
        demand={request["site"]: rate_gbps} if routes else {},
        to_cloud={},
        served=totals((route["node"], route["share"] * rate_gbps) for route in routes),
        legs=list(legs()),
        delay=Delay(delay, "s/Gb") if routes and delay is not None else None,
    )


def _response_time(buyer: Buyer, service: ServiceOutcome, planned: object) -> Delay | None:
    """The mean time at an application's servers, over the users who offload."""
    servers, limit_s = service.details.get("servers", {}), getattr(buyer, "max_response_s", None)
    times = (
        (1000 * seconds, servers[f"{where}_users"])
        for where in ("edge", "cloud")
        if (seconds := getattr(planned, f"{where}_response_s", None)) is not None
    )
    return _mean_delay(times, "ms", limit_s and 1000 * limit_s)


def _mean_delay(
    weighted: Iterable[tuple[float, float]], unit: str, limit: float | None
) -> Delay | None:
    known = [(delay, weight) for delay, weight in weighted if math.isfinite(delay)]
    total = sum(weight for _, weight in known)
    return Delay(sum(d * weight for d, weight in known) / total, unit, limit) if total else None


def in_batches(sites: list[T]) -> Iterator[list[T]]:
    """SciPy's searches hold the interpreter. Between batches, the event loop gets its turn."""
    for start in range(0, len(sites), _SEARCHES_AT_ONCE):
        yield sites[start : start + _SEARCHES_AT_ONCE]
