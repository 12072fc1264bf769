"""What a market pool decides."""

from typing import Literal

from controlplane.mechanisms.interface import Plan
from edgemarket.internal.schema import Count, Id, Model, Number

Kind = Literal["equilibrium", "cut-short", "ces-approximation", "strategic-bids", "baseline"]

KINDS: dict[str, Kind] = {
    "auto": "equilibrium",
    "cvxpy": "equilibrium",
    "proportional-response": "equilibrium",
    "ces": "ces-approximation",
    "best-response": "strategic-bids",
    "proportional-sharing": "baseline",
    "welfare": "baseline",
    "budget-welfare": "baseline",
    "max-min": "baseline",
}
"""Every method, and the kind of plan that it gives when it has the time to finish."""

LIVE_METHODS = tuple(method for method, kind in KINDS.items() if kind == "equilibrium")

CAVEATS: dict[Kind, str] = {
    "cut-short": "The method stopped early. Capacity, budgets and caps hold, but a service may"
    " prefer another bundle and a node may have vCPUs left.",
    "ces-approximation": "The equilibrium of CES utilities that are close to the services' own.",
    "strategic-bids": "No service gains by changing its bids. This is not the market equilibrium.",
    "baseline": "An allocation to compare the market with. It goes at reserve prices.",
}


class NodePrice(Model):
    spot_price: Number


class Bundle(Model):
    spot: dict[Id, Number]


class MarketPlan(Plan):
    kind: Kind = "equilibrium"
    """What the plan claims to be, which decides what it is verified against."""
    rounds: Count | None = None
    """How many rounds of bids a distributed method took."""
    nodes: dict[Id, NodePrice]
    services: dict[Id, Bundle]

    @property
    def provisional(self) -> bool:
        return self.kind == "cut-short"
