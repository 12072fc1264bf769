"""`edgemarket get ledger` and `get bill`: tables for people, and entries as CSV or JSON."""

import csv
import sys
from collections.abc import Callable, Iterator
from typing import Annotated

import typer

from controlplane.cli.remote.connection import Remote, remote_command
from controlplane.cli.remote.get import ServiceArgument, app
from controlplane.cli.remote.invoices import FocusOption, show_invoice
from controlplane.cli.remote.money import amount
from controlplane.cli.remote.period import FromOption, MonthOption, ToOption, period
from controlplane.cli.remote.tables import enum_name
from controlplane.cli.terminal.output import Format, csv_text
from controlplane.mechanisms.interface import Table
from edgemarket.internal.schema import InputError
from edgemarket.v1 import marketplace_pb2, operator_pb2
from edgemarket.v1.ledger_pb2 import AccountKind, Ledger

CsvOption = Annotated[bool, typer.Option("--csv", help="Print each entry, as CSV.")]
AfterOption = Annotated[
    int, typer.Option(min=0, max=2**62, help="With --csv or JSON: entries of later epochs only.")
]


@remote_command(app)
def ledger(remote: Remote, as_csv: CsvOption = False, after_epoch: AfterOption = 0) -> None:
    """Charges to each service, and costs of each node."""

    def page(after: int) -> Ledger:
        request = operator_pb2.GetLedgerRequest(after_epoch=after)
        return remote.call(request, operator_pb2.GetLedgerResponse).ledger

    _show(remote, page, as_csv, after_epoch)


@remote_command(app)
def bill(
    remote: Remote,
    service: ServiceArgument,
    as_csv: CsvOption = False,
    after_epoch: AfterOption = 0,
    since: FromOption = None,
    until: ToOption = None,
    month: MonthOption = None,
    focus: FocusOption = False,
) -> None:
    """What one service has been charged for. With no period, CSV and JSON give ledger entries."""
    query = period(since, until, month)
    wants_invoice = focus or bool(query.ListFields())
    if wants_invoice and (as_csv or after_epoch):
        message = "is for ledger entries, and cannot be combined with a period or --focus"
        raise InputError.of("--csv" if as_csv else "--after-epoch", message)
    if wants_invoice or not (as_csv or remote.output is Format.JSON):
        show_invoice(remote, service, query, focus)
        return

    def page(after: int) -> Ledger:
        request = marketplace_pb2.GetBillRequest(id=service, after_epoch=after)
        return remote.call(request, marketplace_pb2.GetBillResponse).ledger

    _show(remote, page, as_csv, after_epoch)


def _pages(page: Callable[[int], Ledger], after: int) -> Iterator[Ledger]:
    yield (current := page(after))
    while current.next_after_epoch:
        yield (current := page(current.next_after_epoch))


def _show(remote: Remote, page: Callable[[int], Ledger], as_csv: bool, after: int) -> None:
    if as_csv:
        writer = csv.writer(sys.stdout)
        for index, current in enumerate(_pages(page, after)):
            if index == 0:
                writer.writerow(("epoch", "time", "kind", "account", "micros", "amount"))
            for entry in current.entries:
                kind, time = enum_name(AccountKind, entry.kind), entry.time.ToJsonString()
                account = csv_text(entry.account)
                writer.writerow(
                    (entry.epoch, time, kind, account, entry.micros, amount(entry.micros))
                )
    elif remote.output is Format.JSON:
        whole = Ledger()
        for current in _pages(page, after):
            whole.entries.extend(current.entries)
        whole.totals.extend(current.totals)
        remote.show(whole)
    else:
        totals = page(2**62).totals
        rows = [(enum_name(AccountKind, t.kind), t.account, amount(t.micros)) for t in totals]
        table = Table("Totals", ("kind", "account", "amount"), rows)
        remote.show(Ledger(), [table] if rows else [], "" if rows else "Nothing is charged yet.")
