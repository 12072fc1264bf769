"""Edge servers that take memory and GPUs."""

import pytest

from controlplane.mechanisms.interface import Deadline
from edgemarket.internal.schema import InputError
from tests.mechanisms.offload.scenarios import OFFLOAD, application, document, load, planned, user

REPLICA = {"vcpus": 2, "resources": {"memory_gb": 8, "gpu": 1}}


def pool(memory_gb=24, **policy):
    users = [user(f"u{n}") for n in range(11)]
    data = document([application()], users, {"x": 16, "bare": 16}, replica=REPLICA, **policy)
    data["nodes"][0]["resources"] = {"memory_gb": memory_gb, "gpu": 4}
    return load(data)


@pytest.mark.parametrize("method", OFFLOAD.methods)
def test_a_node_holds_what_its_scarcest_resource_allows(method):
    scenario = pool()
    assert scenario.edge_servers == 3
    assert load(scenario.document()) == scenario
    assert planned(scenario, method).applications["app"].nodes == {"x": 3}


def test_the_outcome_carries_the_replica_and_the_resources():
    scenario = pool()
    outcome = OFFLOAD.outcome(scenario, planned(scenario))
    service = outcome.services["app"]
    assert (service.replica, service.vcpus) == (scenario.offload.replica, 6)
    assert outcome.resource_use("x") == {"memory_gb": 1, "gpu": 0.75}


def test_verify_rejects_servers_that_outgrow_memory():
    faults = OFFLOAD.verify(pool(memory_gb=23), planned(pool()))
    assert "the servers on node 'x' take 24 of 23 memory_gb" in faults


def test_explain_names_what_is_short():
    scenario = pool()
    plan = planned(scenario)
    _, limits, what_if = OFFLOAD.explain_node(scenario, plan, "x", Deadline(60))
    assert limits.title == "It holds no more for lack of memory_gb"
    change = {row[0]: row[4] for row in what_if.rows}["one more edge server"]
    assert change == pytest.approx(planned(pool(memory_gb=32)).profit - plan.profit)
    shortages = OFFLOAD.explain_service(scenario, plan, "app")[-1]
    assert dict(shortages.rows) == {"memory_gb": 1, "memory_gb and gpu": 1}


def test_vcpus_per_server_must_agree_with_the_replica():
    assert pool(vcpus_per_server=2).edge_servers == 3
    with pytest.raises(InputError, match=r"offload\.vcpus_per_server: is 1.0, but replica"):
        pool(vcpus_per_server=1)


def test_made_up_nodes_have_the_resources_for_their_servers():
    scenario = load(document([application()], [user("u")], replica=REPLICA, edge_servers=11))
    assert OFFLOAD.assemble(*OFFLOAD.take_apart(scenario)).edge_servers == 11
