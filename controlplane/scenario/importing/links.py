"""Reads an edge list into two-way links."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from controlplane.scenario.importing.fields import header_key
from controlplane.scenario.importing.reading import Reading, count
from controlplane.scenario.importing.records import Table
from controlplane.scenario.importing.sheets import Sheet

Link = dict[str, Any]

_SLOWER: dict[str, Callable[[float, float], float]] = {
    "delay_ms": max,
    "bandwidth_gbps": min,
    "cost": max,
    "length_km": max,
}


def read_links(sheet: Sheet, reading: Reading, weight: str, directed: bool = True) -> list[Link]:
    """A third column without a header, or one called weight, is taken for the field `weight`."""
    table = Table(sheet, "links", reading)
    if not table.header.cells:
        for index, field in enumerate(("a", "b", weight)):
            table.guess(field, index)
    for index, title in table.spare().items():
        if header_key(title) in ("weight", "value"):
            table.guess(weight, index)
    table.require("a", "b")
    links = []
    for record in table.records():
        if not {"a", "b"} <= record.values.keys():
            raise record.error("a link needs a site at each end")
        links.append(record.values)
    if loops := sum(link["a"] == link["b"] for link in links):
        reading.note(f"{sheet.source}: left out {count(loops, 'link')} from a site to itself")
    links = [link for link in links if link["a"] != link["b"]]
    return _paired(links, sheet.source, reading) if directed else links


def _paired(links: list[Link], source: str, reading: Reading) -> list[Link]:
    """A link and its way back are one. A repeat in the same direction is a parallel link."""
    kept: list[Link] = []
    unpaired: dict[tuple[str, str], list[Link]] = defaultdict(list)
    unequal = 0
    for link in links:
        if not (waiting := unpaired[link["b"], link["a"]]):
            unpaired[link["a"], link["b"]].append(link)
            kept.append(link)
            continue
        first = waiting.pop(0)
        figures = [field for field in _SLOWER if field in link]
        unequal += any(first.get(field, link[field]) != link[field] for field in figures)
        for field in figures:
            first.setdefault(field, link[field])
            first[field] = _SLOWER[field](first[field], link[field])
    if pairs := len(links) - len(kept):
        worse = f"; the worse figures count for the {unequal:,} that differ" if unequal else ""
        merged = f"{count(pairs, 'link')} listed in both directions became one each"
        reading.note(f"{source}: {merged}{worse}")
    return kept
