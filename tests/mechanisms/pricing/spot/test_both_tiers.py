"""Reserves, admission of bidders, and planning for the total profit."""

import pytest

from controlplane.mechanisms.market.scenario import MarketPolicy
from controlplane.mechanisms.pricing.scenario import PricingScenario
from edgemarket.internal.schema import parse
from tests.mechanisms.pricing.builders import (
    PRICING,
    admitted,
    bidder,
    document,
    node,
    planned,
    scenario,
    service,
    small_pool_for_profit,
    version_2,
    with_bid,
    with_service,
    with_services,
)


def paid(pool, plan, name):
    return PRICING.outcome(pool, plan).payment(name)


def test_a_field_that_is_left_out_stays_left_out():
    written = version_2([node("n")], [service("x")]).document()
    assert "market" not in written
    assert not {"admission", "spot_floor"} & set(written["pricing"])
    assert "reserve_price" not in written["nodes"][0]
    assert MarketPolicy().utility == "revenue"


@pytest.mark.parametrize(
    ("version", "policy", "own", "price"),
    [
        (1, {}, {}, 0.5),
        (1, {"spot_floor": 0.2}, {}, 1),
        (1, {}, {"reserve_price": 2}, 2),
        (2, {}, {}, 2.5),
        (2, {"spot_floor": 0}, {}, 1),
        (2, {"spot_floor": 0}, {"prices": [2, 5]}, 2),
        (2, {"spot_floor": 0}, {"reserve_price": 0}, 0.5),
    ],
)
def test_the_spot_price_starts_at_the_highest_reserve(version, policy, own, price):
    nodes, services = (
        [node("n", variable_cost=5, **own)],
        [service("x"), bidder("p", 1.5, {"n": 4}, placement_cost=0)],
    )
    pool = parse(PricingScenario, document(nodes, services, **policy) | {"version": version})
    plan = planned(pool)
    assert plan.nodes["n"].spot_price == pytest.approx(price)
    assert plan.total_profit == pytest.approx(PRICING.outcome(pool, plan).profit)


@pytest.mark.parametrize(("quotas", "total"), [(True, 123), (False, 98.5)])
def test_a_bid_far_above_the_posted_prices_gets_its_half_of_the_pool(quotas, total):
    buyers = [service("x", demand={"a": 9}), bidder("p", 100, {"n": 20})]
    before = planned(scenario([node("n")], buyers, quotas=quotas))
    assert before.services["p"].spot == pytest.approx({"n": 1})
    pool = version_2([node("n")], buyers, quotas=quotas)
    plan = planned(pool)
    assert plan.services["p"].spot["n"] >= 5 - 1e-9
    assert plan.total_profit == pytest.approx(total)
    assert plan.bound == pytest.approx(43.5)
    assert plan.status == "feasible"
    assert PRICING.measures(pool, plan, None)["total_profit"] == plan.total_profit
    assert PRICING.tables(pool, plan)[-1].rows == [
        (plan.profit, plan.spot_profit, plan.total_profit)
    ]


def test_going_spot_does_not_buy_the_same_vcpus_near_cost():
    nodes = [node("n", vcpus=12, variable_cost=3)]
    buyers = [service("x"), bidder("p", 3, {"n": 5})]
    assert planned(scenario(nodes, buyers)).services["p"].spot == pytest.approx({"n": 6})
    assert planned(version_2(nodes, buyers)).services["p"].spot == pytest.approx({"n": 1.2})


def test_by_default_a_bidder_pays_no_more_than_its_value():
    buyers = [bidder("p", 36, {"n": 2})]
    assert planned(scenario([node("n")], buyers)).nodes["n"].spot_price == pytest.approx(3.6)
    assert planned(version_2([node("n")], buyers)).nodes["n"].spot_price == pytest.approx(2)


@pytest.mark.parametrize("placement_cost", [0.5, 0])
def test_a_bid_of_next_to_nothing_is_refused_and_told_what_would_do(placement_cost):
    tiny = bidder("p", 1e-9, {"n": 4}, placement_cost=placement_cost)
    pool = version_2([node("n")], [service("x"), tiny])
    plan = planned(pool)
    assert (admitted(plan), plan.status) == ({"x"}, "optimal")
    assert plan.total_profit == pytest.approx(28.5)
    budget = plan.services["p"].least_budget
    assert f"a budget of {budget:g} would admit it" in plan.services["p"].reason
    again = planned(with_bid(pool, "p", budget=budget))
    assert again.services["p"].spot
    assert again.total_profit > plan.total_profit


def test_a_token_demand_does_not_smuggle_in_a_losing_bid():
    both = service("p", demand={"b": 1e-3}, bid={"budget": 1e-9, "values": {"n": 4}})
    assert planned(version_2([node("n")], [service("x"), both])).total_profit == pytest.approx(28.5)


def test_a_bidder_with_a_priority_is_admitted_at_a_loss():
    plan = planned(version_2([node("n")], [service("x"), bidder("p", 0.1, {"n": 4}, priority=1)]))
    assert plan.spot_profit == pytest.approx(-0.4)


def test_where_no_budget_would_do_a_bidder_is_told_a_whole_bid():
    pool = version_2([node("n")], [service("x"), bidder("p", 9, {"n": 3}, placement_cost=40)])
    refused = planned(pool).services["p"]
    assert refused.least_budget is None
    assert "a budget of 141 and a value of 14.1 for node n alone" in refused.reason
    assert planned(with_bid(pool, "p", budget=141, values={"n": 14.1})).services["p"].spot


def test_a_bid_for_many_nodes_alike_opens_only_those_that_it_pays_for():
    nodes = [node(f"n{index}") for index in range(30)]
    plan = planned(version_2(nodes, [bidder("p", 80, {n["id"]: 4 for n in nodes})]))
    assert plan.total_profit == pytest.approx(80 - 2 * 1.5)


def test_the_split_between_the_tiers_stays_under_a_small_change():
    pool = version_2([node("n")], [service("x", demand={"a": 9}), bidder("p", 100, {"n": 20})])
    before = planned(pool)
    after = planned(with_bid(pool, "p", budget=100.5), previous=before)
    assert after.services["x"].offers == pytest.approx(before.services["x"].offers)
    after = planned(with_bid(pool, "p", budget=160), previous=before)
    assert after.services["p"].spot == pytest.approx({"n": 8})


@pytest.mark.parametrize("seed", range(12))
def test_one_more_order_never_lowers_the_total_and_nobody_overpays(seed):
    pool = small_pool_for_profit(seed, claims=False, bidders=seed % 3, quotas=bool(seed % 2))
    plan = planned(pool)
    for order in pool.services:
        fewer = planned(with_services(pool, [s for s in pool.services if s is not order]))
        assert plan.total_profit >= fewer.total_profit - 1e-6
        entry, bill = plan.services[order.id], paid(pool, plan, order.id)
        if order.bid:
            assert bill <= order.bid.budget * (1 + 1e-9)
            for name in entry.spot or ():
                assert plan.nodes[name].spot_price <= order.bid.values[name] * (1 + 1e-9)
        else:
            cloud = pool.pricing.cloud_price * entry.purchases().get("cloud", 0)
            assert bill + cloud <= order.budget * (1 + 1e-6)
        if entry.least_budget is not None:
            change = with_bid if order.bid else with_service
            assert order.id in admitted(planned(change(pool, order.id, budget=entry.least_budget)))
