"""The flags of `edgemarket generate network`, apart from the generator so that they load fast."""

from pydantic import Field

from edgemarket.internal.schema import Model


class NetworkSettings(Model):
    """A seeded network scenario with the settings of Xiang and others, at any size."""

    nodes: int = Field(10, ge=1, le=10_000, description="Sites, each with one node.")
    links: int | None = Field(
        None,
        ge=0,
        le=100_000,
        description="Links. By default as in the paper at its sizes, else 1.5 for each node.",
    )
    requests: int | None = Field(
        None,
        ge=1,
        le=10_000,
        description="Requests. By default as in the paper at its sizes, else one for 5 nodes.",
    )
    scale: float = Field(1.0, gt=0, le=1000, description="Multiplies every request's rate.")
    budget_gbps: float = Field(
        0.0,
        ge=0,
        le=1e12,
        description="The limit on total capacity; 0 allows 40 Gbps a node, and at least 300.",
    )
    operator_latency_weight: float = Field(
        0.1, ge=0, le=1e12, description="The profit that the operator gives for a unit of delay."
    )
    topology: str | None = Field(
        None,
        description="A topohub network, such as sndlib/polska, in place of --nodes and --links. "
        "Its demands, if it has any, set the requests' sites and relative rates.",
    )
    seed: int = Field(0, ge=0, description="The same seed gives the same scenario.")
