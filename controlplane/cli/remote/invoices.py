"""`edgemarket get invoices`, and the invoice that `get bill` prints."""

import sys
from collections import Counter
from collections.abc import Iterator
from typing import Annotated

import typer

from controlplane.cli.remote.connection import Remote, remote_command
from controlplane.cli.remote.focus import print_focus
from controlplane.cli.remote.get import app
from controlplane.cli.remote.money import amount
from controlplane.cli.remote.period import FromOption, MonthOption, ToOption, period
from controlplane.cli.terminal.output import Format
from controlplane.mechanisms.interface import Table
from edgemarket.internal.schema import InputError
from edgemarket.v1.ledger_pb2 import Invoice, InvoiceQuery
from edgemarket.v1.marketplace_pb2 import GetInvoiceRequest, GetInvoiceResponse
from edgemarket.v1.operator_pb2 import ListInvoicesRequest, ListInvoicesResponse

FocusOption = Annotated[bool, typer.Option("--focus", help="Print each day's lines as FOCUS CSV.")]


@remote_command(app)
def invoices(
    remote: Remote,
    since: FromOption = None,
    until: ToOption = None,
    month: MonthOption = None,
    focus: FocusOption = False,
) -> None:
    """What each of a pool's services has been charged for, line by line."""
    show_invoice(remote, None, period(since, until, month), focus)


def show_invoice(remote: Remote, service: str | None, query: InvoiceQuery, focus: bool) -> None:
    """Of one service, or with None of them all."""
    if focus:
        if remote.output is Format.JSON:
            raise InputError.of("--focus", "cannot be combined with --output json")
        query.daily = True
        print_focus(_pages(remote, service, query))
        return
    whole = Invoice()
    for page in _pages(remote, service, query):
        whole.MergeFrom(page)
    whole.ClearField("next_page_token")
    if whole.lines:
        remote.show(whole, _tables(whole))
    else:
        remote.show(whole, text=f"Nothing is charged {'then' if query.ListFields() else 'yet'}.")


def _pages(remote: Remote, service: str | None, first: InvoiceQuery) -> Iterator[Invoice]:
    query = InvoiceQuery()
    query.CopyFrom(first)
    while True:
        if service is None:
            page = remote.call(ListInvoicesRequest(query=query), ListInvoicesResponse).invoice
        else:
            request = GetInvoiceRequest(id=service, query=query)
            page = remote.call(request, GetInvoiceResponse).invoice
        if page.HasField("expired_before"):
            time = page.expired_before.ToJsonString()
            print(
                f"Some amounts from before {time} have expired, and are left out.", file=sys.stderr
            )
        yield page
        if not page.next_page_token:
            return
        query.page_token = page.next_page_token


def _tables(invoice: Invoice) -> list[Table]:
    totals: Counter[str] = Counter()
    rows = []
    for line in invoice.lines:
        totals[line.service] += line.micros
        item = (line.service, line.node or None, line.tier or None)
        usage = (line.quantity, f"{line.unit}-hours") if line.unit else (None, None)
        price = line.unit_price if line.HasField("unit_price") else None
        rows.append((*item, *usage, price, amount(line.micros), invoice.currency))
    sums = [(service, amount(micros), invoice.currency) for service, micros in totals.items()]
    columns = ("service", "node", "tier", "quantity", "unit", "unit price", "amount", "currency")
    tables = [Table("Lines", columns, rows), Table("Total", ("service", *columns[-2:]), sums)]
    if len(totals) > 1:
        tables.append(Table("Pool", columns[-2:], [(amount(totals.total()), invoice.currency)]))
    return tables
