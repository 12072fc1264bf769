"""Nodes that go silent, come back, flap or have the wrong time."""

import contextlib
import subprocess
import time

import pytest

from edgemarket.v1 import operator_pb2 as pb
from tests.support.brokers import require
from tests.support.pools import bidder, market_pool
from tests.support.processes import Agent, Controller
from tests.support.scripted_node import ScriptedNode
from tests.support.waiting import until

A_UNIT_A_SECOND = 3600


@contextlib.contextmanager
def two_nodes(folder, broker, **patience):
    """Service `a` holds all of n1 and n2, and pays 1 a second."""
    pool = market_pool(epoch_s=0.3, patience=patience)
    with (
        Controller(folder / "controller", [pool], broker.address) as controller,
        Agent(folder / "n1", broker.address, "n1", report_s=2) as n1,
        Agent(folder / "n2", broker.address, "n2", report_s=2) as n2,
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=2)
        service = bidder("a", A_UNIT_A_SECOND, n1=1, n2=1)
        service.workload.image = "a"
        client.put_service(service)
        until(lambda: n1.assigned() and n2.assigned())
        yield controller, client, n1, n2


def epochs_pass(controller, count):
    start = controller.metric("epoch")
    until(lambda: controller.metric("epoch") >= start + count, ignoring=OSError)


def state_changes(controller, node):
    return [e["state"] for e in controller.events("a node changed state") if e["node"] == node]


def test_a_short_disconnection_and_unchanged_input_move_nothing(tmp_path, mosquitto):
    with two_nodes(tmp_path, mosquitto) as (controller, _, n1, _):
        moves, sequence = (
            controller.metric("moves_total"),
            controller.nodes()["n1"].desired.sequence,
        )
        solves = controller.metric("solve_duration_seconds_count")

        n1.kill()
        until(lambda: controller.states()["n1"] == "disconnected")
        epochs_pass(controller, 10)
        n1.start()
        until(lambda: controller.states()["n1"] == "ready")
        epochs_pass(controller, 10)

        assert controller.metric("moves_total") == moves
        assert controller.metric("solve_duration_seconds_count") == solves
        assert controller.nodes()["n1"].desired.sequence == sequence


def test_a_lost_node_is_planned_around_unbilled_and_told_on_its_return(tmp_path, mosquitto):
    with two_nodes(tmp_path, mosquitto, lost_after_s=1) as (controller, client, n1, n2):
        client.put_service(bidder("local", A_UNIT_A_SECOND, n1=1))
        until(lambda: "local" in n1.assigned() and controller.totals().get("local"))

        n1.pause()  # No will is sent: it only falls silent.
        until(lambda: controller.states()["n1"] == "lost")
        assert state_changes(controller, "n1")[-2:] == ["disconnected", "lost"]
        controller.trigger()
        assert list(controller.plan()["nodes"]) == ["n2"]
        until(lambda: n2.assigned() == pytest.approx({"a": 10}))
        billed = controller.totals()
        until(lambda: controller.totals()["a"] > billed["a"] + 10**6)

        client.withdraw_service("local")
        controller.trigger()
        assert "local" in n1.assigned()
        n1.resume()
        until(lambda: list(n1.assigned()) == ["a"])
        until(lambda: [w.service for w in controller.nodes()["n1"].report.workloads] == ["a"])
        controller.trigger()
        assert controller.totals()["local"] == billed["local"]


def test_a_flapping_node_is_held_out_until_it_is_steady(tmp_path, mosquitto):
    pool = market_pool(patience={"flap_limit": 3, "steady_s": 3})
    with (
        Controller(tmp_path, [pool], mosquitto.address).start().wait_until_ready() as controller,
        ScriptedNode(mosquitto.address, "n1") as node,
    ):
        node.report()
        until(lambda: node.desired.active)
        for connection in (1, 2, 3):
            node.farewell(connection)
            node.report(connection=connection + 1)
        until(lambda: not node.desired.active)
        until(lambda: node.desired.active)
        assert state_changes(controller, "n1") == ["disconnected", "ready"] * 2 + [
            "flapping",
            "ready",
        ]


