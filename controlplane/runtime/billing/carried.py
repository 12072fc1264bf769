"""Charges that a controller stops with, stored for the first epoch of the next one.

An epoch that only recorded them would take a number that was promised to a change.
"""

from collections.abc import Mapping

from controlplane.store.entries import Document, Key
from controlplane.store.ledger import Account, Charge, Item

KEY: Key = ("carried_charges", "")


def to_document(charges: Mapping[Item, Charge]) -> Document:
    return {"charges": list(charges.items())}


def from_document(document: Document) -> dict[Item, Charge]:
    return {
        Item(Account(*account), *rest): Charge(*charge)
        for (account, *rest), charge in document["charges"]
    }
