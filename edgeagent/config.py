"""The agent's config file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from edgemarket.internal.schema import Amount, Id, Model, Number, Text, Version, Violation
from edgemarket.internal.settings import ConfigPath, LogSettings, MqttSettings, Seconds


class SimulatedNode(Model):
    """Made-up hardware, reported in place of this machine's."""

    vcpus: Amount
    storage_gb: Amount = 0
    busy: Annotated[Number, Field(ge=0, le=1)] = 0.8
    """The share of its CPU limit that each workload claims to use."""


class AgentConfig(Model):
    version: Version
    id: Id
    pool: Id
    site: Id | None = None
    labels: dict[Text, Text] = {}
    address: Annotated[str, Field(min_length=1, max_length=253)] = "127.0.0.1"
    """The host name or IP address at which clients reach this node's workloads."""
    max_vcpus: Amount | None = None
    storage_gb: Amount | None = None
    driver: Literal["simulated"]
    simulated: SimulatedNode | None = None
    mqtt: MqttSettings = MqttSettings()
    report_s: Annotated[Seconds, Field(le=600)] = 10
    state_dir: ConfigPath = Field(default=Path("state"), validate_default=True)
    log: LogSettings = LogSettings()

    def problems(self) -> Iterator[Violation]:
        if self.id == "cloud":
            yield Violation("id", "'cloud' is reserved and cannot name a node")
        if self.simulated and self.driver != "simulated":
            yield Violation("simulated", "simulated hardware needs `driver: simulated`")
