"""The controller is killed, its solver misbehaves, and its database cannot be written."""

import itertools
import random
import sqlite3
import threading
import time
from contextlib import closing
from datetime import datetime

import psutil
import pytest
from grpc import StatusCode

from edgemarket import CallError
from edgemarket.v1 import access_pb2, marketplace_pb2
from edgemarket.v1 import operator_pb2 as pb
from tests.support.pools import bidder, market_pool
from tests.support.processes import Agent, Controller
from tests.support.waiting import until

# Loaded by every Python process of the controller; it acts in the workers only.
SABOTAGE = """
import os, sys, time

if "controlplane.runtime.worker_process" in sys.orig_argv:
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


class Writer(threading.Thread):
    """Puts ever higher budgets under a few ids, each retried until it is acknowledged."""

    def __init__(self, controller):
        super().__init__(daemon=True)
        self.client = controller.client(pool="busy", timeout_s=200)
        self.acknowledged = {}
        self.calls = 0
        self.stopping = False

    def run(self):
        for budget in itertools.count(1):
            if self.stopping:
                return
            name = f"s{budget % 7}"
            self.client.put_service(bidder(name, budget))
            self.acknowledged[name] = budget
            self.calls += 1


@pytest.mark.timeout(900)
def test_fifty_kills_lose_no_call_charge_nothing_twice_and_lower_no_epoch(tmp_path, mosquitto):
    rng = random.Random(5)
    pools = [market_pool("billed", epoch_s=0.05), market_pool("busy", epoch_s=0.05)]
    with (
        Controller(tmp_path / "controller", pools, mosquitto.address, workers=1) as controller,
        Agent(tmp_path / "n1", mosquitto.address, "n1", "billed", report_s=0.05) as agent,
    ):
        controller.wait_until_settled(planned_nodes=1)
        up_since, up_s = time.monotonic(), 0.0
        with controller.client(pool="billed") as client:
            client.put_service(bidder("a", 3600, n1=1))  # A million micro-units a second.
        until(agent.assigned)
        writer = Writer(controller)
        writer.start()
        workers = []
        for kill in range(50):
            if kill % 10 == 0:  # Some kills should land among freshly solved plans.
                controller.trigger("busy")
            calls = writer.calls
            until(lambda calls=calls: writer.calls > calls)
            time.sleep(rng.uniform(0, 0.3))  # The random moment, not a wait for anything.
            epochs = {pool.name: pool.epoch.number for pool in list_pools(controller)}
            acknowledged, billed = dict(writer.acknowledged), controller.totals("billed")
            workers += controller.children()
            controller.kill()
            up_s += time.monotonic() - up_since

            controller.start()
            until(lambda kill=kill: len(controller.events("leading")) == kill + 2)
            up_since = time.monotonic() - (
                time.time() - logged_at(controller.events("leading")[-1])
            )
            assert all(pool.epoch.number >= epochs[pool.name] for pool in list_pools(controller))
            assert controller.totals("billed").get("a", 0) >= billed.get("a", 0)
            for name, budget in acknowledged.items():
                request = marketplace_pb2.GetServiceRequest(pool="busy", id=name)
                assert controller.call(request).service.bid.budget >= budget
        writer.stopping = True
        writer.join()
        writer.client.close()
        until(lambda: not any(map(is_alive, workers)))

        ledger = controller.call(pb.GetLedgerRequest(pool="billed", account="a")).ledger
        up_s += time.monotonic() - up_since
        assert 0 < ledger.totals[0].micros <= up_s * 10**6
        assert sum(entry.micros for entry in ledger.entries) == ledger.totals[0].micros
        # One audit entry for each call that was acknowledged: retries had no second effect.
        assert controller.call(access_pb2.ListAuditRequest()).entries[0].number == writer.calls + 6


def list_pools(controller):
    return controller.call(pb.ListPoolsRequest()).pools


def logged_at(event):
    return datetime.fromisoformat(event["time"]).timestamp()


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
