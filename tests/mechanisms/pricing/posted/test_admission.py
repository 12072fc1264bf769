"""Admission for profit at posted prices."""

import pytest

from controlplane.mechanisms.pricing.scenario import PricingService
from tests.mechanisms.pricing import brute_force
from tests.mechanisms.pricing.builders import (
    PRICING,
    admissions,
    admitted,
    generated,
    node,
    planned,
    scenario,
    service,
    small_pool_for_profit,
    version_2,
    with_policy,
    with_service,
    with_services,
)

METHODS = pytest.mark.parametrize("method", ["auto", "kkt", "duality"])
QUOTAS = pytest.mark.parametrize("quotas", [True, False])
NODES = [node("n"), node("m", "b")]


def sliver(name="sliver", **fields):
    """It needs both nodes, and can pay only their lowest price."""
    terms = {"demand": {"a": 0.1, "b": 0.1}, "max_delay_ms": 2, "budget": 0.2}
    return service(name, **(terms | fields))


@METHODS
@QUOTAS
def test_a_sliver_at_each_node_does_not_drag_the_prices_down(method, quotas):
    services = [service("x"), sliver()]
    assert planned(scenario(NODES, services, quotas=quotas), method).profit < 5
    plan = planned(version_2(NODES, services, quotas=quotas), method)
    assert (admitted(plan), plan.profit) == ({"x"}, pytest.approx(28.5))


def test_version_1_can_ask_for_profit_and_version_2_for_the_most():
    assert admitted(planned(scenario(NODES, [sliver()], admission="profitable"))) == set()
    assert admitted(planned(version_2(NODES, [sliver()], admission="most"))) == {"sliver"}


@METHODS
@pytest.mark.parametrize("claim", [{"priority": 1}, {"incumbent": True}])
def test_a_priority_or_an_incumbent_is_served_at_a_loss(method, claim):
    plan = planned(version_2(NODES, [sliver(**claim)]), method)
    assert (admitted(plan), plan.profit) == ({"sliver"}, pytest.approx(-2.8))


@QUOTAS
@pytest.mark.parametrize(
    ("poor", "rich", "winner"),
    [
        ({}, {}, "rich"),
        ({"incumbent": True}, {}, "poor"),
        ({"incumbent": True}, {"priority": 1}, "rich"),
        ({"incumbent": True, "priority": 1}, {"priority": 1}, "poor"),
        ({"incumbent": True, "priority": -1}, {}, "poor"),
        ({"priority": 2}, {"incumbent": True, "priority": 1}, "poor"),
    ],
)
def test_priority_comes_before_incumbency_and_that_before_profit(quotas, poor, rich, winner):
    rivals = [
        service("poor", max_delay_ms=2, budget=6, **poor),
        service("rich", max_delay_ms=2, **rich),
    ]
    assert admitted(planned(version_2([node("n")], rivals, quotas=quotas))) == {winner}


def test_a_service_that_is_content_with_the_cloud_is_admitted():
    plan = planned(version_2([node("n", fixed_cost=99)], [service("x")]))
    assert (admitted(plan), plan.profit) == ({"x"}, 0)


def test_the_verifier_rejects_a_loss_that_nobody_has_a_claim_to():
    plan = planned(scenario(NODES, [sliver()]))
    (fault,) = PRICING.verify(scenario(NODES, [sliver()], admission="profitable"), plan)
    assert "loses 2.8" in fault


@pytest.mark.parametrize("policy", [{}, {"min_gain": 50}, {"move_cost": 50}])
def test_stability_does_not_keep_a_loss(policy):
    before = planned(version_2(NODES, [sliver(priority=1)]))
    assert planned(version_2(NODES, [sliver()], **policy), previous=before).profit == 0


