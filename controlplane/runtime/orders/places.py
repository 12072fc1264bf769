"""Who holds a place in a pool that admits for profit, and the way back from each unjudged change.

A change to an order is stored at once, together with what it replaced. The next epoch judges it. If
the change would cost its owner the place, what it replaced is put back. Otherwise that is dropped.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controlplane.store.entries import Document, Documents, Key

PLACE = "place"
UNDO = "undo"
ONE_WAY: Key = ("one_way", "")
"""Stands for changes that are never taken back, such as users who have left."""


@dataclass(frozen=True)
class Place:
    """Times are in seconds since 1970."""

    held: bool = True
    notice: str = ""
    review_at: float | None = None
    """When its notice ends, and it is judged like a new order."""
    refused_update: str = ""
    waits_until: float | None = None
    """For an order with a priority: when the notice of those whom it displaces ends."""


@dataclass(frozen=True, eq=False)
class Undo:
    """Each change makes a new one, so `is` tells whether there has been a change since."""

    document: Document | None


@dataclass
class Places:
    by_owner: dict[str, Place] = field(default_factory=dict)
    unjudged: dict[str, dict[Key, Undo]] = field(default_factory=dict)
    """By owner, then by the entry that was changed."""

    def copy(self) -> "Places":
        return Places(dict(self.by_owner), {o: dict(undo) for o, undo in self.unjudged.items()})

    def holds(self, owner: str) -> bool:
        return owner in self.by_owner and self.by_owner[owner].held

    def apply(self, kind: str, key: str, document: Document | None) -> None:
        if kind == PLACE:
            self.by_owner.pop(key, None)
            if document is not None:
                self.by_owner[key] = Place(**document)
            return
        owner, changed_kind, changed_key = key.split("/", 2)
        undo = self.unjudged.setdefault(owner, {})
        undo.pop((changed_kind, changed_key), None)
        if document is not None:
            undo[changed_kind, changed_key] = Undo(document["before"])
        if not undo:
            del self.unjudged[owner]

    def remember(self, owner: str, replaced: Mapping[Key, Document | None]) -> Documents:
        """The entries to store with a change. After several changes, the oldest value counts."""
        known = self.unjudged.get(owner, {})
        return {
            undo_key(owner, key): {"before": known[key].document if key in known else document}
            for key, document in replaced.items()
        }

    def forget(self, owner: str) -> Documents:
        """The entries to delete when an order is withdrawn."""
        keys = [undo_key(owner, key) for key in self.unjudged.get(owner, ())]
        return dict.fromkeys([(PLACE, owner), *keys])


def undo_key(owner: str, key: Key) -> Key:
    """No id or kind holds a slash."""
    return UNDO, "/".join((owner, *key))
