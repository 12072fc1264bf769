"""From a desired state's assignments to the replicas that they ask for. A bad one fails alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from edgeagent.drivers.interface import Key, Limits, Spec
from edgeagent.workload import Workload
from edgemarket.internal.messages import to_document
from edgemarket.internal.resources import MEMORY, Replica
from edgemarket.internal.schema import (
    MAX_AMOUNT,
    MAX_ID_LENGTH,
    InputError,
    M,
    Violation,
    id_problem,
    parse,
    refuse,
)
from edgemarket.internal.workload import MAX_REPLICAS
from edgemarket.v1.agent_pb2 import Assignment, Beside, DesiredState


@dataclass(frozen=True)
class Wish:
    """One replica that the controller wants."""

    spec: Spec
    revision: str = ""
    """Empty under a controller of release 0.1.0."""
    refusal: str = ""
    """Why it cannot be accepted. It then stands for all the replicas of its version."""

    @property
    def identity(self) -> tuple[Key, str]:
        """Wishes with the same identity are met by the same process."""
        return self.spec.key, self.refusal or self.spec.workload.revision

    @property
    def runs_something(self) -> bool:
        return bool(self.spec.workload.image or self.spec.workload.command)


def wishes_of(state: DesiredState) -> list[Wish]:
    wishes: list[Wish] = []
    services: set[str] = set()
    for assignment in state.assignments:
        service = assignment.service
        problem = "is assigned twice" if service in services else id_problem(service)
        services.add(service)
        if problem:
            wishes.append(_refused(service, assignment, InputError.of("service", problem)))
            continue
        main = _version(assignment, assignment)
        wishes += main
        if assignment.HasField("beside"):
            wishes += _version(assignment, assignment.beside, main[0])
    return wishes


def _version(
    assignment: Assignment, version: Assignment | Beside, main: Wish | None = None
) -> list[Wish]:
    service, default_gb = assignment.service, assignment.default_memory_gb
    if not 0 <= default_gb <= MAX_AMOUNT:
        rule = f"should be from 0 to {MAX_AMOUNT:g}, got {default_gb}"
        return [_refused(service, version, InputError.of("default_memory_gb", rule))]
    try:
        refuse(_problems(version))
        workload = _workload(version)
        if main and not main.refusal and workload == main.spec.workload:
            raise InputError.of("workload", "should differ from the assignment's")
    except InputError as error:
        return [_refused(service, version, error.under("beside") if main else error)]
    replicas = max(1, version.replicas)
    limits = Limits(version.vcpus / replicas, workload.takes(MEMORY) or default_gb or math.inf)
    specs = (Spec(Key(service, replica), workload, limits) for replica in range(replicas))
    return [Wish(spec, version.revision) for spec in specs]


def _problems(version: Assignment | Beside) -> Iterator[Violation]:
    if not 0 < version.vcpus <= MAX_AMOUNT:
        rule = f"should be above 0 and at most {MAX_AMOUNT:g}"
        yield Violation("vcpus", f"{rule}, got {version.vcpus}")
    if version.replicas > MAX_REPLICAS:
        yield Violation("replicas", f"should be at most {MAX_REPLICAS}, got {version.replicas}")
    if len(version.revision) > MAX_ID_LENGTH:
        yield Violation("revision", f"should have at most {MAX_ID_LENGTH} characters")
    if version.workload.HasField("health") and not version.workload.port:
        yield Violation("workload.port", "is required with a health check")


def _workload(version: Assignment | Beside) -> Workload:
    workload = _field(Workload, version, "workload")
    if not version.HasField("replica"):
        return workload
    return workload.model_copy(update={"replica": _field(Replica, version, "replica")})


def _field(model: type[M], version: Assignment | Beside, name: str) -> M:
    try:
        return parse(model, to_document(getattr(version, name)))
    except InputError as error:
        raise error.under(name) from None


def _refused(service: str, version: Assignment | Beside, error: InputError) -> Wish:
    spec = Spec(Key(service[:MAX_ID_LENGTH], 0), Workload(), Limits(0.0))
    return Wish(spec, version.revision[:MAX_ID_LENGTH], f"the agent refuses it: {error}")
