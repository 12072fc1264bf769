"""The whole loop, with controller, agents and client in separate processes."""

import contextlib
import json
import sys

import pytest

from edgemarket import Bid, Service
from tests.support.brokers import Mosquitto
from tests.support.pools import bidder, buyer, market_pool, pricing_pool
from tests.support.processes import ROOT, Agent, Controller, Process, run_cli
from tests.support.waiting import first, until


@pytest.fixture(params=["embedded", "mosquitto"])
def broker(request, tmp_path):
    with Mosquitto(tmp_path) if request.param == "mosquitto" else contextlib.nullcontext() as real:
        yield real and real.address


def test_a_new_bid_changes_prices_on_a_watch_and_the_assignment_on_an_agent(tmp_path, broker):
    with (
        Controller(tmp_path / "controller", [market_pool(epoch_s=600)], broker) as controller,
        Agent(tmp_path / "n1", controller.mqtt, "n1") as n1,
        Agent(tmp_path / "n2", controller.mqtt, "n2") as n2,
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=2)
        watch = client.watch_prices()
        assert next(watch).nodes["n1"].spot_price == 0

        epoch = client.put_service(bidder("a", budget=2, n1=1))
        prices = first(watch, lambda p: p.nodes["n1"].spot_price > 0)
        assert prices.epoch <= epoch
        assert prices.nodes["n1"].spot_price == pytest.approx(0.2)
        until(lambda: n1.assigned() == pytest.approx({"a": 10}))

        client.put_service(bidder("b", budget=6, n1=1))
        first(watch, lambda p: p.nodes["n1"].spot_price == pytest.approx(0.8))
        until(lambda: n1.assigned() == pytest.approx({"a": 2.5, "b": 7.5}))
        assert n2.assigned() == {}
        controller.wait_until_settled(planned_nodes=2)

        workers = controller.children()
        assert controller.stop() == 0
        assert n1.stop() == 0
        assert workers
        assert not any(worker.is_running() for worker in workers)
        assert all(json.loads(line)["level"] for line in controller.log.splitlines())
        assert controller.events("stopped")


def test_pools_of_different_mechanisms_run_side_by_side(tmp_path):
    pools = [pricing_pool("posted"), market_pool("shared")]
    with (
        Controller(tmp_path / "controller", pools) as controller,
        Agent(tmp_path / "a", controller.mqtt, "n1", pool="posted"),
        Agent(tmp_path / "b", controller.mqtt, "n1", pool="shared", vcpus=4),
        controller.client(pool="posted") as posted,
        controller.client(pool="shared") as shared,
    ):
        controller.wait_until_settled(planned_nodes=2)
        posted.put_service(buyer("web", east=6))
        posted.put_service(Service(id="batch", size_gb=1, bid=Bid(budget=1, values={"n1": 1})))
        shared.put_service(bidder("web", n1=1))
        controller.trigger("posted")
        controller.trigger("shared")

        assert posted.get_placement("web").allocations["n1"].posted_vcpus == pytest.approx(6)
        assert posted.get_placement("batch").allocations["n1"].spot_vcpus == pytest.approx(4)
        assert shared.get_placement("web").allocations["n1"].spot_vcpus == pytest.approx(4)
        plan = controller.plan("posted")
        profit = controller.metric("profit_per_hour", pool="posted")
        assert profit == pytest.approx(plan["profit"] + plan["spot_profit"])
        assert controller.metric("node_price", pool="posted", tier="posted") == 0.04
        assert controller.metric("node_price", pool="posted", tier="spot") == pytest.approx(0.25)
        assert controller.metric("node_utilization_ratio", pool="posted") == pytest.approx(1)
        assert controller.metric("nodes", pool="posted", state="unseen") == 1
        assert controller.metric("epochs_total", pool="shared", outcome="ok") >= 1
        assert controller.metric("epoch_duration_seconds_count", pool="shared") >= 1
        refusal = run_cli("get", "plan", "--server", controller.grpc, status=2)
        assert "pool: is required; choose from posted, shared" in refusal.stderr


def test_the_example_service_bids_and_follows_its_allocation(tmp_path):
    with (
        Controller(tmp_path / "controller", [market_pool()]) as controller,
        Agent(tmp_path / "n1", controller.mqtt, "n1"),
    ):
        controller.wait_until_settled(planned_nodes=1)
        command = [sys.executable, "-u", ROOT / "examples" / "service.py"]
        with Process(tmp_path / "service", command, {"EDGEMARKET_SERVER": controller.grpc}) as app:
            until(lambda: "n1: 10.0" in app.output)
