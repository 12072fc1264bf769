"""Edge servers on nodes: few moves, and avoided nodes."""

import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controlplane.mechanisms.contents import Contents
from tests.mechanisms.offload.scenarios import (
    OFFLOAD,
    application,
    document,
    every_plan,
    generated,
    load,
    planned,
    small,
    user,
)

seeds = st.integers(0, 10**6)


def on_nodes(seed, draw):
    data = small(seed)
    del data["offload"]["edge_servers"]
    data["offload"]["edge_server_cost"] /= 10
    data["nodes"] = [{"id": f"n{n}", "vcpus": draw.randint(0, 3)} for n in range(3)]
    for app in data["applications"]:
        app["avoid_nodes"] = draw.sample(["n0", "n1", "n2"], draw.choice((0, 1, 1, 2)))
    return load(data)


def placements(scenario, wanted):
    """Every way to put that many servers of each application on nodes."""
    sizes = {node.id: int(node.vcpus) for node in scenario.nodes}
    ways = [
        itertools.combinations_with_replacement([n for n in sizes if n not in app.avoid_nodes], k)
        for app, k in zip(scenario.applications, wanted, strict=True)
    ]
    for way in itertools.product(*ways):
        if all(sum(nodes.count(n) for nodes in way) <= size for n, size in sizes.items()):
            yield [{n: nodes.count(n) for n in set(nodes)} for nodes in way]


def layout(plan):
    return [servers.nodes for servers in plan.applications.values()]


def starts(before, after):
    pairs = zip(before, after, strict=True)
    return sum(max(0, k - old.get(n, 0)) for old, new in pairs for n, k in new.items())


@settings(max_examples=150)
@given(seed=seeds)
def test_avoided_nodes_leave_the_status_and_the_bound_truthful(seed):
    scenario = on_nodes(seed, random.Random(seed))
    optimum = next(
        profit
        for profit, edge in sorted(every_plan(scenario), reverse=True)
        if next(placements(scenario, edge), None)
    )
    plan = planned(scenario)
    assert plan.profit - 1e-9 <= optimum <= plan.bound + 1e-9
    if sum(bool(app.avoid_nodes) for app in scenario.applications) < 2:
        assert plan.status == "optimal"
    assert planned(scenario, previous=plan) == plan


@pytest.mark.parametrize("method", OFFLOAD.methods[1:])
@settings(max_examples=15)
@given(seed=seeds)
def test_the_other_methods_avoid_nodes_and_repeat_their_own_plan(method, seed):
    scenario = on_nodes(seed, random.Random(seed))
    first = planned(scenario, method)
    assert planned(scenario, method, previous=first) == first


@settings(max_examples=150)
@given(seed=seeds)
def test_no_placement_starts_fewer_servers(seed):
    draw = random.Random(seed)
    before = planned(on_nodes(seed, draw))
    scenario = on_nodes(seed, draw)
    plan = planned(scenario, previous=before)
    wanted = [servers.edge_servers for servers in plan.applications.values()]
    fewest = min(starts(layout(before), way) for way in placements(scenario, wanted))
    assert starts(layout(before), layout(plan)) == fewest


def crowd(avoiding, nodes):
    apps = [application(name, avoid_nodes=avoid) for name, avoid in avoiding.items()]
    users = [user(f"{name}{n}", name) for name in avoiding for n in range(3)]
    return load(document(apps, users, nodes))


def test_a_cordoned_node_is_empty_and_the_plan_still_proven():
    plan = planned(crowd({"a": ["x"], "b": ["x"]}, {"x": 9, "y": 2}))
    assert plan.status == "optimal"
    assert sorted(layout(plan), key=len) == [{}, {"y": 2}]


def test_an_optimum_that_finds_no_nodes_is_not_claimed():
    plan = planned(crowd({"a": ["x"], "b": ["x"], "c": []}, {"x": 9, "y": 2}))
    assert sum(servers.edge_servers for servers in plan.applications.values()) == 4
    assert plan.status == "feasible"
    assert plan.bound > plan.profit


def test_users_go_to_the_cloud_when_a_node_is_lost():
    scenario = generated(users=200, nodes=4, cloud_server_cost=0.6)
    before = planned(scenario)
    frame, contents = OFFLOAD.take_apart(scenario)
    smaller = OFFLOAD.assemble(frame, Contents(contents.nodes[1:], contents.buyers, contents.parts))
    after = planned(smaller, previous=before)
    edge_users, cloud_users = (
        [list(plan.users.values()).count(mode) for plan in (before, after)]
        for mode in ("edge", "cloud")
    )
    assert edge_users[1] < edge_users[0]
    assert cloud_users[1] > cloud_users[0]


@pytest.mark.parametrize("method", ["auto", "tabu"])
def test_the_previous_plan_of_another_scenario_costs_no_profit(method):
    other = planned(generated(users=500, applications=5, nodes=7, seed=1))
    for scenario in (generated(nodes=2), generated()):
        expected = planned(scenario, method).profit
        assert planned(scenario, method, previous=other).profit == pytest.approx(expected)
