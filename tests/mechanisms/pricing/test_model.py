"""What the model decides in cases small enough to work out by hand."""

import subprocess
import sys

import pytest

from controlplane.mechanisms.pricing.plan import PricingPlan
from controlplane.mechanisms.pricing.scenario import PricingScenario
from edgemarket.internal.schema import InputError, parse
from tests.mechanisms.pricing.builders import (
    PRICING,
    admitted,
    bidder,
    document,
    generated,
    node,
    planned,
    scenario,
    service,
    with_service,
)


def test_a_quota_sells_what_a_whole_node_cannot():
    services = [service("x"), service("y")]
    assert planned(scenario([node("n")], services)).profit == pytest.approx(10 * 5 - 2)
    whole = planned(scenario([node("n")], services, quotas=False))
    assert whole.profit == pytest.approx(6 * 5 - 1.5)
    assert sorted(len(entry.offers) for entry in whole.services.values()) == [0, 1]


def test_a_node_that_does_not_pay_is_off():
    plan = planned(scenario([node("n", fixed_cost=40)], [service("x")]))
    assert (plan.nodes["n"].active, plan.nodes["n"].price, plan.profit) == (False, None, 0)


def test_a_node_has_its_own_menu():
    plan = planned(scenario([node("n", prices=[2, 5.5, 6])], [service("x")]))
    assert plan.nodes["n"].price == 5.5


def test_the_average_scheme_posts_the_mean_of_the_menu():
    plan = planned(scenario([node("n")], [service("x")], prices=[1, 2, 6], scheme="average"))
    assert plan.nodes["n"].price == 3


@pytest.mark.parametrize(
    "limit",
    [
        {"requires": {"gpu": "yes"}},
        {"avoid_nodes": ["near"]},
        {"eligible_nodes": {"a": ["far"]}},
        {"size_gb": 150},
    ],
)
def test_a_service_is_kept_off_nodes_that_may_not_run_it(limit):
    nodes = [node("near"), node("far", "b", storage_gb=200, labels={"gpu": "yes"})]
    assert list(planned(scenario(nodes, [service("x")])).services["x"].offers) == ["near"]
    assert list(planned(scenario(nodes, [service("x", **limit)])).services["x"].offers) == ["far"]


def test_a_site_has_its_own_cloud_delay():
    data = document([node("n")], [service("x")])
    data["sites"][0]["cloud_delay_ms"] = 25
    assert planned(parse(PricingScenario, data)).nodes["n"].price == 3


def test_priority_comes_before_count_and_count_before_profit():
    def needy(name, vcpus, **fields):
        return service(name, demand={"a": vcpus}, max_delay_ms=2, **fields)

    small = [needy("x", 4, budget=4), needy("y", 4, budget=4)]
    assert admitted(planned(scenario([node("n")], [needy("big", 10), *small]))) == {"x", "y"}
    pool = scenario([node("n")], [needy("big", 10, priority=1), *small])
    assert admitted(planned(pool)) == {"big"}


@pytest.mark.parametrize("quotas", [True, False])
@pytest.mark.parametrize(
    ("limits", "cause", "field", "least"),
    [
        ({"budget": 5}, "budget of 5 does not pay", "budget", 6),
        ({"max_delay_ms": 1}, "serve site a is within", "max_delay_ms", 2),
        ({"max_delay_ms": 10, "demand": {"a": 20}}, "too few vCPUs", "max_delay_ms", 26),
        ({"max_delay_ms": 26, "budget": 7}, "budget of 7 does not pay", "budget", 9),
        ({"max_delay_ms": 26, "budget": 7}, "budget of 7 does not pay", "max_delay_ms", 42),
        ({"max_delay_ms": 9, "requires": {"gpu": "yes"}}, "no node can", "max_delay_ms", 50),
    ],
)
def test_a_refusal_names_the_least_change_that_admits(quotas, limits, cause, field, least):
    pool = scenario([node("n")], [service("x", **limits)], prices=[2, 5], quotas=quotas)
    refused = planned(pool).services["x"]
    assert not refused.admitted
    assert cause in refused.reason
    assert getattr(refused, f"least_{field}") == least
    assert f"of {least}" in refused.reason
    assert admitted(planned(with_service(pool, "x", **{field: least}))) == {"x"}
    assert admitted(planned(with_service(pool, "x", **{field: least * 0.99}))) == set()


def test_a_service_that_is_crowded_out_learns_nothing_of_the_others():
    first = service("secret", demand={"a": 7}, max_delay_ms=2, priority=1, budget=777)
    pool = scenario([node("n")], [first, service("x", max_delay_ms=2)])
    refused = planned(pool).services["x"]
    assert "same or higher priority" in refused.reason
    assert "secret" not in refused.reason
    assert "777" not in refused.reason
    assert (refused.least_budget, refused.least_max_delay_ms) == (None, 26)
    assert admitted(planned(with_service(pool, "x", max_delay_ms=26))) == {"secret", "x"}


