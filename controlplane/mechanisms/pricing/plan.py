"""What a pricing pool decides."""

from controlplane.mechanisms.interface import Plan
from edgemarket.internal.schema import Id, Model, Number


class NodePlan(Model):
    active: bool
    """On in the posted stage, which then carries its fixed cost."""
    price: Number | None
    spot_price: Number | None = None
    on_for_spot: bool = False
    """Left off by the posted stage and switched on by the spot stage, which pays for it."""


class Flow(Model):
    site: Id
    node: Id
    vcpus: Number


class ServicePlan(Model):
    admitted: bool
    reason: str | None = None
    offers: dict[Id, Number]
    flows: tuple[Flow, ...]
    spot: dict[Id, Number] | None = None

    def purchases(self) -> dict[str, float]:
        """vCPUs bought at posted prices, by node, with the cloud as one more."""
        bought: dict[str, float] = {}
        for flow in self.flows:
            bought[flow.node] = bought.get(flow.node, 0.0) + flow.vcpus
        return bought


class PricingPlan(Plan):
    spot_profit: Number | None = None
    nodes: dict[Id, NodePlan]
    services: dict[Id, ServicePlan]
