"""What a running pool relies on: link changes, outcomes, stability and explanations."""

import subprocess
import sys

import pytest

from controlplane.mechanisms.contents import Contents
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.network.problem import Problem
from controlplane.mechanisms.network.scenario import LinkChange
from controlplane.mechanisms.network.search.carry_over import carried_over
from controlplane.mechanisms.network.search.greedy import fill
from controlplane.mechanisms.registry import parse_plan
from edgemarket.internal.schema import InputError
from tests.mechanisms.network.scenarios import (
    AMPLE_S,
    NETWORK,
    admitted,
    generated,
    levels,
    moves,
    paths,
    planned,
    scenario,
)

RING = {"ab": 80, "ac": 80, "cb": 80}
ONLY_B = [{"id": "B", "site": "b"}]


def changed(given, *changes):
    frame, contents = NETWORK.take_apart(given)
    return NETWORK.assemble(frame, Contents(contents.nodes, contents.buyers, {"links": changes}))


def test_a_link_that_goes_down_is_routed_around_and_a_new_one_is_used():
    given = scenario(RING, [("a", 20)], ONLY_B)
    before = planned(given)
    down = planned(changed(given, LinkChange(a="b", b="a", down=True)), previous=before)
    assert (paths(before), paths(down)) == ({"B": "ab"}, {"B": "acb"})
    line = scenario({"ac": 80, "cb": 80}, [("a", 20)], ONLY_B)
    joined = changed(line, LinkChange(a="a", b="b", bandwidth_gbps=30))
    assert paths(planned(joined, previous=down)) == {"B": "ab"}


def test_a_change_keeps_what_it_leaves_out_and_covers_parallel_links():
    given = scenario([("ab", {"bandwidth_gbps": 30, "cost": 0.1}), ("ba", 10)], [])
    wider = changed(given, LinkChange(a="a", b="b", bandwidth_gbps=80)).arcs()["b", "a"]
    dearer = changed(given, LinkChange(a="b", b="a", cost=2)).arcs()["a", "b"]
    assert (wider.bandwidth_gbps, wider.cost) == pytest.approx((80, 0.2))
    assert (dearer.bandwidth_gbps, dearer.cost) == pytest.approx((40, 2))
    assert changed(given, LinkChange(a="a", b="gone", bandwidth_gbps=1)).links == given.links


@pytest.mark.parametrize(
    ("change", "fields"),
    [
        (LinkChange(a="b", b="a", down=True), []),
        (LinkChange(a="a", b="c", bandwidth_gbps=1), []),
        (LinkChange(a="a", b="c", cost=1), ["bandwidth_gbps"]),
        (LinkChange(a="z", b="a"), ["a"]),
        (LinkChange(a="a", b="a", bandwidth_gbps=1), ["b"]),
    ],
)
def test_a_change_must_fit_the_pool(change, fields):
    frame, _ = NETWORK.take_apart(scenario({"ab": 80, "bc": 80}, []))
    assert [violation.field for violation in change.problems_in(frame)] == fields


def test_the_outcome_tells_every_node_on_a_route_what_to_do():
    nodes = [{"id": name, "site": name[0].lower(), "max_gbps": 0} for name in ("A", "B", "C2")]
    given = scenario({"ab": 80, "bc": 60}, [("a", 20)], [*nodes, {"id": "C", "site": "c"}])
    plan = planned(given)
    result = NETWORK.outcome(given, plan)
    tables = {name: node.details["forwarding"] for name, node in result.nodes.items()}
    rule = {"request": "r0", "node": "C", "path": ["a", "b", "c"], "share": 1, "rate_gbps": 20}
    assert tables == {
        name: {"capacity_gbps": capacity, "rules": [rule | {"next_site": site}]}
        for name, capacity, site in (("A", 0, "b"), ("B", 0, "c"), ("C2", 0, "c"), ("C", 30, ""))
    }
    assert (result.payment("r0"), result.cost, result.profit) == (20, 27.5, plan.profit)
    assert (result.nodes["C"].price, result.nodes["A"].price) == (1, None)
    assert result.utilization("C") == pytest.approx(2 / 3)
    assert result.services["r0"].details["expected_delay"] == pytest.approx(1 / 60 + 1 / 40 + 0.1)
    gauges = {gauge.name: gauge.values for gauge in result.gauges}
    assert gauges["link_utilization_ratio"]["a", "b"] == 0.25
    assert gauges["link_delay_seconds_per_gigabit"]["c", "b"] == 1 / 60
    assert gauges["node_delay_seconds_per_gigabit"] == {("C",): 0.1}


