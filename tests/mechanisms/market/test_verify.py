"""The verifier refuses plans that are wrong in each of the ways that matter."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlplane.mechanisms.market.plan import KINDS, MarketPlan
from edgemarket.internal.schema import parse
from tests.mechanisms.market.markets import MARKET, awkward, bid, market, paper_example, solved

PRICES = {"n1": 1, "n2": 2, "n3": 2}
HELD = {"a": {"n2": 0.5}, "b": {"n1": 1, "n2": 0.5, "n3": 1}}
SWAPPED = {"a": {"n3": 0.5}, "b": {"n1": 1, "n2": 1, "n3": 0.5}}


def faults(scenario, prices, held, **header):
    reserves = {node.id: node.reserve_price for node in scenario.nodes}
    profit = sum(
        (prices.get(node, 0) - reserves.get(node, 0)) * vcpus
        for spot in held.values()
        for node, vcpus in spot.items()
    )
    document = {
        "mechanism": "market",
        "method": "auto",
        "status": "feasible",
        "profit": header.get("profit", profit),
        "bound": None,
        "nodes": {node: {"spot_price": price} for node, price in prices.items()},
        "services": {name: {"spot": spot} for name, spot in held.items()},
    }
    return "\n".join(MARKET.verify(scenario, parse(MarketPlan, document | header)))


def test_the_equilibrium_passes():
    assert faults(paper_example(), PRICES, HELD, status="optimal", epoch=3) == ""


@pytest.mark.parametrize(
    ("prices", "held", "header", "message"),
    [
        (PRICES, HELD | {"a": {"n2": 0.5 + 1e-8}}, {}, "node n2 is oversold"),
        (PRICES, SWAPPED, {}, "service a is off its best bundle"),
        (PRICES, HELD | {"a": {"n2": 0.4}}, {}, "service a is off its best bundle"),
        (PRICES, HELD | {"a": {"n2": 0.4}}, {}, "node n2 is priced above its reserve but sells"),
        ({"n1": 2, "n2": 4, "n3": 4}, HELD, {}, "service b spends 8, over its budget of 4"),
        (PRICES, HELD, {"profit": 5.000001}, "profit is 5, but the plan says 5.000001"),
        (PRICES, HELD, {"bound": 4}, "above the plan's bound"),
        (PRICES | {"n1": -1}, HELD, {}, "node n1 is priced at -1, under its reserve"),
        (PRICES, HELD | {"a": {"n2": -1}}, {}, "service a holds -1 vCPUs"),
        (PRICES, HELD | {"a": {"n9": 1}}, {}, "service a holds unknown node n9"),
        (PRICES, {"a": HELD["a"]}, {}, "service b is missing"),
        (PRICES | {"n9": 1}, HELD, {}, "node n9 is not in the scenario"),
        (PRICES, HELD, {"method": "magic"}, "not a market method"),
        (PRICES, SWAPPED, {"kind": "baseline"}, "gives a plan of kind equilibrium"),
        (PRICES, SWAPPED, {"kind": "cut-short", "status": "optimal"}, "cannot be optimal"),
        (PRICES, SWAPPED, {"method": "welfare", "kind": "baseline"}, "sells at the reserve"),
        (PRICES, SWAPPED, {"method": "ces", "kind": "ces-approximation"}, "far from its best"),
        (PRICES, SWAPPED, {"method": "best-response", "kind": "strategic-bids"}, "would gain"),
        (PRICES, HELD, {"method": "ces", "kind": "ces-approximation", "epoch": 1}, "running pool"),
        (PRICES, HELD | {"a": {"n2": 0.6}}, {"kind": "cut-short"}, "over its budget"),
    ],
)
def test_a_wrong_plan_is_refused(prices, held, header, message):
    assert message in faults(paper_example(), prices, held, **header)


@pytest.mark.parametrize(
    ("utility", "offer", "price", "vcpus", "message"),
    [
        ("profit", bid(8, n=1), 2, 4, "costs it more than it is worth"),
        ("profit", bid(8, n=1), 0.5, 4, "has a value of 4, not 16"),
        ("revenue", bid(8, max_value=2, n=1), 0, 4, "over its cap of 2"),
        ("revenue", bid(8, max_value=2, n=1), 0, 1, "has a value of 1, not 2"),
        ("revenue", bid(8, n=1), 0, 4, "has a value of 4, not inf"),
        ("revenue", bid(8), 0, 4, "worth nothing to it"),
        ("revenue", {"budget": 8, "private": True, "spend": {"n": 4}}, 2, 4, "but bid 4"),
        ("revenue", {"budget": 8, "private": True}, 2, 4, "without a bid"),
    ],
)
def test_caps_profit_and_private_bids_are_checked(utility, offer, price, vcpus, message):
    scenario = market({"n": 4}, {"s": offer}, utility)
    assert message in faults(scenario, {"n": price}, {"s": {"n": vcpus}})


def test_an_avoided_node_is_refused():
    scenario = market({"n": 4}, {"s": bid(8, n=1)}, avoid={"s": ["n"]})
    assert "which it avoids" in faults(scenario, {"n": 2}, {"s": {"n": 4}})


def test_a_small_service_is_held_to_the_same_standard():
    scenario = market({"n": 1}, {"large": bid(1e12, n=1), "small": bid(1e-9, n=1)})
    found = faults(scenario, {"n": 1e12}, {"large": {"n": 1}, "small": {}})
    assert found.startswith("service small is off its best bundle")


@given(st.integers(0, 50), st.sampled_from(list(KINDS)), st.data())
def test_nonsense_gets_messages_and_never_an_exception(seed, method, data):
    scenario = awkward(seed)
    number = st.sampled_from([0, 5e-324, 1e-300, 1, 1e300, 1.7e308])
    prices = {node.id: max(data.draw(number), node.reserve_price) for node in scenario.nodes}
    some = (
        st.dictionaries(st.sampled_from(list(prices)), number, max_size=2)
        if prices
        else st.just({})
    )
    held = {service.id: data.draw(some) for service in scenario.services}
    assert faults(scenario, prices, held, method=method, kind=KINDS[method], profit=-1e300)


def test_a_plan_survives_its_file_format():
    for method in ("auto", "ces"):
        plan = solved(paper_example(), method)
        assert parse(MarketPlan, plan.document()) == plan
