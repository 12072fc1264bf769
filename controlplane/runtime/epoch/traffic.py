"""Where each site should send a service's requests now, given which of its workloads are ready."""

from collections import defaultdict
from collections.abc import Mapping

from controlplane.mechanisms.outcome import ServiceOutcome
from controlplane.runtime.nodes.fleet import Fleet
from controlplane.scenario.types import CLOUD
from edgemarket.v1.placement_pb2 import Endpoint, TrafficSplit

ANYWHERE = ""


def traffic_splits(service: str, planned: ServiceOutcome, fleet: Fleet) -> dict[str, TrafficSplit]:
    addresses: dict[str, tuple[str, ...]] = {}
    surplus: dict[str, float] = {}
    for node in sorted(fleet.hosts(service)):
        live, assignment = fleet.nodes[node], fleet.rollout.assignment(node, service)
        if assignment and live.usable and live.running[service].addresses:
            addresses[node] = live.running[service].addresses
            held = planned.allocations.get(node)
            if (extra := assignment.vcpus - (held.vcpus if held else 0.0)) > 0:
                surplus[node] = extra

    by_site: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for flow in planned.flows:
        by_site[flow.site][flow.node] += flow.vcpus
    splits = {
        site: _split(_diverted(vcpus, addresses, surplus), addresses)
        for site, vcpus in by_site.items()
    }
    holdings = {node: held.vcpus for node, held in planned.allocations.items()}
    anywhere = _diverted(holdings, addresses, surplus)
    anywhere.pop(CLOUD, None)
    splits[ANYWHERE] = _split(anywhere, addresses)
    return splits


def _diverted(
    vcpus: Mapping[str, float], ready: Mapping[str, object], surplus: Mapping[str, float]
) -> dict[str, float]:
    """Give the share of nodes that are not ready to those kept for a handover, or the cloud."""
    shares = {node: amount for node, amount in vcpus.items() if node in ready or node == CLOUD}
    stranded = sum(amount for node, amount in vcpus.items() if node not in shares)
    stand_ins = surplus or {CLOUD: 1.0}
    for node, room in stand_ins.items():
        shares[node] = shares.get(node, 0.0) + stranded * room / sum(stand_ins.values())
    return shares


def _split(shares: Mapping[str, float], addresses: Mapping[str, tuple[str, ...]]) -> TrafficSplit:
    total = sum(shares.values())
    if total <= 0:
        return TrafficSplit(cloud_weight=1.0)
    endpoints = [
        Endpoint(node=node, address=address, weight=share / total / len(addresses[node]))
        for node, share in sorted(shares.items())
        if node != CLOUD and share > 0
        for address in addresses[node]
    ]
    return TrafficSplit(endpoints=endpoints, cloud_weight=shares.get(CLOUD, 0.0) / total)
