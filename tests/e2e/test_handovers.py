"""Moves of a service that runs as real processes, under a stream of requests."""

import json

import pytest

from tests.agent.test_process import records
from tests.support.cluster import PATIENCE, PROCESSES, Cluster, checked
from tests.support.pools import bidder, buyer, pricing_pool
from tests.support.traffic import Traffic
from tests.support.waiting import until

NODES = ("n1", "n2", "n3")


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    settings = pricing_pool(
        patience=PATIENCE | {"lost_after_s": 1},
        nodes=[{"id": node, "site": "east"} for node in NODES],
        node_defaults={"fixed_cost": 0.001, "variable_cost": 0.001},
    )
    with Cluster(tmp_path_factory.mktemp("handovers"), settings) as cluster:
        agents = {node: cluster.agent(node, **PROCESSES) for node in NODES}
        cluster.start(*agents.values())
        cluster.client.put_service(buyer("shop", workload=checked(command="v1"), east=0.5))
        yield cluster, agents


@pytest.fixture
def on_n1(pool):
    """The service runs on n1 alone, and the other nodes are cordoned."""
    cluster, agents = pool
    for node in NODES:
        cluster.schedule(node, "open" if node == "n1" else "draining")
    until(lambda: running_on(agents) == ["n1"])
    cluster.wait_for_placement("shop", lambda p: list(p.allocations) == ["n1"])
    return pool


def running_on(agents):
    return [node for node, agent in agents.items() if records(agent.folder / "state")]


def test_a_move_while_spot_bidders_fill_the_pool(on_n1):
    cluster, agents = on_n1
    cluster.schedule("n2", "open")
    for name in ("batch-1", "batch-2"):
        cluster.client.put_service(bidder(name, n1=1, n2=1))
    try:
        until(lambda: all(sum(agents[n].assigned().values()) > 0.79 for n in ("n1", "n2")))
        with Traffic(cluster.controller, "shop", site="east") as traffic:
            (old,) = traffic.nodes
            (new,) = {"n1", "n2"} - {old}
            moved = buyer("shop", workload=checked(command="v1"), east=0.5)
            moved.avoid_nodes.append(old)
            cluster.client.put_service(moved)

            def has_moved():
                assert all(sum(agent.assigned().values()) < 0.801 for agent in agents.values())
                return running_on(agents) == [new]

            until(has_moved)
            until(lambda: sum(agents[old].assigned().values()) > 0.79)
        assert not traffic.errors
    finally:
        cluster.client.put_service(buyer("shop", workload=checked(command="v1"), east=0.5))
        for name in ("batch-1", "batch-2"):
            cluster.client.withdraw_service(name)


def test_draining_one_node_and_then_its_successor(on_n1):
    cluster, agents = on_n1
    with Traffic(cluster.controller, "shop", site="east") as traffic:
        cluster.schedule("n2", "open")
        cluster.schedule("n1", "draining")
        until(lambda: "shop" in agents["n2"].assigned())
        cluster.schedule("n3", "open")
        cluster.schedule("n2", "draining")
        until(lambda: running_on(agents) == ["n3"])
    assert not traffic.errors
    assert {"n1", "n3"} <= {json.loads(body)["node"] for body in traffic.answers}


def test_a_lost_node_that_returns_keeps_its_process(on_n1):
    cluster, agents = on_n1
    with Traffic(cluster.controller, "shop", site="east") as before:
        pass
    agents["n1"].pause()
    try:
        until(lambda: cluster.controller.states()["n1"] == "lost")
        cluster.wait_for_placement("shop", lambda placement: not placement.allocations)
    finally:
        agents["n1"].resume()
    cluster.wait_for_placement("shop", lambda placement: "n1" in placement.allocations)
    with Traffic(cluster.controller, "shop", site="east") as after:
        after.flows(50)
    assert after.answers.keys() == before.answers.keys()  # Each names the process's id.
