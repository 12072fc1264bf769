"""The equilibrium with resources and spread: by hand, against CVXPY, and at any deadline."""

import itertools
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.bundles import clearing, rough
from controlplane.mechanisms.market.paper.fairness import fairness
from controlplane.mechanisms.market.plan import KINDS, LIVE_METHODS
from edgemarket.internal.schema import InputError
from tests.mechanisms.market.markets import (
    MARKET,
    awkward,
    bid,
    cache_and_web,
    generated,
    holdings,
    market,
    replica,
    solved,
    value_of,
    with_bids,
    with_fields,
    with_replicas,
)


@pytest.mark.parametrize("method", LIVE_METHODS)
def test_the_example_in_the_docs(method):
    plan = solved(cache_and_web(), method)
    assert plan.nodes["n1"].spot_price == pytest.approx(0.75)
    assert plan.nodes["n1"].resource_prices == pytest.approx({"memory_gb": 0.25})
    assert [held.replicas for held in plan.services.values()] == [{"n1": 4}, {"n1": 4}]
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(11))


@pytest.mark.parametrize("method", sorted(KINDS.keys() - set(LIVE_METHODS)))
def test_other_methods_refuse_resources_by_name(method):
    with pytest.raises(InputError, match=f"{method} cannot plan the replica.resources of service"):
        solved(cache_and_web(), method)


@pytest.mark.parametrize(("utility", "value", "bought"), [("revenue", 1, 2), ("profit", 1.6, 2)])
def test_a_spread_service_buys_equal_value_on_its_cheapest_nodes(utility, value, bought):
    nodes = {f"n{price}": {"vcpus": 9, "reserve_price": price} for price in (1, 2, 5)}
    scenario = market(nodes, {"a": bid(6, **dict.fromkeys(nodes, value))}, utility)
    plan = solved(with_fields(scenario, services={"a": {"min_nodes": 2}}))
    assert plan.services["a"].spot == pytest.approx({"n1": bought, "n2": bought})


