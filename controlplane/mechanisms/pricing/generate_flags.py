"""The flags of `edgemarket generate pricing`, apart from the generator so that they load fast."""

from typing import Literal

from pydantic import Field

from edgemarket.internal.schema import Model


class PricingSettings(Model):
    """A seeded pricing scenario with the settings of Nisha, Nguyen and Bhargava, at any size."""

    sites: int = Field(10, ge=1, le=2000, description="Sites with demand.")
    nodes: int = Field(4, ge=1, le=2000, description="Edge nodes.")
    services: int = Field(6, ge=1, le=2000, description="Services that buy at posted prices.")
    bidders: int = Field(0, ge=0, le=2000, description="Services that only bid for spot capacity.")
    capacity: float = Field(
        0.8,
        ge=0,
        le=100,
        description="The nodes' vCPUs as a share of all demand; 0 keeps the paper's M5 sizes.",
    )
    binding: float = Field(
        0.0, ge=0, le=1, description="The share of services whose budget or delay limit binds."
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
    quotas: bool = Field(True, description="Offer quotas rather than whole nodes.")
    scheme: Literal["dynamic", "flat", "average"] = Field(
        "dynamic", description="A price for each node, one for all, or the menu's mean."
    )
    topology: str | None = Field(
        None, description="A topohub network, such as sndlib/polska, in place of a random one."
    )
    seed: int = Field(0, ge=0, description="The same seed gives the same scenario.")
