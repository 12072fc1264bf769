"""Create the tables."""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Integer, LargeBinary, Text

revision = "0001"
down_revision = None


def _table(name: str, /, key: dict[str, Any], **required: Any) -> None:
    op.create_table(
        name,
        *(Column(n, kind, primary_key=True, autoincrement=False) for n, kind in key.items()),
        *(Column(n, kind, nullable=False) for n, kind in required.items()),
        sqlite_with_rowid=name != "ledger",
    )


def upgrade() -> None:
    _table("leader", {"term": BigInteger}, address=Text, expires=Double)
    op.execute("INSERT INTO leader (term, address, expires) VALUES (0, '', 0)")
    _table("pools", {"name": Text}, mechanism=Text)
    _table("entries", {"pool": Text, "kind": Text, "key": Text}, position=BigInteger, body=Text)
    _table("nodes", {"pool": Text, "id": Text}, known=Text, desired=LargeBinary)
    _table(
        "epochs",
        {"pool": Text, "number": BigInteger},
        time=Double,
        planned_in=BigInteger,
        revenue=Double,
        cost=Double,
        moves=Integer,
        admitted=Integer,
        refused=Integer,
    )
    _table(
        "plans",
        {"pool": Text, "epoch": BigInteger},
        solver=Text,
        scenario=LargeBinary,
        plan=LargeBinary,
    )
    _table(
        "ledger",
        {"pool": Text, "epoch": BigInteger, "kind": Text, "account": Text},
        micros=BigInteger,
    )
    _table("totals", {"pool": Text, "kind": Text, "account": Text}, micros=BigInteger)
    _table("calls", {"key": Text}, digest=Text, time=Double)
    op.create_index("ix_calls_time", "calls", ["time"])
    _table(
        "audit",
        {"number": BigInteger},
        time=Double,
        caller=Text,
        action=Text,
        pool=Text,
        target=Text,
        detail=Text,
    )
    op.create_index("ix_audit_time", "audit", ["time"])
    _table(
        "tokens", {"name": Text}, digest=Text, role=Text, pool=Text, services=Text, created=Double
    )
    op.add_column("tokens", Column("revoked", Double))
