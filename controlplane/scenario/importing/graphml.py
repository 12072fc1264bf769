"""Reads GraphML into one sheet of sites and one of links, with its attributes as columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from controlplane.scenario.importing.reading import MAX_FILE_BYTES, Reading
from controlplane.scenario.importing.sheets import Row, Sheet, tidy
from edgemarket.internal.decoding import decode
from edgemarket.internal.files import read_bytes
from edgemarket.internal.schema import InputError, id_problem

_DECLARED = re.compile(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)")
_MAX_ATTRIBUTES = 200
_RENAMED = {"LinkSpeedRaw": "bandwidth (bps)"}
"""Attributes of the Internet Topology Zoo whose names give no unit."""

Attributes = dict[str, str]


@dataclass(frozen=True)
class Graph:
    sites: Sheet
    links: Sheet | None
    directed: bool
    """Whether a link may be listed once for each direction."""


def read_graphml(path: Path, reading: Reading) -> Graph:
    source = str(path)
    root, doubt = _parse(path, reading)
    graph = root.find("{*}graph")
    nodes = [] if graph is None else graph.findall(".//{*}node")
    if graph is None or not nodes:
        raise InputError.of("", "is not GraphML: it has no <graph> with a <node>", source)
    edges = graph.findall(".//{*}edge")
    keys = root.findall("{*}key")
    if len(keys) > _MAX_ATTRIBUTES:
        raise InputError.of("", f"declares over {_MAX_ATTRIBUTES} attributes", source)
    sites = [a | {"id": tidy(n.get("id", ""))} for n, a in _attributes(keys, "node", nodes)]
    names = _names(sites, reading, source)
    links = []
    for number, (edge, attributes) in enumerate(_attributes(keys, "edge", edges), start=1):
        ends = {side: tidy(edge.get(side, "")) for side in ("source", "target")}
        for end in ends.values():
            if end not in names:
                raise InputError.of(f"edge {number}", f"unknown node {end!r}", source)
        links.append(attributes | {side: names[end] for side, end in ends.items()})
    sites = [site | {"id": names[site["id"]]} for site in sites]
    return Graph(
        _sheet(source, "node", sites, doubt),
        _sheet(source, "edge", links, doubt) if links else None,
        directed=graph.get("edgedefault") == "directed",
    )


def _parse(path: Path, reading: Reading) -> tuple[ElementTree.Element, str]:
    source, raw = str(path), read_bytes(path, MAX_FILE_BYTES)
    declared = _DECLARED.match(raw)
    encoding = reading.encoding or (declared[1].decode() if declared else None)
    decoded = decode(raw, source, encoding)
    if decoded.guess:
        reading.note(f"{source}: {decoded.guess} (--encoding names another code page)")
    if "<!ENTITY" in decoded.text:
        raise InputError.of("", "declares XML entities, which are not expanded", source)
    try:
        return ElementTree.fromstring(decoded.text), decoded.doubt
    except ElementTree.ParseError as error:
        place = f"line {error.position[0]}, column {error.position[1] + 1}"
        raise InputError.of(place, f"not XML: {expat.ErrorString(error.code)}", source) from None


def _attributes(
    keys: Sequence[ElementTree.Element], kind: str, elements: Sequence[ElementTree.Element]
) -> list[tuple[ElementTree.Element, Attributes]]:
    titles, defaults = {}, {}
    for key in keys:
        if key.get("for", "all") in (kind, "all") and (name := key.get("attr.name")):
            titles[key.get("id")] = _RENAMED.get(name, name)
            defaults[_RENAMED.get(name, name)] = tidy(key.findtext("{*}default", ""))
    found = []
    for element in elements:
        data = (d for d in element.findall("{*}data") if d.get("key") in titles)
        attributes = defaults | {titles[d.get("key")]: tidy(d.text or "") for d in data}
        if drawn := element.findtext("{*}data/*/{*}NodeLabel"):  # as yEd keeps it
            attributes["label"] = attributes.get("label") or tidy(drawn)
        found.append((element, attributes))
    return found


def _names(sites: Sequence[Attributes], reading: Reading, source: str) -> Mapping[str, str]:
    """Each node's site. Ids that only count the nodes give way to labels, if those can be ids."""
    ids = [site["id"] for site in sites]
    if len(set(ids)) < len(ids):
        return dict(zip(ids, ids, strict=True))  # refused later, with both places
    counted = all(re.fullmatch(r"n?\d+", name) for name in ids)
    chosen = reading.columns.get(("sites", "id"))
    for title in [chosen] if chosen else ["label", "name"] if counted else []:
        labels = [next((v for k, v in s.items() if k.lower() == title.lower()), "") for s in sites]
        if chosen or (len(set(labels)) == len(ids) and not any(map(id_problem, labels))):
            if title != "id":
                reading.note(f"{source}: sites are called by {title} (--column sites.id=id if not)")
            return dict(zip(ids, labels, strict=True))
    return dict(zip(ids, ids, strict=True))


def _sheet(source: str, kind: str, entries: Sequence[Attributes], doubt: str) -> Sheet:
    titles = list({title: None for entry in entries for title in entry})
    rows = [
        Row(f"{kind} {number}", [entry.get(title, "") for title in titles])
        for number, entry in enumerate(entries, start=1)
    ]
    return Sheet(source, [Row(f"{kind} attributes", titles), *rows], doubt=doubt, typed=True)