def test_stability_does_not_keep_out_a_newcomer_that_pays():
    before = planned(version_2(NODES, [service("x")]))
    late = service("late", demand={"b": 0.35}, max_delay_ms=2)
    plan = planned(version_2(NODES, [service("x"), late]), previous=before)
    assert (admitted(plan), plan.profit) == ({"x", "late"}, pytest.approx(28.75))


@QUOTAS
def test_a_refusal_names_a_budget_that_is_accepted_and_nothing_of_a_rival(quotas):
    rivals = [
        service("secret", budget=777),
        service("x", demand={"a": 2}, max_delay_ms=2, budget=2),
    ]
    pool = version_2([node("n")], rivals, quotas=quotas)
    refused = planned(pool).services["x"]
    assert refused.reason == (
        "serving it would not add to the pool's profit;"
        " a budget of 10 or a delay limit of 50 ms would admit it"
    )
    assert admitted(planned(with_service(pool, "x", budget=10))) == {"secret", "x"}


def test_where_no_budget_would_do_a_refusal_says_what_would():
    pool = version_2(NODES, [sliver(budget=0.1)])
    refused = planned(pool).services["sliver"]
    assert (refused.least_budget, refused.least_max_delay_ms) == (None, None)
    assert "a budget of 0.2 together with a delay limit of 50 ms" in refused.reason
    assert not admitted(planned(with_service(pool, "sliver", budget=1e6)))
    assert admitted(planned(with_service(pool, "sliver", budget=0.2, max_delay_ms=50)))


@pytest.mark.parametrize("seed", range(12))
def test_all_methods_match_brute_force(seed):
    pool = small_pool_for_profit(seed)
    counts, profit = brute_force.optimum(pool)
    for method in ("auto", "duality", "kkt"):
        plan = planned(pool, method)
        assert (plan.status, admissions(pool, admitted(plan))) == ("optimal", counts)
        assert plan.profit == pytest.approx(profit, abs=1e-5)


@QUOTAS
@pytest.mark.parametrize("seed", range(8))
def test_the_closed_form_matches_on_one_node(quotas, seed):
    pool = small_pool_for_profit(seed, nodes=1, quotas=quotas)
    closed, exact = planned(pool, "single-node"), planned(pool, "kkt")
    assert admissions(pool, admitted(closed)) == admissions(pool, admitted(exact))
    assert closed.profit == pytest.approx(exact.profit, abs=1e-5)


def with_lowballers(pool):
    """Slivers at every node, large orders at the cloud's price, and images that fill a node."""
    sites, orders = list(pool.services[0].demand), []
    storage_gb = min(entry.storage_gb for entry in pool.nodes)
    for index in range(2):
        terms = {"placement_cost": 0.02, "delay_penalty": 0, "size_gb": 1}
        slivers = {entry.site: 0.1 for entry in pool.nodes}
        orders += [
            terms | {"demand": slivers, "max_delay_ms": 0.5, "budget": 9 * index + 0.02},
            terms
            | {"demand": dict.fromkeys(sites, 30), "max_delay_ms": 35, "budget": 0.31 * len(sites)},
            terms
            | {"demand": {sites[index]: 3}, "max_delay_ms": 30, "budget": 9, "size_gb": storage_gb},
        ]
    extra = [PricingService(id=f"low{index}", **order) for index, order in enumerate(orders)]
    return with_services(pool, [*pool.services, *extra])


@pytest.mark.usefixtures("brief_search")
def test_the_search_is_not_misled_by_lowballers():
    honest = with_policy(generated(sites=40, nodes=8, services=10), admission="profitable")
    assert planned(with_lowballers(honest)).profit >= 0.97 * planned(honest).profit


@QUOTAS
@pytest.mark.parametrize("seconds", [1e-6, 0.02, 0.2])
def test_no_deadline_makes_a_plan_lose_money(quotas, seconds):
    pool = generated(sites=10, nodes=8, services=2, bidders=3, quotas=quotas)
    pool = with_lowballers(with_policy(pool, admission="profitable"))
    assert planned(pool, seconds=seconds).total_profit >= 0
