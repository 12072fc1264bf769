"""The client's bidder and the controller's rounds, wired to each other without a transport."""

import math
import random

import pytest

from controlplane.mechanisms.market.private.rounds import SETTLED, BiddingRounds
from edgemarket.internal.bidding import Bidder
from tests.mechanisms.market.markets import (
    awkward,
    bid,
    generated,
    holdings,
    market,
    prices,
    solved,
    value_of,
    with_bids,
)

PRIVATE = {"private": True, "values": {}, "max_value": None}


def bidders_of(services):
    return {s.id: Bidder(s.bid.budget, s.bid.values, s.bid.max_value) for s in services}


def hidden(scenario, bidders, spend=None):
    """The scenario as the controller has it when these services keep their values."""

    def change(service):
        last = service.bid.model_copy(update={"spend": (spend or {}).get(service.id, {})})
        present = last.limited_to({node.id for node in scenario.nodes}).spend
        return PRIVATE | {"spend": present} if service.id in bidders else {}

    return with_bids(scenario, change)


def run(rounds, bidders, most=150, answers=lambda name: True):
    for _ in range(most):
        bids = {
            name: bidder.respond(rounds.prices(name), rounds.vcpus, rounds.keeps_money)
            for name, bidder in bidders.items()
            if answers(name)
        }
        if rounds.step(bids) <= SETTLED:
            break
    return solved(rounds.scenario())


def central(scenario):
    return pytest.approx(prices(solved(scenario)), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"budget_ratio": 1e6},
        {"reserve_price": 0.008},
        {"utility": "profit", "total_budget": 1200},
        {"utility": "profit", "total_budget": 1e6, "reserve_price": 5},
    ],
    ids=str,
)
def test_twenty_private_bidders_reach_the_central_prices_in_few_rounds(settings, seed):
    scenario = generated(20, 8, seed=seed, **settings)
    bidders = bidders_of(scenario.services)
    rounds = BiddingRounds(hidden(scenario, bidders))
    plan = run(rounds, bidders)
    assert prices(plan) == central(scenario)
    assert prices(plan) == pytest.approx(rounds.prices(), rel=1e-9)


def test_private_and_declared_bidders_share_a_pool_and_leave_no_dust():
    scenario = generated(20, 8)
    bidders = bidders_of(scenario.services[::2])
    plan = run(BiddingRounds(hidden(scenario, bidders)), bidders)
    assert prices(plan) == central(scenario)
    assert holdings(plan).keys() == holdings(solved(scenario)).keys()


def test_a_private_bidder_applies_its_own_cap():
    scenario = with_bids(generated(20, 8), lambda s: {"max_value": 20} if s.id[-1] in "036" else {})
    bidders = bidders_of(scenario.services)
    assert prices(run(BiddingRounds(hidden(scenario, bidders)), bidders)) == central(scenario)


def test_a_private_bidder_spends_nothing_on_a_node_that_it_avoids():
    scenario = market({"x": 1, "y": 1}, {"s": bid(2, x=9, y=1)}, avoid={"s": ["x"]})
    bidders = bidders_of(scenario.services)
    assert prices(run(BiddingRounds(hidden(scenario, bidders)), bidders)) == central(scenario)


def test_bidders_that_miss_rounds_still_get_there():
    scenario, draw = generated(20, 8), random.Random(0)
    bidders = bidders_of(scenario.services)
    plan = run(
        BiddingRounds(hidden(scenario, bidders)), bidders, 250, lambda _: draw.random() < 0.7
    )
    assert prices(plan) == central(scenario)


def test_a_bidder_that_is_gone_keeps_its_last_bids_and_the_others_settle():
    scenario = generated(20, 8)
    bidders = bidders_of(scenario.services)
    rounds = BiddingRounds(hidden(scenario, bidders))
    run(rounds, bidders, most=3)
    last = rounds.spend()["service-0"]
    plan = run(rounds, bidders, answers=lambda name: name != "service-0")
    assert rounds.spend()["service-0"] == last != {}
    assert prices(plan) == central(hidden(scenario, ["service-0"], rounds.spend()))


def test_rounds_carry_on_across_epochs_as_nodes_come_and_go():
    whole = generated(20, 8)
    bidders, spend, last_prices = bidders_of(whole.services), None, None
    for away in ("node-0", "node-1", None, None):
        nodes = tuple(node for node in whole.nodes if node.id != away)
        services = tuple(s.limited_to({node.id for node in nodes}) for s in whole.services)
        scenario = whole.model_copy(update={"nodes": nodes, "services": services})
        rounds = BiddingRounds(hidden(scenario, bidders, spend), last_prices)
        last_prices = prices(run(rounds, bidders))
        spend = rounds.spend()
        assert last_prices == central(scenario)
    assert rounds.rounds <= 5


def test_bids_that_cannot_be_honoured_are_dropped_or_scaled_down():
    private = {"budget": 2, "private": True}
    scenario = market({"x": 1, "y": 1, "z": 0}, {"s": private, "open": bid(1, x=1)})
    rounds = BiddingRounds(scenario)
    rounds.step(
        {"s": {"x": 1, "y": math.nan, "z": 1, "gone": 1}, "open": {"y": 1}, "who": {"y": 1}}
    )
    assert rounds.spend() == {"s": {"x": 1}}
    rounds.step({"s": {"x": 1e308, "y": 1e308}})
    assert rounds.spend() == {"s": {"x": 1, "y": 1}}
    rounds.step({"s": {"x": -1, "y": math.inf}})
    assert prices(solved(rounds.scenario())) == pytest.approx({"x": 1, "y": 0, "z": 0})


def test_awkward_amounts_give_bids_within_budget_and_a_valid_plan():
    for scenario in map(awkward, range(80)):
        bidders = bidders_of(scenario.services[::2])
        rounds = BiddingRounds(hidden(scenario, bidders))
        assert run(rounds, bidders, most=5).status == "optimal"
        for bidder in bidders.values():
            bids = bidder.respond(rounds.prices(), rounds.vcpus, rounds.keeps_money)
            assert 0 <= sum(bids.values()) <= bidder.budget


@pytest.mark.parametrize("seed", range(2))
def test_private_bidders_with_replicas_pay_for_their_whole_bundle(seed):
    scenario = generated(8, 4, seed=seed, resources=True, ms_per_km=1)
    bidders = bidders_of(scenario.services[:5])
    private = hidden(scenario, bidders)
    plan, declared = run(BiddingRounds(private), bidders), solved(scenario)
    assert any(any(node.resource_prices.values()) for node in plan.nodes.values())
    for service in scenario.services:
        spot, wanted = plan.services[service.id].spot, declared.services[service.id].spot
        assert value_of(service, spot) == pytest.approx(value_of(service, wanted), rel=5e-3)
        paid = sum(plan.nodes[node].cost(service.per_vcpu) * x for node, x in spot.items())
        assert paid == pytest.approx(service.bid.budget if wanted else 0)
