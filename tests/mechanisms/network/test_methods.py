"""What each method earns, and what its status and bounds promise."""

import pytest

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.network.model.traffic import Traffic
from controlplane.mechanisms.network.paper.alternating import greedy_start
from controlplane.mechanisms.network.problem import Problem
from tests.mechanisms.network.brute_force import best_objective
from tests.mechanisms.network.scenarios import (
    AMPLE_S,
    NETWORK,
    admitted,
    generated,
    levels,
    paths,
    planned,
    scenario,
)

TRIANGLE = {"ab": 40, "bc": 60, "ac": 25}
TINY = {
    "one request": (TRIANGLE, [("a", 95)], {}),
    "two requests": (TRIANGLE, [("a", 72), ("c", 31)], {"levels_gbps": [40]}),
    "a line": ({"ab": 50, "bc": 30}, [("a", 58), ("b", 35)], {"levels_gbps": [30, 50]}),
    "a tight budget": (TRIANGLE, [("a", 62)], {"budget_gbps": 70}),
    "a narrow way": ({"ab": 20, "ac": 20, "cb": 20}, [("a", 80)], {}),
}


@pytest.mark.parametrize("weight", [0, 0.1, 20])
@pytest.mark.parametrize("name", TINY)
def test_leader_optimal_matches_brute_force(name, weight):
    links, requests, policy = TINY[name]
    given = scenario(links, requests, operator_latency_weight=weight, **policy)
    plan = planned(given, "leader-optimal")
    assert plan.objective == pytest.approx(best_objective(given), rel=2e-6)
    assert plan.status == "optimal"
    assert plan.document()["equilibrium"] is False


@pytest.mark.parametrize(("nodes", "scale"), [(5, 1.0), (5, 1.5), (10, 1.0)])
def test_auto_lies_between_the_game_and_the_central_optimum(nodes, scale):
    given = generated(nodes=nodes, scale=scale, seed=1)
    auto, game, central = (planned(given, method) for method in NETWORK.methods)
    assert game.objective < auto.objective <= central.objective_bound
    assert auto.objective > 0.97 * central.objective
    assert auto.bound >= central.profit
    assert auto.objective_bound >= central.objective


def test_the_bound_holds_on_a_network_too_large_to_list_its_routes():
    given = generated(nodes=30, scale=1.0, seed=1, operator_latency_weight=0)
    auto, central = planned(given), planned(given, "leader-optimal")
    assert auto.profit < central.profit <= auto.bound + 1e-9
    assert central.profit >= 0.999 * central.bound
    assert auto.status == "feasible"


def test_a_light_load_is_proven_optimal_with_its_delays():
    assert planned(generated(nodes=30, scale=0.5)).status == "optimal"


def test_a_plan_that_meets_its_bound_is_optimal():
    plan = planned(scenario({"ab": 80}, [("a", 35), ("b", 20)]))
    assert (plan.status, levels(plan)) == ("optimal", {"A": 40, "B": 30})
    assert plan.profit == plan.bound == pytest.approx(55 - 0.25 * 70)


def test_the_latency_weight_trades_profit_for_delay():
    results = []
    for weight in (0, 5, 1000):
        given = scenario(TRIANGLE, [("a", 49), ("b", 39)], operator_latency_weight=weight)
        plan = planned(given)
        results.append((plan.profit, Traffic(given, plan).total_delay()))
    profits, delays = zip(*results, strict=True)
    assert profits[0] > profits[1] > profits[2]
    assert delays[0] > delays[1] > delays[2]


def test_a_discount_steers_followers_who_care_little_for_delay():
    links, requests = {"ab": 80}, [("a", 55)]
    weights = {"processing_weight": 0.01, "link_weight": 0.01}
    steered = planned(scenario(links, requests, **weights))
    fixed = planned(scenario(links, requests, min_price=1, **weights))
    prices = {route.node: route.price for route in steered.requests["r0"].routes}
    assert prices["A"] < prices["B"] == 1
    assert steered.profit > fixed.profit + 1


def test_indifferent_followers_do_as_the_operator_likes():
    given = scenario({"ab": 80}, [("a", 55)], processing_weight=0, link_weight=0)
    assert planned(given).profit == pytest.approx(planned(given, "leader-optimal").profit)


def test_the_greedy_start_widens_until_no_node_is_overbooked():
    problem = Problem(scenario({"ab": 99, "bc": 99, "cd": 99}, [("a", 70), ("b", 45)]))
    start = greedy_start(problem, [0, 1], Deadline(AMPLE_S))
    assert len(start.offers) > 3
    assert problem.load(start.offers)[: problem.node_count].max() <= 49.5
    assert [sum(o.share for o in own) for own in start.by_request.values()] == pytest.approx([1, 1])


def test_the_leader_takes_a_detour_where_the_short_way_is_too_narrow():
    nodes = [{"id": "B", "site": "b"}]
    plan = planned(scenario({"ab": 20, "ac": 80, "cb": 80}, [("a", 35)], nodes), "alternating")
    assert (paths(plan), levels(plan)) == ({"B": "acb"}, {"B": 40})


def test_every_dynamics_ends_the_game_in_the_same_place():
    requests = [("a", 70), ("b", 45)]
    plans = [
        planned(scenario(TRIANGLE, requests, dynamics=dynamics), "alternating")
        for dynamics in ("sequential", "parallel", "potential")
    ]
    assert [plan.profit for plan in plans] == pytest.approx([plans[0].profit] * 3, rel=1e-6)


@pytest.mark.parametrize("method", NETWORK.methods)
def test_the_same_input_gives_the_same_plan(method):
    first, second = (planned(generated(nodes=5, scale=1.3, seed=3), method) for _ in range(2))
    assert first.model_copy(update={"seconds": second.seconds}) == second


@pytest.mark.parametrize("method", NETWORK.methods)
@pytest.mark.parametrize("limit_s", [1e-9, 0.3])
def test_a_plan_is_valid_however_short_the_deadline(method, limit_s):
    plan = planned(generated(nodes=100, scale=2), method, limit_s=limit_s)
    assert plan.status == "feasible"
    assert plan.bound >= plan.profit


def test_a_plan_that_time_ran_out_for_is_not_kept():
    given = generated(nodes=5)
    late = NETWORK.solve(given, "auto", Deadline(1, started=Deadline(1).started - 5), None)
    assert NETWORK.verify(given, late) == []
    assert "time limit" in late.requests["r0"].reason
    assert len(admitted(planned(given, previous=late))) == 3
