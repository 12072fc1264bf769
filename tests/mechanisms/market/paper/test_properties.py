"""What the paper proves about the equilibrium, checked from the definitions."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.model.rationing import prices_of
from controlplane.mechanisms.market.paper import dynamics
from controlplane.mechanisms.market.problem import to_arrays
from tests.mechanisms.market.markets import (
    AMPLE_S,
    plain_markets,
    prices,
    solved,
    value_of,
    with_bids,
)

quick = settings(max_examples=30)
ALMOST = 1 - 1e-9
either_utility = plain_markets() | plain_markets("profit")


def values_in(scenario, plan):
    return {s.id: value_of(s, plan.services[s.id].spot) for s in scenario.services}


@quick
@given(plain_markets())
def test_wanted_nodes_sell_out_and_budgets_are_spent(scenario):
    plan = solved(scenario)
    for node in scenario.nodes:
        wanted = any(node.id in s.bid.values for s in scenario.services)
        sold = sum(bundle.spot.get(node.id, 0) for bundle in plan.services.values())
        assert sold == pytest.approx(node.vcpus * wanted, rel=1e-9)
        assert (prices(plan)[node.id] > 0) == wanted
    for service in scenario.services:
        spent = sum(prices(plan)[n] * x for n, x in plan.services[service.id].spot.items())
        assert spent == pytest.approx(service.bid.budget, rel=1e-9)


@quick
@given(plain_markets())
def test_no_service_envies_another(scenario):
    plan = solved(scenario)
    for service in scenario.services:
        own = value_of(service, plan.services[service.id].spot) / service.bid.budget
        for other in scenario.services:
            assert (
                own >= ALMOST * value_of(service, plan.services[other.id].spot) / other.bid.budget
            )


@quick
@given(plain_markets())
def test_proportionality_and_sharing_incentive(scenario):
    got = values_in(scenario, solved(scenario))
    shared = values_in(scenario, solved(scenario, "proportional-sharing"))
    everything = {node.id: node.vcpus for node in scenario.nodes}
    total = sum(service.bid.budget for service in scenario.services)
    for service in scenario.services:
        assert (
            got[service.id] / value_of(service, everything) >= ALMOST * service.bid.budget / total
        )
        assert got[service.id] >= ALMOST * shared[service.id] > 0


@quick
@given(plain_markets(), st.floats(1e-6, 1e6), st.floats(1e-6, 1e6))
def test_units_of_value_and_of_money_do_not_matter(scenario, value_unit, money_unit):
    def rescaled(service):
        unit = value_unit if service.id == "s0" else 1
        values = {node: value * unit for node, value in service.bid.values.items()}
        return {"values": values, "budget": service.bid.budget * money_unit}

    before, after = solved(scenario), solved(with_bids(scenario, rescaled))
    expected = {node: price * money_unit for node, price in prices(before).items()}
    assert prices(after) == pytest.approx(expected, rel=1e-9)
    assert values_in(scenario, after) == pytest.approx(values_in(scenario, before), rel=1e-9)


@quick
@given(either_utility, st.floats(0.01, 0.99))
def test_splitting_a_budget_gains_nothing(scenario, part):
    whole, *others = scenario.services
    halves = [
        whole.model_copy(
            update={
                "id": name,
                "bid": whole.bid.model_copy(update={"budget": whole.bid.budget * p}),
            }
        )
        for name, p in (("one", part), ("two", 1 - part))
    ]
    split = scenario.model_copy(update={"services": (*halves, *others)})
    before, after = solved(scenario), solved(split)

    def gain(plan, name):
        spot = plan.services[name].spot
        cost = sum(prices(plan)[node] * vcpus for node, vcpus in spot.items())
        return value_of(whole, spot) - cost * (scenario.market.utility == "profit")

    assert prices(after) == pytest.approx(prices(before), rel=1e-9)
    assert gain(after, "one") + gain(after, "two") == pytest.approx(gain(before, "s0"), abs=1e-7)


@quick
@given(plain_markets("profit"))
def test_under_profit_prices_rise_with_budgets_and_saturate_at_the_highest_value(scenario):
    rising = [
        prices(solved(with_bids(scenario, lambda s, k=k: {"budget": s.bid.budget * k})))
        for k in (1, 5, 1e4, 1e9)
    ]
    for node in scenario.nodes:
        low, middle, high, highest = (step[node.id] for step in rising)
        top = max(service.bid.values.get(node.id, 0) for service in scenario.services)
        assert low * ALMOST <= middle <= high / ALMOST
        assert [high, highest] == pytest.approx([top, top], rel=1e-9)


def price_error(scenario, run, *arguments):
    """Of the dynamics alone, without the finishing step that the command line adds."""
    arrays = to_arrays(scenario)
    bids = run(arrays, Deadline(AMPLE_S), *arguments)
    found = prices_of(arrays, arrays.per_node(bids.money))
    central = prices(solved(scenario)).values()
    return max(abs(price / exact - 1) for price, exact in zip(found, central, strict=True) if exact)


@settings(max_examples=15)
@given(either_utility)
def test_proportional_response_reaches_the_central_prices(scenario):
    assert price_error(scenario, dynamics.proportional_response) < 1e-3


@settings(max_examples=10)
@given(either_utility)
def test_dual_decomposition_nears_the_central_prices_as_the_exponent_nears_one(scenario):
    assert price_error(scenario, dynamics.dual_decomposition, (0.9, 0.99)) < 0.1
    assert price_error(scenario, dynamics.dual_decomposition) < 0.01
