"""The flags of `edgemarket generate market`."""

from typing import Literal

from pydantic import Field

from edgemarket.internal.schema import MAX_AMOUNT, Model


class MarketSettings(Model):
    """Generate a market: nodes and delay-sensitive services at random in a 10 km square."""

    services: int = Field(4, ge=1, le=100_000, description="How many services bid.")
    nodes: int = Field(8, ge=1, le=10_000, description="How many nodes are for sale.")
    seed: int = Field(0, ge=0, description="The same seed gives the same market.")
    utility: Literal["revenue", "profit"] = Field(
        "revenue", description="With profit, a service values the money that it keeps."
    )
    total_budget: float = Field(1.0, gt=0, le=MAX_AMOUNT, description="All budgets together.")
    budget_ratio: float = Field(
        1.0, ge=1, le=MAX_AMOUNT, description="Budgets differ by up to this factor."
    )
    reserve_price: float = Field(0.0, ge=0, le=MAX_AMOUNT, description="Every node's reserve.")
    ms_per_km: float = Field(
        2.7, ge=0, le=1000, description="Network delay; more leaves fewer nodes within reach."
    )
    resources: bool = Field(
        False, description="Give nodes memory and GPUs, and each service a replica that needs them."
    )
    gpu_share: float = Field(
        0.2, ge=0, le=1, description="With --resources, the share of services that need a GPU."
    )
    spread_share: float = Field(
        0.0, ge=0, le=1, description="The share of services that ask for two or three nodes."
    )
    queueing: bool = Field(False, description="Give sites and queueing figures in place of values.")
