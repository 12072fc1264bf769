"""The desired state that the agent holds: checked on arrival, and kept on disk across reboots."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf import json_format
from google.protobuf.message import DecodeError

from edgeagent.drivers.interface import Key, Spec
from edgeagent.stored import read_stored
from edgemarket.internal.files import write_atomically
from edgemarket.internal.schema import (
    MAX_AMOUNT,
    InputError,
    Violation,
    duplicates,
    id_problem,
    refuse,
)
from edgemarket.v1.agent_pb2 import Assignment, DesiredState, ForwardingRule

STATE_VERSION = 1
MAX_REPLICAS = 1000
_SHARE_ROUNDING = 1e-6


def decode(payload: bytes) -> DesiredState:
    """Raises InputError, naming the field, unless the payload is a usable desired state."""
    try:
        state = DesiredState.FromString(payload)
    except DecodeError:
        raise InputError.of("payload", "not a DesiredState message") from None
    found = list(duplicates("assignments", (a.service for a in state.assignments), "service"))
    if not state.sequence:
        found.append(Violation("sequence", "is required"))
    for index, assignment in enumerate(state.assignments):
        found += (v.under(f"assignments[{index}]") for v in _assignment_problems(assignment))
    found += _outside("forwarding.capacity_gbps", state.forwarding.capacity_gbps, MAX_AMOUNT)
    for index, rule in enumerate(state.forwarding.rules):
        found += (v.under(f"forwarding.rules[{index}]") for v in _rule_problems(rule))
    refuse(found)
    return state


def _assignment_problems(assignment: Assignment) -> Iterator[Violation]:
    if problem := id_problem(assignment.service):
        yield Violation("service", problem)
    if assignment.vcpus == 0:
        yield Violation("vcpus", "should be above 0")
    yield from _outside("vcpus", assignment.vcpus, MAX_AMOUNT)
    yield from _outside("replicas", assignment.replicas, MAX_REPLICAS)
    yield from _outside("workload.port", assignment.workload.port, 65535)


def _rule_problems(rule: ForwardingRule) -> Iterator[Violation]:
    ids = {"request": rule.request, "node": rule.node}
    ids |= {f"path[{index}]": site for index, site in enumerate(rule.path)}
    for field, value in ids.items():
        if problem := id_problem(value):
            yield Violation(field, problem)
    if not rule.path:
        yield Violation("path", "should have at least 1 site")
    if rule.next_site and rule.next_site not in rule.path:
        yield Violation("next_site", "should be a site of the path")
    yield from _outside("share", rule.share, 1 + _SHARE_ROUNDING)
    yield from _outside("rate_gbps", rule.rate_gbps, MAX_AMOUNT)


def _outside(field: str, value: float, most: float) -> Iterator[Violation]:
    if not 0 <= value <= most:
        yield Violation(field, f"should be from 0 to {most:.5g}, got {value}")


def specs_of(state: DesiredState) -> dict[Key, Spec]:
    specs = {}
    for assignment in state.assignments:
        replicas, program = max(1, assignment.replicas), assignment.workload
        for key in (Key(assignment.service, replica) for replica in range(replicas)):
            vcpus = assignment.vcpus / replicas
            specs[key] = Spec(key, vcpus, program.image, program.command, program.port)
    return specs


class StateFile:
    def __init__(self, folder: Path, pool: str, node: str) -> None:
        self._path = folder / "desired.json"
        self._header = {"version": STATE_VERSION, "pool": pool, "node": node}

    def load(self) -> DesiredState | None:
        """The stored state. A damaged file is set aside; the controller sends the state again."""
        return read_stored(self._path, self._header, _from_document)

    def save(self, state: DesiredState) -> None:
        desired = json_format.MessageToDict(state, preserving_proto_field_name=True)
        write_atomically(self._path, json.dumps(self._header | {"desired": desired}).encode())


def _from_document(document: dict[str, Any]) -> DesiredState:
    state = DesiredState()
    try:
        json_format.ParseDict(document["desired"], state, ignore_unknown_fields=True)
    except json_format.ParseError as error:
        raise ValueError(str(error)) from None
    return decode(state.SerializeToString())
