"""Billing rules and tenants' limits, with real processes."""

import time

import pytest

from edgemarket import CallError, Workload
from tests.e2e.test_workloads import process_agent, with_workload
from tests.support.pools import bidder, market_pool
from tests.support.processes import Agent, Controller, run_cli
from tests.support.waiting import first, until


def test_a_process_that_never_listens_is_billed(tmp_path, mosquitto):
    with (
        Controller(tmp_path / "controller", [market_pool()], mosquitto.address) as controller,
        process_agent(tmp_path, mosquitto, "n1", command=["sleep", "600"]),
        controller.client() as client,
    ):
        until(lambda: "n1" in controller.nodes())
        client.put_service(with_workload(bidder("a", n1=1), Workload(command="web", port=80)))
        until(lambda: controller.totals().get("a"))
        assert client.get_placement("a").traffic[""].cloud_weight == 1
        assert [event["pool"] for event in controller.events_about("version 1")] == ["metro"]


def test_a_cap_and_an_expiry_from_a_file(tmp_path):
    with (
        Controller(tmp_path / "controller", [market_pool()], version=2) as controller,
        Agent(tmp_path / "n1", controller.mqtt, "n1") as agent,
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=1)
        assert not controller.events_about("version 1")

        def put(limits, **options):
            path = tmp_path / "a.yaml"
            path.write_text(f"id: a\nbid: {{budget: 3600, values: {{n1: 1}}}}\n{limits}\n")
            return run_cli("service", "put", path, "--server", controller.grpc, **options)

        assert "expire_time: should be a time" in put("expire_time: soon", status=2).stderr
        assert "spending_cap: needs per_day" in put("spending_cap: {warn_at: 1}", status=2).stderr
        put("spending_cap: {per_month: 3}\nexpire_time: 2999-01-01")
        watch = client.watch_placement("a")
        assert "spending cap of 3 a month" in first(watch, lambda p: p.admitted).spending.warning
        first(watch, lambda placement: "has reached its spending cap" in placement.reason)
        until(lambda: not agent.assigned())
        assert controller.totals()["a"] == 3_000_000

        renewed = bidder("a")
        renewed.expire_time.seconds = 2**60
        with pytest.raises(CallError, match=r"service\.expire_time: should be a time"):
            client.update_service(renewed, ["expire_time"])
        renewed.expire_time.seconds = round(time.time()) + 2
        client.update_service(renewed, ["expire_time", "spending_cap"])
        first(watch, lambda placement: "expired" in placement.reason)
