"""The leader's lease: one row, timed by the database's clock so no two clocks need agree.

Each write holds a weak lock on that row. It lets the lease be renewed, and keeps a takeover from
happening in the middle of the write. Claims and renewals run outside any transaction, so that a
controller that is paused between two statements holds no lock of theirs.
"""

from dataclasses import dataclass

import sqlalchemy as sa

from controlplane.store.errors import DeposedError
from controlplane.store.schema import leader

_NOW = sa.extract("epoch", sa.func.clock_timestamp())
_WRITER = "edgemarket term "
"""With the term, what PostgreSQL shows as the application of a leader's open transaction."""
_EVICT = sa.text(
    """
    SELECT pg_terminate_backend(session.pid)
    FROM leader, pg_stat_activity AS session JOIN pg_locks AS held USING (pid)
    WHERE leader.expires < extract(epoch FROM clock_timestamp())
      AND session.application_name = :writer || leader.term
      AND session.datname = current_database() AND held.relation = 'leader'::regclass
    """
).bindparams(writer=_WRITER)


@dataclass(frozen=True)
class Claim:
    term: int | None
    """The new term, if the claim succeeded."""
    leader: str
    """The address of the controller whose lease has not run out, if there is one."""


def claim(connection: sa.Connection, address: str, lease_s: float) -> Claim:
    """Take the lease if it has run out. A SQLite file has one controller, which always may."""
    taking = leader.update().values(term=leader.c.term + 1, address=address)
    if connection.dialect.name != "postgresql":
        connection.execute(taking)
        return Claim(connection.execute(sa.select(leader.c.term)).scalar_one(), address)
    # No timeout ends a transaction whose client was paused in the middle of a batch of rows.
    connection.execute(_EVICT)
    free = sa.select(leader.c.term).where(leader.c.expires < _NOW).with_for_update(skip_locked=True)
    taking = taking.where(leader.c.term.in_(free)).values(expires=_NOW + lease_s)
    term = connection.scalar(taking.returning(leader.c.term))
    holder = connection.scalar(sa.select(leader.c.address).where(leader.c.expires >= _NOW))
    return Claim(term, holder or "")


def renew(connection: sa.Connection, term: int, lease_s: float) -> bool:
    """Extend the lease, unless another controller has it. Renewing for 0 s gives it up."""
    renewal = leader.update().where(leader.c.term == term).values(expires=_NOW + lease_s)
    return connection.execute(renewal).rowcount == 1


def fence(connection: sa.Connection, term: int | None) -> None:
    """Raises DeposedError unless `term` is the present one. If it is, it lasts the transaction."""
    current = sa.select(leader.c.term).with_for_update(read=True, key_share=True)
    if connection.dialect.name == "postgresql":
        label = sa.func.set_config("application_name", f"{_WRITER}{term}", True)
        current = current.add_columns(label)
    if connection.scalar(current) != term:
        raise DeposedError("another controller has taken over")
