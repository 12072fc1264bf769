"""What the rest of the controller knows about a mechanism.

Importing a mechanism loads its types only. Its solvers load on first use, which keeps them out of
the controller's own process and out of commands that plan nothing.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, Protocol, Self, TypeVar

from controlplane.mechanisms.outcome import Outcome
from controlplane.scenario.types import Scenario
from edgemarket.internal.schema import Count, Id, Model, Number, Version, Violation, parse


@dataclass(frozen=True)
class Deadline:
    """A time limit that started running when it was made."""

    limit_s: float
    started: float = field(default_factory=time.monotonic)

    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def remaining(self) -> float:
        return max(0.0, self.limit_s - self.elapsed())

    def expired(self) -> bool:
        return self.remaining() <= 0

    def share(self, fraction: float) -> "Deadline":
        """A deadline for one stage: that fraction of the time now left."""
        return Deadline(fraction * self.remaining())


class Plan(Model):
    """The header of every plan. The caller of `solve` fills in `epoch` and `seconds`."""

    version: Version = 1
    mechanism: str
    epoch: Count | None = None
    method: str
    status: Literal["optimal", "feasible"]
    profit: Number
    bound: Number | None
    seconds: Number = 0.0

    @property
    def provisional(self) -> bool:
        """Whether the same scenario should be planned again, as when time ran out too soon."""
        return False

    def document(self) -> dict[str, Any]:
        """Plain data in which required fields appear even when null, and optional ones do not."""
        header = {"version": self.version, "mechanism": self.mechanism}
        return (
            header | self.model_dump(mode="json", exclude_defaults=True) | {"seconds": self.seconds}
        )


class Buyer(Model, ABC):
    """What a client submits to a pool."""

    id: Id
    avoid_nodes: tuple[Id, ...] = ()

    @abstractmethod
    def problems_in(self, scenario: Scenario, nodes: Set[str]) -> Iterator[Violation]:
        """Why this does not fit a pool with that scenario's policy and sites, and those nodes."""

    @abstractmethod
    def limited_to(self, nodes: Set[str]) -> Self:
        """A copy that mentions no other nodes, for an epoch in which the others are away."""


class Part(Model, ABC):
    """Any other record that calls add to a running pool, one by one or in batches."""

    @property
    @abstractmethod
    def key(self) -> str:
        """A part replaces the one of its kind with the same key."""

    @property
    def owner(self) -> str:
        """The buyer that it belongs to and is withdrawn with; empty for the operator's."""
        return ""

    def problems_in(self, frame: Scenario) -> Iterator[Violation]:
        """Why this does not fit a pool with that frame."""
        return iter(())


@dataclass(frozen=True)
class Contents:
    """What comes and goes in a running pool. With a frame, it makes a scenario."""

    nodes: Sequence[Model]
    buyers: Sequence[Buyer]
    parts: Mapping[str, Sequence[Part]] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """Part of a plan, for people. Cells are plain text or numbers; None prints as a dash."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]


class Rounds(Protocol):
    """One epoch's exchange with buyers who keep their valuations to themselves."""

    def announcement(self, buyer_id: str) -> Mapping[str, Any] | None:
        """What to tell a buyer this round; None if it is no private bidder of the scenario."""

    def step(self, bids: Mapping[str, Mapping[str, float]]) -> bool:
        """Take the bids of those who answered. Returns whether the bids have settled."""

    def scenario(self) -> Scenario:
        """The scenario to plan, with the last bids in it."""


S = TypeVar("S", bound=Scenario)
P = TypeVar("P", bound=Plan)


class Mechanism(ABC, Generic[S, P]):
    """One way to price and allocate a pool. Every method is a pure function of its arguments."""

    name: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    """Values of `--method`."""
    live_methods: ClassVar[tuple[str, ...]]
    """Those of `methods` whose plans a running pool may put in force."""
    scenario_type: type[S]
    plan_type: type[P]
    node_type: ClassVar[type[Model]]
    buyer_type: ClassVar[type[Buyer]]
    buyer_field: ClassVar[str] = "services"
    """The scenario's list of buyers."""
    part_types: ClassVar[Mapping[str, type[Part]]] = {}
    """By kind, which is also how the store files them."""
    takes_private_bids: ClassVar[bool] = False
    generator_type: ClassVar[type[Model]]
    """Settings for `generate`; each field becomes a flag, with its description as the help."""

    @abstractmethod
    def load_solvers(self) -> None:
        """Import whatever `solve` and `verify` need, so that no deadline pays for it."""

    @abstractmethod
    def solve(self, scenario: S, method: str, deadline: Deadline, previous: P | None) -> P:
        """A valid plan, however short the deadline. `previous` may be of another scenario.

        What cannot be served is reported in the plan. Raises InputError only if `method` cannot
        take this scenario.
        """

    @abstractmethod
    def verify(self, scenario: S, plan: P) -> list[str]:
        """Everything that is wrong with the plan, found without the solver's formulation."""

    @abstractmethod
    def outcome(self, scenario: S, plan: P) -> Outcome:
        """The plan in the terms that dispatch, billing and metrics use. Loads no solver."""

    @abstractmethod
    def tables(self, scenario: S, plan: P) -> list[Table]:
        """The plan for people. Loads no solver."""

    @abstractmethod
    def explain_node(self, scenario: S, plan: P, node_id: str, deadline: Deadline) -> list[Table]:
        """Why the node is off or has its price. Raises InputError if there is no such node."""

    @abstractmethod
    def explain_service(self, scenario: S, plan: P, service_id: str) -> list[Table]:
        """Why a buyer is where it is, or was refused. Raises InputError if there is none such."""

    @abstractmethod
    def generate(self, settings: Any) -> S:
        """A seeded scenario from an instance of `generator_type`."""

    def rounds(self, scenario: S, last: S | None, previous: P | None) -> Rounds:
        """With `takes_private_bids`: an epoch's rounds, starting from the bids in `last`."""
        raise NotImplementedError

    def frame(self, document: Mapping[str, Any]) -> S:
        """A pool's frame, from its config: a scenario's policy and topology, with no contents."""
        return parse(self.scenario_type, {**document, "nodes": [], self.buyer_field: []})

    def assemble(self, frame: S, contents: Contents) -> S:
        """The scenario of one epoch. The contents are valid, and name no node that is away."""
        update = {"nodes": tuple(contents.nodes), self.buyer_field: tuple(contents.buyers)}
        return frame.model_copy(update=update)

    def take_apart(self, scenario: S) -> tuple[S, Contents]:
        """The reverse of `assemble`: how to bring up a pool that has this scenario."""
        fields = dict(scenario)
        frame = scenario.model_copy(update={"nodes": (), self.buyer_field: ()})
        return frame, Contents(fields["nodes"], fields[self.buyer_field])
