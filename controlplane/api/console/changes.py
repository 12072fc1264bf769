"""What one plan changed of the plan before it, most important first."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import groupby, islice
from typing import Any, NamedTuple

from controlplane.mechanisms.outcome import Outcome

MOST_OF_A_KIND = 500
_NOTICEABLE = 1e-3
"""A price or holding that moves by a smaller share than this has not changed."""
_ORDER = (
    *("refused", "node_left", "node_joined", "admitted", "withdrawn", "node_off", "node_on"),
    *("pool_price", "price", "capacity", "started", "stopped", "spot_price", "resized"),
)


class Change(NamedTuple):
    kind: str
    """One of _ORDER. static/changes.js has the words for each."""
    node: str | None = None
    service: str | None = None
    before: float | None = None
    after: float | None = None
    name: str = ""


def changes_view(before: Outcome, after: Outcome) -> dict[str, Any]:
    found = [*_of_nodes(before, after), *_of_services(before, after), *_of_holdings(before, after)]
    for name, price in after.pool_prices.items():
        if _moved(old := before.pool_prices.get(name), price):
            found.append(Change("pool_price", None, None, old, price, name))
    found.sort(key=lambda c: (_ORDER.index(c.kind), -abs((c.after or 0) - (c.before or 0))))
    kinds = groupby(found, key=lambda change: change.kind)
    return {
        "items": [change._asdict() for _, same in kinds for change in islice(same, MOST_OF_A_KIND)],
        "counts": Counter(change.kind for change in found),
    }


def _of_nodes(before: Outcome, after: Outcome) -> Iterator[Change]:
    yield from (Change("node_left", name) for name in before.nodes if name not in after.nodes)
    for name, new in after.nodes.items():
        old = before.nodes.get(name)
        if old is None:
            yield Change("node_joined", name)
        elif old.active != new.active:
            yield Change("node_on" if new.active else "node_off", name)
        else:
            for kind, values in (
                ("price", (old.price, new.price)),
                ("spot_price", (old.spot_price, new.spot_price)),
                ("capacity", (old.capacity, new.capacity)),
            ):
                if _moved(*values):
                    yield Change(kind, name, None, *values)


def _of_services(before: Outcome, after: Outcome) -> Iterator[Change]:
    for name in before.services:
        if name not in after.services:
            yield Change("withdrawn", service=name)
    for name, new in after.services.items():
        if name not in before.services or before.services[name].admitted != new.admitted:
            yield Change("admitted" if new.admitted else "refused", service=name)


def _of_holdings(before: Outcome, after: Outcome) -> Iterator[Change]:
    for service, node in sorted(before.placements - after.placements):
        yield Change("stopped", node, service)
    for service, node in sorted(after.placements):
        if (service, node) not in before.placements:
            yield Change("started", node, service)
        elif _moved(*(held := [side.tenants[node][service].vcpus for side in (before, after)])):
            yield Change("resized", node, service, held[0], held[1])


def _moved(before: float | None, after: float | None) -> bool:
    if before is None or after is None:
        return before is not after
    return not math.isclose(before, after, rel_tol=_NOTICEABLE, abs_tol=1e-9)
