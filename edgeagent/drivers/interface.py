"""What the reconciler needs from a way of running workloads."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple


class DriverError(Exception):
    """An action failed. The message is shown to the operator and to the service's owner."""


class NodeError(DriverError):
    """The fault is the node's, and no workload could have done better."""


class Key(NamedTuple):
    service: str
    replica: int


@dataclass(frozen=True)
class Spec:
    """One replica to run."""

    key: Key
    vcpus: float
    image: str = ""
    command: str = ""
    port: int = 0

    @property
    def runs_something(self) -> bool:
        return bool(self.image or self.command)

    def same_program(self, other: "Spec") -> bool:
        """Whether the two differ at most in their CPU limit, which needs no restart."""
        return replace(self, vcpus=other.vcpus) == other


@dataclass(frozen=True)
class Observation:
    """A replica that the driver started, as it is now."""

    spec: Spec
    """Its `vcpus` is 0 when the driver does not know the limit in force."""
    alive: bool
    ready: bool = False
    address: str = ""
    load_vcpus: float = 0.0
    limited: bool = False
    message: str = ""
    """How it ended, or why its limit is not enforced."""


class Driver(ABC):
    """Calls for different keys may overlap; those for one key never do. All raise DriverError."""

    name: ClassVar[str]

    @abstractmethod
    async def observe(self) -> dict[Key, Observation]:
        """All that this node's agent has started and not stopped, before a restart too."""

    @abstractmethod
    async def start(self, spec: Spec) -> None:
        """Start a replica. It outlives the agent."""

    @abstractmethod
    async def resize(self, spec: Spec) -> None:
        """Change a live replica's CPU limit without restarting it."""

    @abstractmethod
    async def stop(self, key: Key) -> None:
        """End a replica, or clear away one that has ended."""

    async def close(self) -> None:  # noqa: B027
        """Release what the driver holds. Replicas run on."""
