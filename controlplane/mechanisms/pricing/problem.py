"""A pricing scenario as arrays, and a solution in the same terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from controlplane.mechanisms.pricing.scenario import (
    NEGLIGIBLE_VCPUS,
    PricingScenario,
    PricingService,
)
from controlplane.scenario.topology import delay_matrix

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Problem:
    """The posted stage. It holds only the services with demand, and the sites where they have it.

    Arrays are indexed by service, site and node, in that order. Prices are per node, NaN when off.
    """

    sites: Sequence[str]
    nodes: Sequence[str]
    services: Sequence[str]
    quotas: bool
    cloud_price: float
    menus: Sequence[Floats]
    delay_ms: Floats
    """Zero where there is no way, which `eligible` rules out."""
    cloud_delay_ms: Floats
    eligible: Flags
    vcpus: Floats
    storage_gb: Floats
    fixed_cost: Floats
    cost_per_vcpu: Floats
    demand: Floats
    budget: Floats
    delay_penalty: Floats
    max_delay_ms: Floats
    size_gb: Floats
    priority: Indices
    placement_cost: Floats

    @cached_property
    def placeable(self) -> Flags:
        """By service and node: whether the node can serve any of the service's demand."""
        return np.asarray(self.eligible.any(axis=1))


@dataclass(frozen=True)
class Solution:
    prices: Floats
    admitted: Flags
    offered: Flags
    flows: Sequence[Floats]
    """For each service, vCPUs by site and node. The cloud serves the rest."""

    @cached_property
    def bought(self) -> Floats:
        return np.array([flow.sum(axis=0) for flow in self.flows]).reshape(self.offered.shape)

    def profit(self, problem: Problem) -> float:
        on = ~np.isnan(self.prices)
        margin = (self.prices - problem.cost_per_vcpu)[on] @ self.bought.sum(axis=0)[on]
        costs = problem.fixed_cost[on].sum() + problem.placement_cost[self.offered].sum()
        return float(margin - costs)


def wanted(service: PricingService) -> dict[str, float]:
    """The service's demand at the sites where it has any."""
    return {site: v for site, v in (service.demand or {}).items() if v > NEGLIGIBLE_VCPUS}


def build_problem(scenario: PricingScenario) -> Problem:
    policy, nodes = scenario.pricing, scenario.nodes
    services = [service for service in scenario.services if wanted(service)]
    demands = [wanted(service) for service in services]
    used = set().union(*demands)
    sites = [site for site in scenario.sites if site.id in used]
    site_ids = [site.id for site in sites]
    delay_ms = delay_matrix(scenario, site_ids, [node.site for node in nodes])
    demand = np.array([[row.get(site, 0.0) for site in site_ids] for row in demands])
    demand = demand.reshape(len(services), len(sites))
    vcpus = _column(nodes, "vcpus")
    eligible = (demand > 0)[:, :, None] & np.isfinite(delay_ms) & (vcpus > NEGLIGIBLE_VCPUS)
    for index, service in enumerate(services):
        eligible[index] &= np.array([service.may_run_on(node) for node in nodes], dtype=bool)
        for row, site in enumerate(site_ids):
            if site in service.eligible_nodes:
                listed = set(service.eligible_nodes[site])
                eligible[index, row] &= np.array([node.id in listed for node in nodes], dtype=bool)
    cloud_delay_ms = np.nan_to_num(_column(sites, "cloud_delay_ms"), nan=policy.cloud_delay_ms)
    return Problem(
        sites=site_ids,
        nodes=[node.id for node in nodes],
        services=[service.id for service in services],
        quotas=policy.quotas,
        cloud_price=policy.cloud_price,
        menus=[np.unique(node.prices or policy.prices) for node in nodes],
        delay_ms=np.where(delay_ms < math.inf, delay_ms, 0.0),
        cloud_delay_ms=cloud_delay_ms,
        eligible=eligible,
        vcpus=vcpus,
        storage_gb=_column(nodes, "storage_gb"),
        fixed_cost=_column(nodes, "fixed_cost"),
        cost_per_vcpu=_column(nodes, "cost_per_vcpu"),
        demand=demand,
        budget=_column(services, "budget"),
        delay_penalty=_column(services, "delay_penalty"),
        max_delay_ms=_column(services, "max_delay_ms"),
        size_gb=_column(services, "size_gb"),
        priority=np.array([service.priority for service in services], dtype=np.intp),
        placement_cost=np.outer(_column(services, "placement_cost"), np.ones(len(nodes))),
    )


def _column(records: Sequence[object], name: str) -> Floats:
    return np.array([getattr(record, name) for record in records], dtype=float)
