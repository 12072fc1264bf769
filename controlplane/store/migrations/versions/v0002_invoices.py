"""Add invoice lines, the ledger's hours, a pool's currency, and the limits on service tokens.

The ledger and its totals stay as they are, and the controller rolls old entries up as it runs. Only
the services' entries are read, to give each hour of them a `migrated` line. What a total holds
beyond its entries had expired, and becomes an `earlier` line.
"""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Column, Double, LargeBinary, PrimaryKeyConstraint, Text

revision = "0002"
down_revision = "0001"

# The sum of `micros`, stopping at the column's limit as totals do. It adds the halves apart.
_HIGH = "(sum(micros >> 32) + (CAST(sum(micros & 4294967295) AS BIGINT) >> 32))"
_SUM = f"""CASE WHEN {_HIGH} > 2147483647 THEN 9223372036854775807
    ELSE {_HIGH} * 4294967296 + (CAST(sum(micros & 4294967295) AS BIGINT) & 4294967295) END"""
_INSERT_LINES = """INSERT INTO invoice_lines
    (pool, service, since, node, tier, unit, price, until, micros, quantity)"""


def _compact_table(name: str, /, key: dict[str, Any], **required: Any) -> None:
    columns = [Column(n, kind, nullable=False) for n, kind in (key | required).items()]
    op.create_table(name, *columns, PrimaryKeyConstraint(*key), sqlite_with_rowid=False)


def upgrade() -> None:
    op.add_column("pools", Column("currency", Text))
    op.add_column("calls", Column("tenant", Text))
    op.add_column("calls", Column("number", BigInteger))
    op.create_index("ix_calls_tenant", "calls", ["tenant", "number"])
    op.create_table(
        "allowances",
        Column("tenant", Text, primary_key=True),
        Column("hour", BigInteger, nullable=False),
        Column("changes", BigInteger, nullable=False),
        Column("entry", BigInteger),
    )
    account = {"pool": Text, "epoch": BigInteger, "kind": Text, "account": Text}
    _compact_table("ledger_hours", account, micros=BigInteger, parts=LargeBinary)
    _compact_table(
        "spending", {"pool": Text, "hour": BigInteger, "service": Text}, micros=BigInteger
    )
    item = {"node": Text, "tier": Text, "unit": Text, "price": Double}
    _compact_table(
        "invoice_lines",
        {"pool": Text, "service": Text, "since": BigInteger, **item},
        until=BigInteger,
        micros=BigInteger,
        quantity=Double,
    )
    _write_lines()


def _write_lines() -> None:
    seconds = "floor(time)" if op.get_bind().dialect.name == "postgresql" else "time"
    hour = f"CAST({seconds} AS BIGINT) / 3600 * 3600"
    # CROSS JOIN makes SQLite start from the epochs, so that it never reads the nodes' entries.
    op.execute(f"""
        INSERT INTO spending (pool, hour, service, micros)
        SELECT epochs.pool, {hour}, account, {_SUM} FROM epochs CROSS JOIN ledger
        WHERE ledger.pool = epochs.pool AND epoch = number AND kind = 'service'
        GROUP BY 1, 2, 3""")
    op.execute(f"""{_INSERT_LINES}
        SELECT pool, service, hour, '', 'migrated', '', -1, hour + 3600, micros, 0 FROM spending
        ORDER BY pool, service, hour""")
    op.execute(f"""{_INSERT_LINES}
        SELECT totals.pool, account, 0, '', 'earlier', '', -1, coalesce(oldest.hour, 0) + 3600,
            totals.micros - coalesce(kept.micros, 0), 0
        FROM totals
        LEFT JOIN (SELECT pool, service, {_SUM} AS micros FROM spending GROUP BY 1, 2) AS kept
            ON kept.pool = totals.pool AND service = account
        LEFT JOIN (SELECT pool, min({hour}) AS hour FROM epochs GROUP BY 1) AS oldest
            ON oldest.pool = totals.pool
        WHERE kind = 'service' AND totals.micros > coalesce(kept.micros, 0)""")
