"""Adding up micro-units in SQL. A sum stops at the column's limit, where an overflow would fail."""

from typing import Any

import sqlalchemy as sa

MAX_MICROS = 2**63 - 1


def added(stored: sa.ColumnElement[int], more: sa.ColumnElement[int]) -> sa.ColumnElement[int]:
    fits = stored <= sa.literal(MAX_MICROS, sa.BigInteger) - more
    return sa.case((fits, stored + more), else_=MAX_MICROS)


def split_sum(micros: sa.ColumnElement[int]) -> tuple[sa.Label[int], sa.Label[int]]:
    """The sums of the high and the low halves, for `joined`. SQLite's own sum can overflow."""
    high = micros.bitwise_rshift(sa.literal_column("32"))
    low = micros.bitwise_and(sa.literal_column(str(2**32 - 1)))
    return sa.func.sum(high).label("high"), sa.func.sum(low).label("low")


def joined(row: Any) -> int:
    return min((int(row.high) << 32) + int(row.low), MAX_MICROS)
