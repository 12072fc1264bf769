"""What a pricing pool decides."""

from controlplane.mechanisms.interface import Plan
from edgemarket.internal.schema import Id, Model, Number

LIVE_METHODS = ("auto", "duality", "kkt", "single-node")
METHODS = (*LIVE_METHODS, "first-come")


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
    least_budget: Number | None = None
    """For a refused service, a budget that would admit it if nothing else changed.

    If the service is refused for its bid, this is the bid's budget.
    """
    least_max_delay_ms: Number | None = None
    """For a refused service, a delay limit that would admit it if nothing else changed."""
    offers: dict[Id, Number]
    flows: tuple[Flow, ...]
    spot: dict[Id, Number] | None = None
    spot_barred: tuple[Id, ...] = ()
    """Nodes on whose spot market it could not bid, because others' images fill the storage."""

    def purchases(self) -> dict[str, float]:
        """vCPUs bought at posted prices, by node, with the cloud as one more."""
        bought: dict[str, float] = {}
        for flow in self.flows:
            bought[flow.node] = bought.get(flow.node, 0.0) + flow.vcpus
        return bought


class PricingPlan(Plan):
    spot_profit: Number | None = None
    """None when no spot market was held."""
    total_profit: Number | None = None
    """The profit of both stages together. `profit` and `bound` cover only the posted one."""
    spot_cut_short: bool = False
    """The spot market ran out of time, so it was rationed and did not clear."""
    scenario_digest: str | None = None
    """Tells the next epoch whether anything has changed."""
    nodes: dict[Id, NodePlan]
    services: dict[Id, ServicePlan]

    @property
    def placements(self) -> int:
        return sum(len(s.offers.keys() | (s.spot or {}).keys()) for s in self.services.values())

    @property
    def whole_profit(self) -> float:
        return self.profit + (self.spot_profit or 0.0)

    @property
    def provisional(self) -> bool:
        return self.scenario_digest is None
