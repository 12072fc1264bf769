"""The controller's solver misbehaves, and its database cannot be written."""

import sqlite3
from contextlib import closing

import pytest
from grpc import StatusCode

from edgemarket import CallError
from edgemarket.v1 import operator_pb2 as pb
from tests.support.pools import bidder, market_pool
from tests.support.processes import Agent, Controller
from tests.support.waiting import until

# Loaded by every Python process of the controller; it acts in the workers only.
SABOTAGE = """
import os, sys, time

if "controlplane.runtime.solving.worker_process" in sys.orig_argv:
    from controlplane.mechanisms.market.mechanism import Market

    honest = Market.solve

    def solve(*arguments):
        with open(os.environ["FAULT_FILE"]) as file:
            fault = file.read()
        if fault == "timeout":
            time.sleep(3600)
        if fault == "crashed":
            os.abort()
        plan = honest(*arguments)
        return plan.model_copy(update={"profit": 1e6}) if fault == "rejected" else plan

    Market.solve = solve
"""


@pytest.fixture(scope="module")
def sabotaged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sabotaged")
    (folder / "sitecustomize.py").write_text(SABOTAGE)
    fault = folder / "fault"
    fault.write_text("")
    pool = market_pool(epoch_s=0.5, time_limit_s=1, patience={"solver_grace_s": 3})
    env = {"PYTHONPATH": str(folder), "FAULT_FILE": str(fault)}
    with (
        Controller(folder / "controller", [pool], env=env) as controller,
        Agent(folder / "n1", controller.mqtt, "n1", report_s=5),
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=1)
        yield controller, client, fault


def price(client):
    return client.get_prices().nodes["n1"].spot_price


@pytest.mark.parametrize("outcome", ["timeout", "crashed", "rejected"])
def test_a_faulty_solver_leaves_the_last_plan_in_force_and_heals(sabotaged, outcome):
    controller, client, fault = sabotaged
    client.put_service(bidder("a", 1, n1=1))
    until(lambda: price(client) == pytest.approx(0.1))
    failures = controller.metric("epochs_total", outcome=outcome)

    fault.write_text(outcome)
    client.put_service(bidder("a", 5, n1=1))
    until(lambda: controller.metric("epochs_total", outcome=outcome) > failures)

    assert price(client) == pytest.approx(0.1)
    assert controller.call(pb.ListPoolsRequest()).pools[0].error
    assert (
        controller.events("an epoch failed; the last plan stays in force")[-1]["outcome"] == outcome
    )
    fault.write_text("")
    until(lambda: price(client) == pytest.approx(0.5))
    assert not controller.call(pb.ListPoolsRequest()).pools[0].error
    assert len(controller.children()) == 1


def test_a_database_that_cannot_be_written_leaves_the_last_plan_and_heals(sabotaged):
    controller, client, _ = sabotaged
    client.put_service(bidder("a", 1, n1=1))
    until(lambda: price(client) == pytest.approx(0.1))

    with closing(sqlite3.connect(controller.database, timeout=60)) as intruder:
        intruder.execute("BEGIN IMMEDIATE")
        until(lambda: controller.metric("epochs_total", outcome="store_failed"))
        epoch = client.get_prices().epoch
        with controller.client(retry_s=0) as impatient, pytest.raises(CallError) as caught:
            impatient.put_service(bidder("b", 9, n1=1))
        assert caught.value.code is StatusCode.UNAVAILABLE
        assert controller.metric("store_writable") == 0
        assert controller.get("/readyz")[0] == 503
        assert client.get_prices().epoch == epoch

    until(lambda: client.get_prices().epoch > epoch)
    assert price(client) == pytest.approx(0.1)
    assert controller.get("/readyz")[0] == 200