ODD_SERVICES = [
    {"demand": {}},
    {"demand": {"a": 0}},
    {"demand": {"island": 3}},
    {"demand": {"island": 3}, "max_delay_ms": 1},
    {"demand": {"a": 1e12}, "budget": 1e12},
    {"demand": {"a": 1e11, "b": 1e-6}, "budget": 1e12},
    {"demand": {"a": 1e-7}, "max_delay_ms": 10},
    {"demand": {"a": 1e-300}},
    {"budget": 0},
    {"delay_penalty": 0},
    {"delay_penalty": 1e12},
    {"max_delay_ms": 0},
    {"max_delay_ms": 1e12, "size_gb": 0},
    {"placement_cost": 1e12},
    {"priority": -(2**31), "max_delay_ms": 30},
    {"bid": {"budget": 1e12, "values": {"n": 1e-9}}},
]


@pytest.mark.parametrize("quotas", [True, False])
@pytest.mark.parametrize("odd", ODD_SERVICES, ids=str)
def test_one_odd_service_does_not_spoil_the_plan(odd, quotas):
    nodes = [node("n"), node("m", "b"), node("empty", vcpus=0)]
    others = [service("x"), service("needy", demand={"b": 2}, max_delay_ms=10)]
    without = planned(scenario(nodes, others, quotas=quotas))
    plan = planned(scenario(nodes, [service("odd", **odd), *others], quotas=quotas))
    assert admitted(plan) >= {"x", "needy"}
    assert plan.profit >= without.profit - 1


@pytest.mark.parametrize("method", ["auto", "kkt", "duality"])
@pytest.mark.parametrize(
    ("nodes", "services", "policy", "profit"),
    [
        ([], [], {}, 0),
        ([node("n")], [], {}, 0),
        ([], [service("x"), service("y", max_delay_ms=1), bidder("z", 1, {})], {}, 0),
        ([node("n", vcpus=0, variable_cost=5)], [service("x")], {}, 0),
        ([node("n")], [service("x")], {"cloud_price": 0}, 6 * 3 - 1.5),
        ([node("n")], [service("x", max_delay_ms=2)], {"prices": [0], "cloud_price": 0}, -1.5),
        ([node("n")], [service("x")], {"cloud_delay_ms": 0}, 0),
    ],
)
def test_odd_pools(method, nodes, services, policy, profit):
    assert planned(scenario(nodes, services, **policy), method).profit == pytest.approx(profit)


@pytest.mark.parametrize("method", ["auto", "kkt", "duality"])
@pytest.mark.parametrize("quotas", [True, False])
@pytest.mark.parametrize("seconds", [1e-9, 0.02, 0.2])
def test_a_plan_is_valid_however_short_the_deadline(method, quotas, seconds):
    pool = generated(sites=20, nodes=12, services=12, bidders=3, binding=0.5, quotas=quotas)
    plan = planned(pool, method, seconds=seconds)
    assert plan.status == "feasible"
    assert admitted(plan) >= {s.id for s in pool.services if (s.max_delay_ms or 60) >= 60}


@pytest.mark.usefixtures("brief_search")
def test_the_search_comes_within_a_few_percent_of_its_bound():
    plan = planned(generated(sites=20, nodes=13, services=12, seed=3))
    assert plan.profit >= 0.93 * plan.bound


@pytest.mark.usefixtures("brief_search")
def test_the_search_without_quotas_finds_what_the_milp_proves():
    pool = generated(sites=18, nodes=7, services=5, capacity=0, quotas=False)
    assert planned(pool).profit == pytest.approx(planned(pool, "duality").profit)


def test_a_plan_survives_its_own_json():
    pool = generated(sites=3, nodes=3, services=3, bidders=2, binding=1, capacity=2)
    plan = planned(pool)
    assert parse(PricingPlan, plan.document()) == plan
    assert PRICING.outcome(pool, plan).profit == pytest.approx(plan.profit + plan.spot_profit)
    assert [len(table.rows) for table in PRICING.tables(pool, plan)[:2]] == [3, 5]


def test_the_closed_form_needs_one_node():
    with pytest.raises(InputError, match="method: single-node needs one node, not 2"):
        planned(scenario([node("n"), node("m")], []), "single-node")


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"prices": None}, "pricing: needs either prices or price_range"),
        ({"price_range": {"min": 1, "max": 2}}, "pricing: needs either prices or price_range"),
        ({"prices": None, "price_range": {"min": 2, "max": 2}}, "price_range: min should be"),
        ({"min_gain": -1}, "pricing.min_gain"),
    ],
)
def test_a_bad_policy_is_refused_by_name(policy, message):
    with pytest.raises(InputError, match=message):
        scenario([], [], **policy)


def test_the_generator_is_seeded_and_takes_a_real_topology():
    pool = generated(topology="sndlib/polska", nodes=20, bidders=1)
    assert parse(PricingScenario, pool.document()) == pool
    assert "Warsaw" in pool.site_ids
    assert pool == generated(topology="sndlib/polska", nodes=20, bidders=1)
    assert pool != generated(topology="sndlib/polska", nodes=20, bidders=1, seed=1)
    with pytest.raises(InputError, match="sites: sndlib/polska has only 12 sites"):
        generated(topology="sndlib/polska", sites=13)


def test_importing_the_mechanism_loads_no_numeric_library():
    code = "import sys, controlplane.mechanisms.pricing.mechanism; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
