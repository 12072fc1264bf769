"""The desired state that the agent holds: checked on arrival, and kept on disk across reboots."""

import json
import logging
import math
from pathlib import Path

from google.protobuf import json_format
from google.protobuf.message import DecodeError

from edgeagent.drivers.interface import Key, Spec
from edgemarket.internal.files import write_atomically
from edgemarket.internal.schema import InputError, Violation, duplicates, id_problem, refuse
from edgemarket.v1.agent_pb2 import DesiredState

log = logging.getLogger(__name__)

STATE_VERSION = 1
MAX_REPLICAS = 1000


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
        field = f"assignments[{index}]"
        if problem := id_problem(assignment.service):
            found.append(Violation(f"{field}.service", problem))
        if not (math.isfinite(assignment.vcpus) and assignment.vcpus > 0):
            found.append(Violation(f"{field}.vcpus", f"should be above 0, got {assignment.vcpus}"))
        if assignment.replicas > MAX_REPLICAS:
            found.append(Violation(f"{field}.replicas", f"should be at most {MAX_REPLICAS}"))
        if assignment.workload.port > 65535:
            found.append(Violation(f"{field}.workload.port", "should be at most 65535"))
    refuse(found)
    return state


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
        try:
            stored = json.loads(self._path.read_bytes())
            header = {name: stored[name] for name in self._header}
            if header == self._header:
                state = DesiredState()
                json_format.ParseDict(stored["desired"], state, ignore_unknown_fields=True)
                return decode(state.SerializeToString())
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, json_format.ParseError) as error:
            kept = self._path.replace(self._path.with_suffix(".damaged"))
            log.error("the state file is damaged", extra={"error": repr(error), "kept": str(kept)})
            return None
        name = next(name for name in header if header[name] != self._header[name])
        message = f"is {header[name]!r}, and this agent needs {self._header[name]!r}"
        raise InputError.of(name, message, str(self._path))

    def save(self, state: DesiredState) -> None:
        desired = json_format.MessageToDict(state, preserving_proto_field_name=True)
        write_atomically(self._path, json.dumps(self._header | {"desired": desired}).encode())
