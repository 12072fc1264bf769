"""Charges and costs in integer micro-units: entries by epoch, and totals that outlive them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from controlplane.store.database import upsert
from controlplane.store.schema import epochs, ledger, totals

SERVICE = "service"
NODE = "node"
PAGE_ENTRIES = 10_000
MAX_MICROS = 2**63 - 1


class Account(NamedTuple):
    kind: str
    name: str


class Item(NamedTuple):
    """What an amount is for. A node's costs have only the account."""

    account: Account
    node: str = ""
    """Empty for a charge that belongs to no node."""
    tier: str = ""
    """`posted`, `spot`, `handover`, or a mechanism's own, such as `route` or `fee`."""
    unit: str = ""
    """Such as `vCPU`."""
    price: float | None = None
    """Of a unit for an hour, where it is posted. Others change with each epoch, and have none."""


class Charge(NamedTuple):
    micros: int
    quantity: float
    """In unit-hours."""


class Entry(NamedTuple):
    epoch: int
    time: float
    account: Account
    micros: int


@dataclass(frozen=True)
class Page:
    totals: Mapping[Account, int]
    entries: list[Entry]
    next_after_epoch: int


def post(connection: sa.Connection, pool: str, epoch: int, charges: Mapping[Item, Charge]) -> None:
    micros: Counter[Account] = Counter()
    for item, charge in charges.items():
        micros[item.account] += charge.micros
    rows = [
        {"pool": pool, "kind": account.kind, "account": account.name, "micros": amount}
        for account, amount in micros.items()
        if amount
    ]
    if rows:
        connection.execute(ledger.insert(), [row | {"epoch": epoch} for row in rows])

    def add(new: sa.ColumnCollection[str, sa.Column[int]]) -> dict[str, object]:
        # A total stops at the column's limit. An overflow would fail every later epoch.
        fits = totals.c.micros <= sa.literal(MAX_MICROS, sa.BigInteger) - new.micros
        return {"micros": sa.case((fits, totals.c.micros + new.micros), else_=MAX_MICROS)}

    upsert(connection, totals, rows, add)


def read(connection: sa.Connection, pool: str, kind: str, name: str, after_epoch: int) -> Page:
    """An empty `kind` or `name` matches any."""

    def matching(table: sa.Table) -> list[sa.ColumnElement[bool]]:
        wanted = {"pool": pool, "kind": kind, "account": name}
        return [table.c[column] == value for column, value in wanted.items() if value]

    later = [*matching(ledger), ledger.c.epoch > after_epoch]
    if name:  # With the whole key spelled out, it takes one look-up an epoch and no scan.
        own = epochs.alias()
        kept = sa.select(own.c.number).where(own.c.pool == pool, own.c.number > after_epoch)
        later[-1:] = [ledger.c.epoch.in_(kept), ledger.c.kind.in_((SERVICE, NODE))]
    page_end = sa.select(ledger.c.epoch).where(*later).order_by(ledger.c.epoch)
    last = connection.scalar(page_end.offset(PAGE_ENTRIES - 1).limit(1)) or 0
    query = (
        sa.select(ledger, epochs.c.time)
        .join(epochs, (epochs.c.pool == ledger.c.pool) & (epochs.c.number == ledger.c.epoch))
        .where(*later, ledger.c.epoch <= last if last else sa.true())
    )
    sums = connection.execute(totals.select().where(*matching(totals)))
    # Sorted here, since each database has its own idea of the order of text.
    return Page(
        dict(sorted((Account(row.kind, row.account), row.micros) for row in sums)),
        sorted(
            Entry(row.epoch, row.time, Account(row.kind, row.account), row.micros)
            for row in connection.execute(query)
        ),
        next_after_epoch=last,
    )


def charged_since(connection: sa.Connection, pool: str, time: float) -> dict[str, int]:
    """By service, the entries of epochs committed from a whole hour of the last 31 days on."""
    query = (
        sa.select(ledger.c.account, ledger.c.micros)
        .join(epochs, (epochs.c.pool == ledger.c.pool) & (epochs.c.number == ledger.c.epoch))
        .where(ledger.c.pool == pool, ledger.c.kind == SERVICE, epochs.c.time >= time)
    )
    charged: Counter[str] = Counter()
    for account, micros in connection.execute(query):
        charged[account] += micros
    return charged
