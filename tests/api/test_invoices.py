"""A page of invoice lines fits in a message, however long the ids are."""

from controlplane.api import invoices as api
from controlplane.store import ledger
from controlplane.store.database import opened
from controlplane.store.ledger import Charge
from edgemarket.v1.ledger_pb2 import InvoiceQuery
from tests.store.records import item


def test_long_ids_make_shorter_pages(tmp_path):
    charges = {item("節" * 128, f"{n:点>128}"): Charge(1, 1) for n in range(6000)}
    with opened(str(tmp_path / "edgemarket.db")) as engine, engine.begin() as connection:
        ledger.post(connection, "p", 1, 1e9, charges)
        first = api._page(connection, "p", api._query("", InvoiceQuery()))
        rest = InvoiceQuery(page_token=first.next_page_token)
        second = api._page(connection, "p", api._query("", rest))
    assert max(first.ByteSize(), second.ByteSize()) < 4 * 2**20
    assert len({line.node for line in (*first.lines, *second.lines)}) == len(charges)
