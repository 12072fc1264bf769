"""Real networks from the topohub package, as sites, links and demands."""

import re
from collections import Counter, defaultdict
from typing import Any

import topohub

from controlplane.scenario.types import Link, Site
from edgemarket.internal.schema import InputError, id_problem

FIBRE_MS_PER_KM = 0.005
HOP_MS = 0.5


def load_topology(name: str) -> tuple[tuple[Site, ...], tuple[Link, ...]]:
    """The topology `name`, such as `sndlib/polska`. A link takes light in fibre plus one hop."""
    graph = _graph(name)
    ids = _site_ids(graph)
    positions = {node["id"]: node["pos"] for node in graph["nodes"]}
    # Some topologies are drawn on a plane; their positions are not degrees.
    on_earth = all(abs(lon) <= 180 and abs(lat) <= 90 for lon, lat in positions.values())
    sites = tuple(
        Site(id=ids[key], lat=lat, lon=lon) if on_earth else Site(id=ids[key])
        for key, (lon, lat) in positions.items()
    )
    links = tuple(
        Link(
            a=ids[edge["source"]],
            b=ids[edge["target"]],
            delay_ms=round(HOP_MS + FIBRE_MS_PER_KM * edge["dist"], 3),
        )
        for edge in graph["edges"]
    )
    return sites, links


def load_demands(name: str) -> dict[str, float]:
    """The traffic that starts or ends at each site, in the source's unit. Empty if it has none."""
    graph = _graph(name)
    ids = _site_ids(graph)
    totals: dict[str, float] = defaultdict(float)
    for source, row in graph["graph"].get("demands", {}).items():
        for target, demand in row.items():
            totals[ids[source]] += demand
            totals[ids[target]] += demand
    return {site: total for site, total in totals.items() if total > 0}


def _graph(name: str) -> Any:
    try:
        if not re.fullmatch(r"[\w-]+(/[\w-]+)+", name):
            raise KeyError(name)
        return topohub.get(name)
    except KeyError:
        message = f"topohub has no {name!r}; names look like 'sndlib/polska' or 'topozoo/Abilene'"
        raise InputError.of("topology", message) from None


def _site_ids(graph: Any) -> dict[Any, str]:
    uses = Counter(node.get("name") for node in graph["nodes"])
    return {node["id"]: _site_id(node, uses) for node in graph["nodes"]}


def _site_id(node: dict[str, Any], uses: Counter[str | None]) -> str:
    name = node.get("name")
    if name and uses[name] == 1 and not id_problem(str(name)):
        return str(name)
    return f"site-{node['id']}"
