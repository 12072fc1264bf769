"""Scenarios small enough to work out by hand."""

import json

from tests.cli.commands import edgemarket

# The worked example of Nguyen, Le and Bhargava, whose prices are 1, 2 and 2.
MARKET = {
    "version": 1,
    "mechanism": "market",
    "nodes": [{"id": name, "vcpus": 1} for name in ("n1", "n2", "n3")],
    "services": [
        {"id": "small", "bid": {"budget": 1, "values": {"n1": 1, "n2": 10, "n3": 4}}},
        {"id": "large", "bid": {"budget": 4, "values": {"n1": 4, "n2": 8, "n3": 8}}},
    ],
}

# The service pays up to 0.01 + 0.001 × 60 for a vCPU, so the node sells all it can at 0.05.
PRICING = {
    "version": 1,
    "mechanism": "pricing",
    "pricing": {"prices": [0.01, 0.03, 0.05], "cloud_price": 0.01, "cloud_delay_ms": 60},
    "sites": [{"id": "town"}],
    "nodes": [
        {"id": "n1", "site": "town", "vcpus": 10, "storage_gb": 9}
        | {"fixed_cost": 0.1, "variable_cost": 0}
    ],
    "services": [
        {"id": "web", "size_gb": 1, "placement_cost": 0, "budget": 9, "demand": {"town": 20}}
        | {"delay_penalty": 0.001, "max_delay_ms": 100}
    ],
}

_SMALL = {
    "pricing": ("--sites", 3, "--nodes", 2, "--services", 2),
    "market": (),
    "network": ("--nodes", 5),
    "offload": ("--users", 10),
}


def save(folder, document, name="scenario.json"):
    (folder / name).write_text(json.dumps(document))
    return folder / name


def generated(mechanism, *flags):
    return edgemarket("generate", mechanism, *_SMALL[mechanism], *flags)