def test_reading_a_plan_loads_no_numeric_library(tmp_path):
    given = scenario(RING, [("a", 70)])
    code = f"""
import sys
from controlplane.mechanisms.network.mechanism import Network
network = Network()
given = network.scenario_type.model_validate({given.document()!r})
plan = network.plan_type.model_validate({planned(given).document()!r})
assert network.outcome(given, plan).nodes and network.tables(given, plan)
assert not {{"numpy", "ortools", "cvxpy"}} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("method", NETWORK.live_methods)
def test_an_unchanged_pool_moves_nothing_even_after_a_rushed_plan(method):
    given = generated(nodes=10, scale=1.6)
    given = given.model_copy(update={"network": given.network.model_copy(update={"min_gain": 0})})
    first = plan = planned(given, method, limit_s=1e-9)
    if first.scenario_digest is None:  # a busy machine did not get to every request
        first = plan = planned(given, method)
    for _ in range(3):
        plan = planned(given, method, parse_plan(plan.document()))
        assert not moves(given, first, plan)
        assert (plan.nodes, plan.bound, plan.status) == (first.nodes, first.bound, first.status)


@pytest.mark.parametrize(
    ("policy", "node"),
    [
        ({"min_gain": 0.2}, "A"),
        ({"min_gain": 0.01}, "B"),
        ({"min_gain": 0, "move_cost": 1}, "A"),
        ({"min_gain": 0, "move_share": 0.1}, "A"),
        ({"min_gain": 0, "move_share": 0.01}, "B"),
    ],
)
def test_a_small_gain_is_not_worth_a_move(policy, node):
    def pool(cost):
        nodes = [{"id": "A", "site": "a"}, {"id": "B", "site": "a", "compute_cost": cost}]
        return scenario({}, [("a", 25)], nodes, **policy)

    plan = planned(pool(0.2), previous=planned(pool(0.3)))
    assert list(paths(plan)) == [node]
    assert plan.bound == pytest.approx(25 - 0.2 * 30)
    assert plan.status == ("optimal" if node == "B" else "feasible")


def test_followers_settle_again_on_the_routes_in_force():
    before = planned(scenario(RING, [("a", 75)]))
    given = scenario(RING, [("a", 77)])
    after = planned(given, previous=before)
    assert (paths(after), levels(after)) == (paths(before), levels(before))
    assert after.requests["r0"].routes[0].share != before.requests["r0"].routes[0].share


def test_growth_raises_a_level_before_it_moves_anything():
    before = planned(scenario(RING, [("a", 75)], min_gain=1))
    after = planned(scenario(RING, [("a", 95)], min_gain=1), previous=before)
    assert paths(after) == paths(before)
    assert sum(levels(after).values()) == 100


def test_a_cordoned_node_is_left_and_a_new_request_is_served():
    before = planned(scenario(RING, [("a", 20)], min_gain=1))
    given = scenario(RING, [("a", 20, ["A"]), ("c", 45, ["A"])], min_gain=1)
    after = planned(given, previous=before)
    assert admitted(after) == ["r0", "r1"]
    assert "A" not in levels(after)


def test_prices_move_in_steps_until_they_arrive():
    plan = planned(scenario({}, [("a", 20)]))
    given = scenario({}, [("a", 20)], max_price=1.25, max_price_change=0.1)
    seen = []
    for _ in range(4):
        plan = planned(given, previous=plan)
        seen.append((round(plan.requests["r0"].routes[0].price, 9), plan.status))
        assert plan.bound == pytest.approx(17.5)
        assert plan.provisional == (len(seen) < 4)
    assert seen == [(1.1, "feasible"), (1.2, "feasible"), (1.25, "optimal"), (1.25, "optimal")]


@pytest.mark.parametrize("method", NETWORK.methods)
def test_a_previous_plan_of_another_scenario_does_no_harm(method):
    other = planned(generated(nodes=5, seed=1, scale=0.5), "leader-optimal")
    given = generated(nodes=5, seed=2, scale=0.7)
    assert len(admitted(planned(given, method, other))) == 3


def test_explaining_a_node_shows_that_its_level_and_price_earn_the_most():
    given = scenario(RING, [("a", 35)])
    plan = planned(given)
    why, by_level, by_price = NETWORK.explain_node(given, plan, "A", Deadline(AMPLE_S))
    assert "serves 35 Gbps of r0" in why.rows[0][0]
    profits = {level: profit for level, _, profit, *_ in by_level.rows}
    assert (profits[0], profits[40], profits[50]) == pytest.approx((7.5, 25, 22.5))
    assert profits[30] < 25
    assert [row[2] for row in by_price.rows] == pytest.approx([18.7, 23.425, 25])
    why, by_level = NETWORK.explain_node(given, plan, "B", Deadline(AMPLE_S))
    assert why.rows[0][0].startswith("off")
    assert [row[2] for row in by_level.rows[:2]] == pytest.approx([25, 17.5])
    late = NETWORK.explain_node(given, plan, "B", Deadline(0))[1]
    assert "time limit" in late.rows[1][-1]


def test_explaining_a_request_shows_equal_marginal_costs_or_its_bottleneck():
    given = scenario(RING, [("a", 70), ("d", 70)])
    plan = planned(given)
    _, routes, others = NETWORK.explain_service(given, plan, "r0")
    first, second = (row[routes.columns.index("next Gbps costs")] for row in routes.rows)
    assert first == pytest.approx(second)
    assert [row[-1] for row in others.rows] == ["off; switching it on costs 7.5"]
    assert "refused: needs 70 Gbps" in NETWORK.explain_service(given, plan, "r1")[0].rows[0][0]
    with pytest.raises(InputError, match="unknown request 'r9'"):
        NETWORK.explain_service(given, plan, "r9")


def test_the_greedy_plan_tries_the_routes_in_force_first():
    before = planned(scenario(RING, [("a", 75, ["A"])]))
    problem = Problem(scenario(RING, [("a", 95)]))
    usual = carried_over(problem, before, [0])
    design, _ = fill(problem, problem.empty_design(), [0], Deadline(AMPLE_S), usual)
    assert design.pairs == usual.pairs
    assert design.levels.tolist() == [0, 50, 50]
