"""The record of calls that changed something: for the audit log, and to make retries harmless."""

import hashlib
import time
from dataclasses import dataclass

import sqlalchemy as sa

from controlplane.store.schema import audit, calls
from edgemarket.internal.schema import InputError

ANONYMOUS = "anonymous"
DIRECT = "(database)"
"""The callers that are not tokens: anyone under `auth: none`, and a command on the database."""
REMEMBERED_S = 24 * 3600
_AUDIT_LOCK = 0x61756474


@dataclass(frozen=True)
class Call:
    caller: str
    action: str
    request_id: str = ""
    digest: str = ""
    """Of the request, to notice a `request_id` that is used again for something else."""

    @property
    def key(self) -> str:
        return hashlib.sha256(f"{self.caller}\0{self.request_id}".encode()).hexdigest()


@dataclass(frozen=True)
class AuditEntry:
    number: int
    time: float
    caller: str
    action: str
    pool: str
    target: str
    detail: str


def already_done(connection: sa.Connection, call: Call) -> bool:
    digest = connection.scalar(sa.select(calls.c.digest).where(calls.c.key == call.key))
    if digest not in (None, call.digest):
        raise InputError.of("request_id", "was already used for a different request")
    return digest is not None


def record(connection: sa.Connection, call: Call, pool: str, target: str, detail: str) -> None:
    now = time.time()
    if call.request_id:
        connection.execute(calls.insert().values(key=call.key, digest=call.digest, time=now))
    if connection.dialect.name == "postgresql":  # A command may write beside the leader.
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_AUDIT_LOCK)))
    number = (connection.scalar(sa.select(sa.func.max(audit.c.number))) or 0) + 1
    entry = AuditEntry(number, now, call.caller, call.action, pool, target, detail)
    connection.execute(audit.insert().values(vars(entry)))


def read_audit(connection: sa.Connection, before: int, limit: int) -> list[AuditEntry]:
    query = audit.select().order_by(audit.c.number.desc()).limit(limit)
    if before:
        query = query.where(audit.c.number < before)
    return [AuditEntry(**row) for row in connection.execute(query).mappings()]


def prune(connection: sa.Connection, audit_before: float) -> None:
    connection.execute(calls.delete().where(calls.c.time < time.time() - REMEMBERED_S))
    newest = sa.select(sa.func.max(audit.c.number)).scalar_subquery()  # It keeps numbers rising.
    connection.execute(audit.delete().where(audit.c.time < audit_before, audit.c.number < newest))