def optimal_values(scenario):
    """Each service's utility and money kept, by a program that shares no code with the product."""
    nodes, services = scenario.nodes, scenario.services
    x = cp.Variable((len(services), len(nodes)), nonneg=True)
    kept = cp.Variable(len(services), nonneg=True)
    limits = [cp.sum(x, axis=0) <= [node.vcpus for node in nodes]]
    limits += [] if scenario.market.utility == "profit" else [kept == 0]
    for name in ("memory_gb", "gpu"):
        needs = np.array([s.replica.per_vcpu.get(name, 0) if s.replica else 0 for s in services])
        limits.append(needs @ x <= [node.resources.get(name, 0) for node in nodes])
    welfare = -cp.sum(kept) - cp.sum(x @ np.array([node.reserve_price for node in nodes]))
    utilities = {}
    for i, s in enumerate(services):
        needs = s.replica.resources if s.replica else {}
        fit = [all(n.resources.get(name, 0) >= each for name, each in needs.items()) for n in nodes]
        values = np.array([s.bid.values.get(node.id, 0) for node in nodes]) * fit
        if np.count_nonzero(values) >= (s.min_nodes or 1):
            worth = values @ x[i]
            limits.append(cp.multiply(values, x[i]) <= worth / (s.min_nodes or 1))
            limits += [worth <= s.bid.max_value] if s.bid.max_value else []
            utilities[s.id] = worth + kept[i]
            welfare += s.bid.budget * cp.log(utilities[s.id])
    cp.Problem(cp.Maximize(welfare), limits).solve(solver=cp.CLARABEL)
    return {name: (float(u.value), float(u.args[1].value)) for name, u in utilities.items()}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "settings",
    [{}, {"reserve_price": 3}, {"utility": "profit"}, {"spread_share": 0.5}],
    ids=str,
)
def test_it_matches_cvxpy(settings, seed):
    scenario = generated(12, 6, seed=seed, resources=True, total_budget=900, **settings)
    scenario = with_bids(scenario, lambda s: {"max_value": 20} if s.id.endswith("1") else {})
    scenario = with_fields(scenario, services={"service-2": {"replica": None}})
    plan, expected = solved(scenario), optimal_values(scenario)
    assert plan.status == "optimal"
    for service in scenario.services:
        utility, kept = expected.get(service.id, (0, 0))
        value = value_of(service, plan.services[service.id].spot)
        assert value + kept == pytest.approx(utility, rel=2e-3, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_it_is_fair_under_revenue(seed):
    scenario = generated(30, 8, seed=seed, resources=True, budget_ratio=5, spread_share=seed / 10)
    scores = fairness(scenario, solved(scenario)).values()
    assert min(score.envy_freeness for score in scores) == pytest.approx(1)
    assert min(score.sharing_incentive for score in scores) >= 1 - 1e-9


def test_envy_counts_only_what_the_envious_could_use():
    scenario = cache_and_web()
    plan = solved(scenario)
    less = plan.services["cache"].model_copy(update={"spot": {"n1": 1.0}})
    unfair = plan.model_copy(update={"services": plan.services | {"cache": less}})
    # With 7/4 of web's bundle, cache would have 7 GB, which is enough for 1.75 of its vCPUs.
    assert fairness(scenario, unfair)["cache"].envy_freeness == pytest.approx(1 / 1.75)


def assert_nothing_is_oversold(scenario, plan):
    bought, running = Counter(), Counter()
    for service in scenario.services:
        held, shape = plan.services[service.id], service.replica
        for node, vcpus in held.spot.items():
            bought[node, "vcpus"] += vcpus
            for name, each in shape.resources.items() if shape else ():
                bought[node, name] += each * vcpus / shape.vcpus
                running[node, name] += each * held.replicas.get(node, 0)
    has = {node.id: node.amounts for node in scenario.nodes}
    for (node, name), amount in (*bought.items(), *running.items()):
        assert amount <= has[node].get(name, 0) * (1 + 1e-9)


@pytest.mark.parametrize("absurd", [False, True])
def test_awkward_markets_are_never_oversold_and_all_but_absurd_ones_are_exact(absurd):
    for seed in range(80):
        scenario = with_replicas(awkward(seed, absurd), seed)
        plan = solved(scenario)
        assert absurd or plan.status == "optimal"
        assert_nothing_is_oversold(scenario, plan)
        assert MARKET.tables(scenario, plan)
        for service in scenario.services[:2]:
            assert MARKET.explain_service(scenario, plan, service.id)


class Countdown(Deadline):
    """Expires once it has been asked so many times, so every stage can be the one cut short."""

    def __init__(self, checks):
        super().__init__(200)
        object.__setattr__(self, "asked", itertools.count(-checks))

    def expired(self):
        return next(self.asked) >= 0


@pytest.mark.parametrize("seed", range(12))
def test_nothing_is_oversold_at_any_deadline(seed, monkeypatch):
    monkeypatch.setattr(clearing, "SMALL", 0)
    scenario = with_replicas(awkward(seed, absurd=seed % 2), seed)
    if seed < 3:
        scenario = generated(60, 12, seed=seed, resources=True, spread_share=0.3)
    kinds = set()
    for checks in (0, 1, 30, 121, 124, 128, 131, 135, 10**6):
        plan = MARKET.solve(scenario, "auto", Countdown(checks), None)
        assert MARKET.verify(scenario, plan) == []
        assert_nothing_is_oversold(scenario, plan)
        kinds.add(plan.kind)
    assert seed >= 3 or kinds == {"cut-short", "equilibrium"}


def test_pairs_left_out_by_a_poor_guess_are_added(monkeypatch):
    scenario = generated(300, 40, resources=True)
    exact = holdings(solved(scenario))
    monkeypatch.setattr(clearing, "rough_premiums", lambda m, _: rough.opening_premiums(m))
    assert holdings(solved(scenario)) == pytest.approx(exact, rel=1e-6)


def test_ties_leave_few_purchases_and_stay_where_they_were():
    nodes = {f"n{n}": {"vcpus": 8, "resources": {"memory_gb": 16}} for n in range(6)}

    def tied(budget):
        bids = {f"s{n}": bid(1 if n else budget, **dict.fromkeys(nodes, 1)) for n in range(24)}
        shapes = dict.fromkeys(bids, replica(1, memory_gb=4))
        return with_fields(market(nodes, bids), services=shapes)

    first = solved(tied(1))
    assert len(holdings(first)) == 24
    assert holdings(solved(tied(1), previous=first)) == holdings(first)
    after = holdings(solved(tied(1.01), previous=first))
    assert all(after[place] > 0.9 for place in holdings(first))


@pytest.mark.parametrize(("seed", "budget"), [(0, 1e4), (1, 1e12), (2, 1e6), (0, 1e-12)])
def test_one_budget_far_from_the_rest_still_clears(seed, budget):
    scenario = generated(300, 30, resources=True, total_budget=300, spread_share=0.1, seed=seed)
    scenario = with_bids(scenario, lambda s: {"budget": budget} if s.id == "service-3" else {})
    assert solved(scenario).status == "optimal"
