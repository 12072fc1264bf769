"""A plan in terms that no mechanism owns, so the runtime never asks which one made it.

Money is per hour.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property


@dataclass(frozen=True)
class NodeOutcome:
    active: bool
    vcpus: float
    price: float | None = None
    spot_price: float | None = None
    fixed_cost: float = 0.0
    cost_per_vcpu: float = 0.0


@dataclass(frozen=True)
class Allocation:
    """What one service holds on one node."""

    posted_vcpus: float = 0.0
    quota_vcpus: float = 0.0
    spot_vcpus: float = 0.0
    placement_cost: float = 0.0

    @property
    def vcpus(self) -> float:
        return self.posted_vcpus + self.spot_vcpus


@dataclass(frozen=True)
class Traffic:
    site: str
    node: str
    """A node's id, or `cloud`."""
    vcpus: float


@dataclass(frozen=True)
class ServiceOutcome:
    admitted: bool
    reason: str = ""
    allocations: Mapping[str, Allocation] = field(default_factory=dict)
    flows: Sequence[Traffic] = ()


@dataclass(frozen=True)
class Outcome:
    nodes: Mapping[str, NodeOutcome]
    services: Mapping[str, ServiceOutcome]

    @cached_property
    def tenants(self) -> Mapping[str, Mapping[str, Allocation]]:
        """The allocations by node, then service."""
        held: dict[str, dict[str, Allocation]] = defaultdict(dict)
        for name, service in self.services.items():
            for node, allocation in service.allocations.items():
                held[node][name] = allocation
        return {node: held[node] for node in self.nodes}

    def sold_vcpus(self, node: str) -> float:
        return sum(allocation.vcpus for allocation in self.tenants[node].values())

    def utilization(self, node: str) -> float:
        capacity = self.nodes[node].vcpus
        return self.sold_vcpus(node) / capacity if capacity else 0.0

    def payment(self, service: str) -> float:
        """What the service pays the platform; its cloud bill is not included."""
        return sum(
            held.posted_vcpus * (self.nodes[node].price or 0.0)
            + held.spot_vcpus * (self.nodes[node].spot_price or 0.0)
            for node, held in self.services[service].allocations.items()
        )

    @cached_property
    def revenue(self) -> float:
        return sum(self.payment(service) for service in self.services)

    @cached_property
    def cost(self) -> float:
        return sum(
            node.fixed_cost
            + node.cost_per_vcpu * self.sold_vcpus(name)
            + sum(held.placement_cost for held in self.tenants[name].values())
            for name, node in self.nodes.items()
            if node.active
        )

    @property
    def profit(self) -> float:
        return self.revenue - self.cost