def test_an_empty_broker_is_given_the_state_again_and_loses_no_node(tmp_path, mosquitto):
    with two_nodes(tmp_path, mosquitto, lost_after_s=3) as (controller, *_):
        moves, desired = controller.metric("moves_total"), controller.nodes()["n1"].desired

        mosquitto.stop()
        until(lambda: controller.metric("broker_connected") == 0)
        assert controller.get("/readyz") == (503, "no connection to the broker\n")
        epochs_pass(controller, 30)  # 9 s: longer than it takes to lose a node.
        reports = controller.metric("reports_total")
        mosquitto.start()

        until(lambda: controller.metric("reports_total") >= reports + 4)
        with ScriptedNode(mosquitto.address, "n1") as newcomer:
            until(lambda: newcomer.desired == desired)
            assert newcomer.received[0].retain
        assert "lost" not in state_changes(controller, "n1") + state_changes(controller, "n2")
        assert controller.metric("moves_total") == moves


def test_a_restarted_controller_publishes_again_and_moves_nothing(tmp_path, mosquitto):
    with two_nodes(tmp_path, mosquitto, lost_after_s=3) as (controller, client, n1, _):
        watch = client.watch_placement("a")
        before, desired = next(watch), controller.nodes()["n1"].desired

        controller.kill()
        mosquitto.stop()
        n1.kill()  # It reboots with neither controller nor broker to ask.
        taken = len(n1.events("started a workload"))
        n1.start()
        until(lambda: len(n1.events("started a workload")) > taken)
        mosquitto.start()
        controller.start()

        controller.wait_until_settled(planned_nodes=2)
        epochs_pass(controller, 3)
        after = next(watch)
        assert after.epoch > before.epoch
        assert after.allocations == before.allocations
        with ScriptedNode(mosquitto.address, "n1") as newcomer:
            until(lambda: newcomer.desired == desired)
        assert controller.metric("moves_total") == 0
        assert controller.metric("solve_duration_seconds_count") == 0
        assert "lost" not in state_changes(controller, "n1")


def test_an_agent_with_a_wrong_and_racing_clock_is_billed_by_the_controllers(tmp_path, mosquitto):
    """Its time of day is years out and runs a thousand times too fast."""
    library = subprocess.check_output([require("faketime"), "-f", "+0", "printenv", "LD_PRELOAD"])
    agent = Agent(tmp_path / "n1", mosquitto.address, "n1", report_s=0.5)
    agent.env = {
        "LD_PRELOAD": library.decode().strip(),
        "FAKETIME": "@2001-01-01 00:00:00 x1000",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    with (
        Controller(tmp_path / "controller", [market_pool()], mosquitto.address) as controller,
        agent,
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=1)
        assert agent.events("connected to the broker")[0]["time"].startswith("2001")
        started = time.monotonic()
        client.put_service(bidder("a", A_UNIT_A_SECOND, n1=1))
        until(lambda: controller.totals().get("a", 0) > 2 * 10**6)
        assert controller.totals()["a"] <= (time.monotonic() - started) * 10**6

        ledger = controller.call(pb.GetLedgerRequest()).ledger
        assert all(abs(entry.time.seconds - time.time()) < 3600 for entry in ledger.entries)
        assert sum(entry.micros for entry in ledger.entries) == ledger.totals[0].micros


def test_what_other_things_use_is_not_sold(tmp_path, mosquitto):
    with (
        Controller(tmp_path, [market_pool()], mosquitto.address).start().wait_until_ready() as c,
        ScriptedNode(mosquitto.address, "n1") as node,
        c.client() as client,
    ):
        own = [{"service": "a", "state": "WORKLOAD_STATE_RUNNING", "vcpus": 5, "load_vcpus": 5}]
        for _ in range(40):
            node.report(vcpus=10, load_vcpus=9, workloads=own)
        until(lambda: "n1" in c.nodes())
        client.put_service(bidder("a", n1=1))
        until(lambda: [a.vcpus for a in node.desired.assignments] == pytest.approx([6]))
