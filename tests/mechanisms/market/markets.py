"""Markets for the tests: written out, generated, or drawn to be awkward."""

import random

from hypothesis import strategies as st

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.generate_flags import MarketSettings
from controlplane.mechanisms.market.mechanism import Market
from controlplane.mechanisms.market.scenario import MarketScenario
from edgemarket.internal.schema import parse

MARKET = Market()
AMPLE_S = 200


def market(nodes, bids, utility="revenue", avoid=None, **more):
    """`nodes` maps an id to its vCPUs or its fields, and `bids` an id to its bid."""
    return parse(
        MarketScenario,
        {
            "version": 1,
            "mechanism": "market",
            "market": {"utility": utility},
            "nodes": [
                {"id": name} | (node if isinstance(node, dict) else {"vcpus": node})
                for name, node in nodes.items()
            ],
            "services": [
                {"id": name, "bid": bid, "avoid_nodes": (avoid or {}).get(name, [])}
                for name, bid in bids.items()
            ],
            **more,
        },
    )


def bid(budget, max_value=None, **values):
    return {"budget": budget, "values": values, "max_value": max_value}


def paper_example(utility="revenue"):
    bids = {"a": bid(1, n1=1, n2=10, n3=4), "b": bid(4, n1=4, n2=8, n3=8)}
    return market({"n1": 1, "n2": 1, "n3": 1}, bids, utility)


def generated(services, nodes, **settings):
    return MARKET.generate(MarketSettings(services=services, nodes=nodes, **settings))


def with_bids(scenario, change):
    """The scenario with each bid's fields updated by `change(service)`."""
    document = scenario.document()
    for entry, service in zip(document["services"], scenario.services, strict=True):
        entry["bid"] |= change(service)
    return parse(MarketScenario, document)


def solved(scenario, method="auto", previous=None, limit_s=AMPLE_S):
    plan = MARKET.solve(scenario, method, Deadline(limit_s), previous)
    assert MARKET.verify(scenario, plan) == []
    return plan


def prices(plan):
    return {name: node.spot_price for name, node in plan.nodes.items()}


def holdings(plan):
    return {(s, n): x for s, bundle in plan.services.items() for n, x in bundle.spot.items()}


def value_of(service, spot):
    return sum(service.bid.values.get(node, 0) * vcpus for node, vcpus in spot.items())


def awkward(seed, absurd=True):
    """Ties, near ties, twins, zeros, caps, reserves, private bids and absurd amounts."""
    draw = random.Random(seed)
    extremes = [0, 5e-324, 1e-200, 1e-30, 1e-20, 1e-9, 1e12]
    laws = [
        lambda: 1,
        lambda: draw.randint(0, 4),
        lambda: draw.uniform(0.1, 3),
        lambda: 10 ** draw.uniform(-3, 3),
        lambda: 10 ** draw.uniform(-12, 12),
        lambda: draw.choice(extremes) if draw.random() < 0.15 else draw.uniform(0.5, 2),
        lambda: 1 + 10 ** draw.randint(-15, -5) * draw.randint(-2, 2),
    ]
    budget, value, vcpus, reserve, cap = draw.choices(laws if absurd else laws[:4], k=5)
    reserved, capped, private, twins = draw.choices([0, 0, 0.4, 0.9], k=4)
    scale, density = draw.choice([1, 1, 1, 5]), draw.choice([0.2, 0.5, 1])
    nodes = {
        f"n{index}": {"vcpus": vcpus(), "reserve_price": reserve() * (draw.random() < reserved)}
        for index in range(draw.randint(0, 6 * scale))
    }
    bids, values = {}, {}
    for index in range(draw.randint(0, 12 * scale)):
        if not values or draw.random() >= twins:
            order = draw.sample(list(nodes), len(nodes))
            values = {node: value() for node in order if draw.random() < density}
        entry = bid(budget(), cap() if draw.random() < capped else None, **values)
        if draw.random() < private / 2:
            spend = {node: entry["budget"] / len(values) for node in values}
            entry = {"budget": entry["budget"], "private": True, "spend": spend}
        bids[f"s{index}"] = entry
    avoid = {name: [node for node in nodes if draw.random() < 0.03] for name in bids}
    return market(nodes, bids, draw.choice(["revenue", "profit"]), avoid)


def with_fields(scenario, nodes=None, services=None):
    """The scenario with more fields for the nodes and services that are named."""
    document = scenario.document()
    for part, fields in (("nodes", nodes or {}), ("services", services or {})):
        for entry in document[part]:
            entry |= fields.get(entry["id"], {})
    return parse(MarketScenario, document)


def replica(vcpus, **resources):
    return {"replica": {"vcpus": vcpus, "resources": resources}}


def cache_and_web():
    nodes = {"n1": {"vcpus": 8, "resources": {"memory_gb": 20}}}
    shapes = {"cache": replica(1, memory_gb=4), "web": replica(1, memory_gb=1)}
    return with_fields(market(nodes, {"cache": bid(7, n1=1), "web": bid(4, n1=1)}), services=shapes)


def with_replicas(scenario, seed):
    """Resources and labels on most nodes, and replicas, labels or spread for some services."""
    draw = random.Random(seed)
    amount = draw.choice([lambda: draw.choice([1, 2, 4]), lambda: draw.uniform(0.5, 4)])
    shaped, spread = draw.choice([0.5, 1]), draw.choice([0, 0, 0.4])
    nodes = {
        node.id: {
            "resources": {"memory_gb": 2 * amount(), "gpu": draw.randint(0, 2)},
            "labels": {"arch": draw.choice(["amd64", "amd64", "arm64"])},
        }
        for node in scenario.nodes
    }
    services = {service.id: {} for service in scenario.services}
    for service, fields in zip(scenario.services, services.values(), strict=True):
        if draw.random() < shaped:
            fields |= replica(amount() / 4, memory_gb=amount(), gpu=int(draw.random() < 0.3))
        if draw.random() < spread and not service.bid.private:
            fields["min_nodes"] = draw.randint(2, 3)
        if draw.random() < 0.1:
            fields["requires"] = {"arch": "amd64"}
    return with_fields(scenario, nodes, services)


@st.composite
def plain_markets(draw, utility="revenue"):
    """No reserves and no caps, and every service values some node. Small integers make ties."""
    amounts = st.integers(1, 4) | st.floats(0.1, 10)
    nodes = {f"n{index}": draw(amounts) for index in range(draw(st.integers(1, 5)))}
    values = st.dictionaries(st.sampled_from(list(nodes)), amounts, min_size=1)
    bids = {f"s{i}": bid(draw(amounts), **draw(values)) for i in range(draw(st.integers(1, 6)))}
    return market(nodes, bids, utility)
