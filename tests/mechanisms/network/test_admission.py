"""Who is served when not everyone can be, what the others are told, and odd input."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controlplane.mechanisms.registry import parse_scenario
from edgemarket.internal.schema import InputError
from tests.mechanisms.network.scenarios import (
    NETWORK,
    admitted,
    document,
    levels,
    paths,
    planned,
    scenario,
)

ONLY_B = [{"id": "B", "site": "b"}]


@pytest.mark.parametrize("method", NETWORK.methods)
def test_more_requests_come_before_more_profit(method):
    plan = planned(scenario({}, [("a", 49), ("a", 10), ("a", 12)]), method)
    assert admitted(plan) == ["r1", "r2"]
    assert plan.requests["r0"].reason == (
        "only 27.5 of 49 Gbps fit, limited by the largest level of node A"
    )


@pytest.mark.parametrize("method", NETWORK.methods)
def test_a_small_request_makes_way_for_one_with_no_other_node(method):
    plan = planned(scenario({"ab": 80}, [("a", 30), ("a", 45, ["B"])]), method)
    assert (admitted(plan), paths(plan, "r1")) == (["r0", "r1"], {"A": "a"})


def test_of_as_many_requests_the_more_profitable_are_served():
    assert admitted(planned(scenario({}, [("a", 20), ("a", 48)]))) == ["r1"]


@pytest.mark.parametrize(
    ("links", "requests", "nodes", "policy", "reason"),
    [
        ({"bc": 50}, [("a", 5)], ONLY_B, {}, "no node that it may use can be reached from site a"),
        ({"ab": 0}, [("a", 5)], ONLY_B, {}, "no bandwidth on link a → b"),
        ({"ab": 20}, [("a", 30)], ONLY_B, {}, "19.8 of 30 Gbps fit, limited by link a → b"),
        ({"ab": 20, "ac": 0, "cb": 0}, [("a", 30)], ONLY_B, {}, "no bandwidth on link a → c"),
        ({"ab": 90}, [("a", 60)], ONLY_B, {}, "from site a serve 49.5 at most"),
        ({"ab": 90}, [("a", 5, ["B"])], ONLY_B, {}, "no node that it may use"),
        ({"ab": 90}, [("a", 5)], [], {}, "the pool has no node"),
        ({"ab": 90}, [("a", 60)], None, {"budget_gbps": 50}, "budget_gbps allows 49.5"),
        ({}, [("a", 25), ("b", 20)], None, {"budget_gbps": 50}, "limited by budget_gbps of 50"),
    ],
)
def test_a_refusal_names_its_bottleneck(links, requests, nodes, policy, reason):
    plan = planned(scenario(links, requests, nodes, **policy))
    (refused,) = (request for request in plan.requests.values() if not request.admitted)
    assert reason in refused.reason


def test_each_part_of_a_disconnected_graph_serves_its_own():
    plan = planned(scenario({"ab": 80, "cd": 80}, [("a", 70), ("c", 70)]))
    assert (paths(plan), paths(plan, "r1")) == ({"A": "a", "B": "ab"}, {"C": "c", "D": "cd"})


def test_a_link_with_no_bandwidth_is_routed_around():
    assert paths(planned(scenario({"ab": 0, "ac": 50, "cb": 50}, [("a", 9)], ONLY_B))) == {
        "B": "acb"
    }


def test_parallel_links_add_up_and_share_their_cost():
    links = [("ab", {"bandwidth_gbps": 30, "cost": 0.1}), ("ba", 10), ("aa", 5)]
    plan = planned(scenario(links, [("a", 39)], ONLY_B))
    assert plan.profit == pytest.approx(39 * (1 - 0.75 * 0.1 - 0.25 * 0.5) - 10)


def test_own_costs_and_limits_decide_between_nodes_and_links():
    nodes = [
        {"id": "dear", "site": "a", "compute_cost": 2},
        {"id": "small", "site": "a", "max_gbps": 29},
        {"id": "far", "site": "b", "compute_cost": 0.1},
    ]
    cheap = {"bandwidth_gbps": 50, "cost": 0.01}
    plan = planned(scenario({"ab": 50, "ac": cheap, "cb": cheap}, [("a", 20)], nodes))
    assert paths(plan) == {"far": "acb"}


def test_nodes_at_one_site_share_a_request_without_a_link():
    nodes = [{"id": name, "site": "a"} for name in "XY"]
    plan = planned(scenario({}, [("a", 99)], nodes))
    assert (paths(plan), plan.status) == ({"X": "a", "Y": "a"}, "optimal")


@pytest.mark.parametrize("method", NETWORK.methods)
@pytest.mark.parametrize("nodes", [[], None])
def test_a_pool_with_no_requests_switches_nothing_on(method, nodes):
    plan = planned(scenario({"ab": 50}, [], nodes), method)
    assert (plan.status, plan.profit, levels(plan)) == ("optimal", 0, {})


def test_a_request_with_no_traffic_is_admitted_and_costs_nothing():
    plan = planned(scenario({"ab": 50}, [("a", 0), ("b", 20), ("c", 0)]))
    assert (admitted(plan), levels(plan)) == (["r0", "r1", "r2"], {"B": 30})
    assert (paths(plan), paths(plan, "r2")) == ({"B": "ab"}, {})


@pytest.mark.parametrize("method", NETWORK.methods)
def test_requests_of_very_different_sizes_leave_each_other_alone(method):
    links = {"ab": 80, "bc": 80}
    alone = planned(scenario(links, [("a", 70)]), method)
    mixed = planned(scenario(links, [("a", 70), ("a", 1e-9), ("c", 1e12)]), method)
    assert admitted(mixed) == ["r0", "r1"]
    assert mixed.profit == pytest.approx(alone.profit, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d["requests"][0].update(site="z"), "requests[0].site: unknown site 'z'"),
        (lambda d: d["nodes"][1].update(site="z"), "nodes[1].site: unknown site 'z'"),
        (lambda d: d["requests"][0].update(avoid_nodes=["Z"]), "avoid_nodes: unknown node 'Z'"),
        (lambda d: d["requests"].append(d["requests"][0]), "requests[1].id: duplicate id"),
        (lambda d: d["requests"][0].update(rate_gbps=-1), "requests[0].rate_gbps"),
        (lambda d: d["links"][0].pop("bandwidth_gbps"), "links[0].bandwidth_gbps: is required"),
        (lambda d: d["network"].update(max_utilization=1), "network.max_utilization"),
        (lambda d: d["network"].update(min_price=2), "network.min_price"),
        (lambda d: d["network"].update(levels_gbps=[]), "network.levels_gbps"),
    ],
)
def test_bad_input_is_refused_by_field(change, message):
    data = document({"ab": 50}, [("a", 5)])
    change(data)
    with pytest.raises(InputError) as refusal:
        parse_scenario(data)
    assert message in str(refusal.value)


SITES = st.sampled_from("abcd")
AMOUNTS = st.sampled_from([0, 1e-9, 1e-3, 7, 21, 33.3, 49.5, 60, 99, 1e5, 1e12])
WEIGHTS = st.sampled_from([0, 0.01, 10, 1e6])


@settings(max_examples=40)
@given(
    links=st.lists(st.tuples(st.tuples(SITES, SITES), AMOUNTS), min_size=2, max_size=6),
    requests=st.lists(st.tuples(SITES, AMOUNTS), min_size=2, max_size=4),
    homes=st.lists(SITES, min_size=2, max_size=4),
    weights=st.tuples(WEIGHTS, WEIGHTS, WEIGHTS),
)
def test_any_pool_gets_a_valid_plan_from_every_method(links, requests, homes, weights):
    nodes = [{"id": f"n{n}", "site": site} for n, site in enumerate(homes)]
    names = ("processing_weight", "link_weight", "operator_latency_weight")
    pool = scenario(links, requests, nodes, **dict(zip(names, weights, strict=True)))
    auto, game, central = (planned(pool, method) for method in NETWORK.methods)
    assert len(admitted(auto)) == len(admitted(game)) == len(admitted(central))
    assert auto.objective >= game.objective - 1e-6 * abs(game.objective)
    assert auto.bound >= central.profit - 1e-6 * abs(central.profit)
    assert NETWORK.outcome(pool, auto).profit == pytest.approx(auto.profit)
