"""The leader's lease: one row, timed by the database's clock so no two clocks need agree."""

from dataclasses import dataclass

import sqlalchemy as sa

from controlplane.store.schema import leader

_NOW = sa.extract("epoch", sa.func.clock_timestamp())


@dataclass(frozen=True)
class Claim:
    term: int | None
    """The new term, if the claim succeeded."""
    leader: str


def claim(connection: sa.Connection, address: str, lease_s: float) -> Claim:
    """Take the lease if it has run out. A SQLite file has one controller, which always may."""
    taking = leader.update().values(term=leader.c.term + 1, address=address)
    if connection.dialect.name == "postgresql":
        taking = taking.where(leader.c.expires < _NOW).values(expires=_NOW + lease_s)
    taken = connection.execute(taking).rowcount == 1
    term, holder = connection.execute(sa.select(leader.c.term, leader.c.address)).one()
    return Claim(term if taken else None, holder)


def renew(connection: sa.Connection, term: int, lease_s: float) -> bool:
    """Extend the lease, unless another controller has it. Renewing for 0 s gives it up."""
    renewal = leader.update().where(leader.c.term == term).values(expires=_NOW + lease_s)
    return connection.execute(renewal).rowcount == 1
