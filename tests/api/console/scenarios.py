"""A small scenario of each mechanism, with markup wherever a user's text can go."""

import random

from controlplane.mechanisms.planning import make_plan
from controlplane.mechanisms.registry import MECHANISMS, parse_scenario

NODE = "<img src=x onerror=alert(1)>"
SERVICE = '"><b id=pwned>&amp;'
SITE = "<i>north"
LABEL = "</script><script>alert(2)</script><!--"
MARKUP = "img, b#pwned, main script"
"""Matches what any of them would become."""


def pricing():
    """NODE is 4 ms from `south`. Nothing is close enough to `far`, so `strict` is refused."""
    order = {"size_gb": 1, "placement_cost": 0, "budget": 10, "delay_penalty": 0.001}
    node = {"vcpus": 20, "storage_gb": 10, "fixed_cost": 0.01, "variable_cost": 0.02}
    return {
        "version": 1,
        "mechanism": "pricing",
        "pricing": {"prices": [0.03], "cloud_price": 0.01, "cloud_delay_ms": 60},
        "sites": [
            {"id": SITE, "lat": 52.4, "lon": 4.9},
            {"id": "south", "lat": 48.9, "lon": 2.4},
            {"id": "far", "lat": 40.4, "lon": -3.7, "cloud_delay_ms": 20},
        ],
        "links": [
            {"a": SITE, "b": "south", "delay_ms": 4},
            {"a": "south", "b": "far", "delay_ms": 50},
        ],
        "nodes": [{"id": NODE, "site": SITE, "labels": {"rack": LABEL}, **node}],
        "services": [
            {"id": SERVICE, "demand": {SITE: 2, "south": 6, "far": 2}, "max_delay_ms": 90, **order},
            {"id": "strict", "demand": {"far": 1}, "max_delay_ms": 5, **order},
        ],
    }


def market():
    return {
        "version": 1,
        "mechanism": "market",
        "nodes": [{"id": NODE, "vcpus": 10}, {"id": "__proto__", "vcpus": 4}],
        "services": [
            {"id": SERVICE, "bid": {"budget": 3, "values": {NODE: 1}}},
            {"id": "constructor", "bid": {"budget": 2, "values": {"__proto__": 1}}},
        ],
    }


def network():
    """The only route is south, middle, SITE."""
    return {
        "version": 1,
        "mechanism": "network",
        "network": {
            "levels_gbps": [10],
            "budget_gbps": 10,
            "compute_cost": 0.1,
            "link_cost": 0.01,
            "min_price": 0.5,
            "max_price": 1,
            "processing_weight": 1,
            "link_weight": 1,
            "max_utilization": 0.9,
        },
        "sites": [{"id": SITE}, {"id": "middle"}, {"id": "south"}],
        "links": [
            {"a": SITE, "b": "middle", "bandwidth_gbps": 10},
            {"a": "middle", "b": "south", "bandwidth_gbps": 10},
        ],
        "nodes": [{"id": NODE, "site": SITE}],
        "requests": [{"id": SERVICE, "site": "south", "rate_gbps": 6}],
    }


def offload(users=40):
    mechanism = MECHANISMS["offload"]
    settings = mechanism.generator_type(users=users, applications=1, nodes=1)
    document = mechanism.generate(settings).document()
    document["nodes"][0]["id"], document["applications"][0]["id"] = NODE, SERVICE
    for user in document["users"]:
        user["application"] = SERVICE
    return document


ALL = {"pricing": pricing, "market": market, "network": network, "offload": offload}


def thousand_nodes():
    """A market on a map, in which node `n<i>` sells for (i + 1) / 1000."""
    rng = random.Random(0)
    return {
        "version": 1,
        "mechanism": "market",
        "sites": [
            {"id": f"s{i}", "lat": rng.uniform(44, 53), "lon": rng.uniform(0, 25)}
            for i in range(400)
        ],
        "nodes": [{"id": f"n{i}", "site": f"s{i % 400}", "vcpus": 10} for i in range(1000)],
        "services": [
            {"id": f"buyer{i}", "bid": {"budget": (i + 1) / 100, "values": {f"n{i}": 1}}}
            for i in range(1000)
        ],
    }


def planned(document):
    """The scenario, its plan and the outcome."""
    scenario = parse_scenario(document)
    plan = make_plan(scenario, "auto", 1)
    return scenario, plan, MECHANISMS[plan.mechanism].outcome(scenario, plan)
