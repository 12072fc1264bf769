"""The flags of `edgemarket generate offload`."""

from pydantic import Field

from edgemarket.internal.schema import MAX_AMOUNT, Model


class OffloadSettings(Model):
    """Generate an offload pool: AI applications, and users whose devices may offload them."""

    users: int = Field(100, ge=0, le=1_000_000, description="How many users there are in all.")
    applications: int = Field(3, ge=1, le=10_000, description="How many applications share them.")
    seed: int = Field(0, ge=0, description="The same seed gives the same scenario.")
    edge_servers_per_user: float = Field(0.3, ge=0, le=1000, description="The size of the edge.")
    nodes: int = Field(
        0, ge=0, le=10_000, description="Spread the edge servers over this many nodes."
    )
    spread: float = Field(
        0.3, ge=0, le=1, description="Devices' speeds differ from the mean by up to this share."
    )
    edge_server_cost: float = Field(0.3, ge=0, le=MAX_AMOUNT, description="Per hour.")
    cloud_server_cost: float = Field(1.5, ge=0, le=MAX_AMOUNT, description="Per hour.")
