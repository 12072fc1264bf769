"""What a container's name and labels say of it, which is all that adopting it needs."""

import json
from typing import Any

from edgeagent.drivers import replicas
from edgeagent.drivers.claims import Claim
from edgeagent.drivers.interface import Key
from edgeagent.workload import Workload
from edgemarket.internal.schema import Model

OWNER_LABEL = "edgemarket.owner"
RECORD_LABEL = "edgemarket.replica"
RECORD_VERSION = 1


class Record(Model):
    version: int = RECORD_VERSION
    service: str
    replica: int
    workload: Workload
    host: str
    port: int
    published: bool
    # Release 0.1.0 wrote none of the following.
    run_id: str = ""
    ip: str = ""
    claim: str = ""
    setup: str = ""
    gpus: tuple[str, ...] = ()
    began_with_memory_limit: bool = False

    @property
    def key(self) -> Key:
        return Key(self.service, self.replica)

    def name(self, claim: Claim) -> str:
        name = replicas.safe_name(claim.pool, claim.node, self.key)
        return "-".join(filter(None, ("edgemarket", name, self.run_id)))

    def labels(self, claim: Claim) -> dict[str, str]:
        return {OWNER_LABEL: _owner(claim), RECORD_LABEL: json.dumps(self.document())}


def selector(claim: Claim) -> str:
    return f"{OWNER_LABEL}={_owner(claim)}"


def record_of(entry: dict[str, Any], claim: Claim) -> Record | None:
    """The record of a listed container, if an agent with the claim's pool and id made it."""
    try:
        record = Record.model_validate_json(entry["Labels"][RECORD_LABEL])
        # Containers inherit the labels of their image, so labels alone prove nothing.
        is_named = f"/{record.name(claim)}" in entry["Names"]
    except (ValueError, KeyError, TypeError):
        return None
    return record if is_named and record.version == RECORD_VERSION else None


def _owner(claim: Claim) -> str:
    return replicas.digest(claim.pool, claim.node)
