"""Rolls old ledger entries up into one row for each account and hour.

A reader may come back with any epoch as its `after_epoch`, and must then get exactly what came
later. So a row keeps its entries' amounts beside their sum, packed into a byte or two each.
"""

import bisect
import itertools
import operator
import struct
import zlib
from collections import defaultdict

import sqlalchemy as sa

from controlplane.store.amounts import MAX_MICROS
from controlplane.store.invoices import hour_of
from controlplane.store.schema import epochs, ledger, ledger_hours

ENTRIES_AT_ONCE = 5000
"""Every other write waits while they are rolled up."""
EPOCHS_PER_ROW = 3600
"""An hour of more epochs than this takes several rows."""
_WIDTH = 8


def last_rolled(connection: sa.Connection, pool: str) -> int:
    """The last epoch of the newest hour that is rolled up, wholly or in part."""
    newest = sa.select(sa.func.max(ledger_hours.c.epoch)).where(ledger_hours.c.pool == pool)
    return connection.scalar(newest) or 0


def step(connection: sa.Connection, pool: str, before: float) -> bool:
    """Roll up some accounts of the oldest hour, if it ended by `before`. Returns whether it did."""
    numbers = _oldest_hour(connection, pool, before)
    if not numbers:
        return False
    entry, last = ledger.c, numbers[-1]
    waiting = sa.select(entry.kind, entry.account).filter_by(pool=pool, epoch=numbers[0])
    waiting = waiting.order_by("kind", "account").limit(max(1, ENTRIES_AT_ONCE // len(numbers)))
    accounts = connection.execute(waiting).all()
    kind = accounts[0].kind
    taken = ledger.delete().where(
        entry.pool == pool,
        entry.epoch.in_(numbers),
        entry.kind == kind,
        entry.account.in_([row.account for row in accounts if row.kind == kind]),
    )
    amounts: dict[str, dict[int, int]] = defaultdict(dict)
    deleted = connection.execute(taken.returning(entry.account, entry.epoch, entry.micros))
    for account, epoch, micros in deleted.all():
        amounts[account][epoch] = micros
    key = {"pool": pool, "epoch": last, "kind": kind}
    rows = [
        {
            "account": account,
            "micros": min(sum(own.values()), MAX_MICROS),
            "parts": _pack(last, own),
        }
        for account, own in amounts.items()
    ]
    connection.execute(ledger_hours.insert(), [key | row for row in rows])
    return True


def _oldest_hour(connection: sa.Connection, pool: str, before: float) -> list[int]:
    """The epochs from the oldest entry to the end of its hour, or none if that is too recent."""
    first = connection.scalar(sa.select(sa.func.min(ledger.c.epoch)).where(ledger.c.pool == pool))
    if first is None:
        return []
    later = sa.select(epochs.c.number, epochs.c.time).filter_by(pool=pool)
    later = later.where(epochs.c.number >= first).order_by("number").limit(EPOCHS_PER_ROW)
    rows = connection.execute(later).all()
    if first <= (begun := last_rolled(connection, pool)):
        return [row.number for row in rows if row.number <= begun]
    hour, same = next(itertools.groupby(rows, lambda row: hour_of(row.time)))
    numbers = [row.number for row in same]
    # One epoch with a clock far ahead must not hold up all that follow it.
    is_over = min([hour, *(hour_of(row.time) for row in rows)]) < hour_of(before)
    return numbers if is_over else []


def _pack(last: int, amounts: dict[int, int]) -> bytes:
    """The steps back from each epoch to the one before, and then the amounts.

    All first bytes come first, then all second bytes, and so on, which leaves long runs of zeros.
    """
    numbers = sorted(amounts, reverse=True)
    values = [*map(operator.sub, [last, *numbers], numbers), *map(amounts.get, numbers)]
    plain = struct.pack(f"<{len(values)}q", *values)
    return zlib.compress(b"".join(plain[byte::_WIDTH] for byte in range(_WIDTH)), wbits=-15)


def amount_after(last: int, parts: bytes, after_epoch: int) -> int:
    """What the row under the epoch `last` holds of epochs later than `after_epoch`."""
    planes = zlib.decompress(parts, wbits=-15)
    plain, count = bytearray(len(planes)), len(planes) // _WIDTH
    for byte in range(_WIDTH):
        plain[byte::_WIDTH] = planes[byte * count : (byte + 1) * count]
    values: tuple[int, ...] = struct.unpack(f"<{count}q", plain)
    ages = list(itertools.accumulate(values[: count // 2]))
    return min(
        sum(values[count // 2 :][: bisect.bisect_left(ages, last - after_epoch)]), MAX_MICROS
    )
