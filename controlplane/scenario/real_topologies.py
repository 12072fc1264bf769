"""Real networks from the topohub package, as sites and links."""

import re
from collections import Counter
from typing import Any

import topohub

from controlplane.scenario.types import Link, Site
from edgemarket.internal.schema import InputError, id_problem

FIBRE_MS_PER_KM = 0.005
HOP_MS = 0.5


def load_topology(name: str) -> tuple[tuple[Site, ...], tuple[Link, ...]]:
    """The topology `name`, such as `sndlib/polska`. A link takes light in fibre plus one hop."""
    try:
        if not re.fullmatch(r"[\w-]+(/[\w-]+)+", name):
            raise KeyError(name)
        graph = topohub.get(name)
    except KeyError:
        message = f"topohub has no {name!r}; names look like 'sndlib/polska' or 'topozoo/Abilene'"
        raise InputError.of("topology", message) from None
    uses = Counter(node.get("name") for node in graph["nodes"])
    ids = {node["id"]: _site_id(node, uses) for node in graph["nodes"]}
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


def _site_id(node: dict[str, Any], uses: Counter[str | None]) -> str:
    name = node.get("name")
    if name and uses[name] == 1 and not id_problem(str(name)):
        return str(name)
    return f"site-{node['id']}"
