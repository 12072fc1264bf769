"""Network and offload pools, from calls to agents."""

import json

import pytest

from edgemarket import CallError
from edgemarket.v1 import network_pb2, offload_pb2
from tests.support.pools import market_pool
from tests.support.processes import Agent, Controller, run_cli
from tests.support.waiting import first, until

QUICK = {"epoch_s": 1, "debounce_s": 0.05, "time_limit_s": 3, "admit_all": True}

NETWORK = {
    "mechanism": "network",
    "network": {
        "levels_gbps": [10, 20],
        "budget_gbps": 20,
        "compute_cost": 0.25,
        "link_cost": 0.5,
        "min_price": 1,
        "max_price": 4,
        "processing_weight": 1,
        "link_weight": 1,
        "max_utilization": 0.9,
    },
    "sites": [{"id": name} for name in ("in", "via", "core")],
    "links": [
        {"a": a, "b": b, "bandwidth_gbps": 50}
        for a, b in (("in", "core"), ("in", "via"), ("via", "core"))
    ],
}

OFFLOAD = {
    "mechanism": "offload",
    "offload": {
        "min_fee": 0,
        "max_fee": 2,
        "edge_server_cost": 0.1,
        "cloud_server_cost": 0.5,
        "horizon_s": 3600,
    },
}
APPLICATION = {
    "max_response_s": 2,
    "requests_per_s": 1,
    "base_fee": 1,
    "fee_multiplier": 1,
    "edge_time_s": 0.1,
    "cloud_time_s": 0.1,
    "payload_mb": 0.1,
    "local_memory_mb": 1000,
    "offload_memory_mb": 10,
    "workload": {"image": "vision", "port": 80},
}
USER = {  # Too little memory to run it locally.
    "session_s": 600,
    "value_per_hour": 10,
    "fee_weight": 0.5,
    "local_time_s": 1,
    "offload_time_s": 0.1,
    "local_power_w": 0.001,
    "offload_power_w": 0.001,
    "energy_j": 10**6,
    "memory_mb": 100,
    "bandwidth_mbps": 100,
    "energy_price_per_kwh": 0.1,
    "data_price_per_mb": 0,
}


def test_traffic_is_rerouted_after_a_link_goes_down(tmp_path, mosquitto):
    pool = {"name": "metro", "scenario": NETWORK, **QUICK}

    def router(site, max_gbps):
        hardware = {"site": site, "simulated": {"max_gbps": max_gbps}}
        return Agent(tmp_path / site, mosquitto.address, site, **hardware)

    def next_sites(agent):
        table = json.loads((agent.folder / "state" / "forwarding.json").read_text())
        return [rule.get("next_site", "") for rule in table["rules"]]

    with (
        Controller(tmp_path / "controller", [pool], mosquitto.address) as controller,
        router("in", 0) as ingress,
        router("via", 0) as relay,
        router("core", 20),
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=3)
        with pytest.raises(CallError, match=r"traffic\.site: unknown site 'out'"):
            controller.call(
                network_pb2.PutTrafficRequest(traffic={"id": "r", "site": "out", "rate_gbps": 5})
            )
        controller.call(
            network_pb2.PutTrafficRequest(traffic={"id": "r", "site": "in", "rate_gbps": 5})
        )
        watch = client.watch_placement("r")
        direct = next(watch)
        assert [list(route.path) for route in direct.routes] == [["in", "core"]]
        until(lambda: next_sites(ingress) == ["core"], ignoring=OSError)

        run_cli("link", "set", "core", "in", "--down", "--server", controller.grpc)

        detour = first(watch, lambda p: len(p.routes[0].path) == 3)
        assert detour.expected_delay > direct.expected_delay
        until(lambda: next_sites(ingress) == ["via"] and next_sites(relay) == ["core"])
        assert controller.metric("profit_per_hour") == pytest.approx(controller.plan()["profit"])
        assert max(s.value for s in controller.samples("link_utilization_ratio")) == pytest.approx(
            0.1
        )
        until(lambda: controller.totals().get("r") and controller.totals().get("core"))

        controller.call(network_pb2.SetLinkRequest(link={"a": "in", "b": "via", "down": True}))
        assert first(watch, lambda p: not p.admitted).reason


def test_users_move_to_the_cloud_when_a_node_is_lost(tmp_path, mosquitto):
    pool = {"name": "metro", "scenario": OFFLOAD, "patience": {"lost_after_s": 0.5}, **QUICK}

    def decision(user="user-0"):
        return controller.call(offload_pb2.GetDecisionRequest(application="vision", user=user))

    with (
        Controller(tmp_path / "controller", [pool], mosquitto.address) as controller,
        Agent(tmp_path / "n1", mosquitto.address, "n1", vcpus=8, report_s=5) as n1,
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=1)
        controller.call(
            offload_pb2.PutApplicationRequest(application={"id": "vision", **APPLICATION})
        )
        for batch in (range(10), range(10, 21)):
            users = [{"id": f"user-{n}", **USER} for n in batch]
            controller.call(offload_pb2.PutUsersRequest(application="vision", users=users))
        bad = [{"id": "fine", **USER}, {"id": "bad", **USER, "fee_weight": 2}]
        with pytest.raises(CallError, match=r"users\[1\]\.fee_weight"):
            controller.call(offload_pb2.PutUsersRequest(application="vision", users=bad))
        controller.call(offload_pb2.PutUsersRequest(application="vision", remove=["user-20"]))
        watch = client.watch_placement("vision")
        servers = first(watch, lambda p: p.servers.edge_users == 20).servers
        assert servers.cloud_servers == 0
        until(lambda: len(controller.nodes()["n1"].report.workloads) == servers.edge_servers > 1)
        until(lambda: decision().endpoint == "n1.simulated.invalid:80")
        assert (decision().mode, decision().user_fee) == (offload_pb2.MODE_EDGE, 3)
        for absent in ("fine", "user-20"):
            with pytest.raises(CallError, match="NOT_FOUND"):
                decision(absent)

        n1.kill()

        wanted = first(watch, lambda p: p.servers.cloud_users == 20).servers.cloud_servers
        assert (decision().mode, decision().endpoint) == (offload_pb2.MODE_CLOUD, "")
        assert controller.metric("offload_cloud_servers_wanted", application="vision") == wanted > 0
        assert "user-0" not in controller.get("/metrics")[1]
        until(lambda: controller.totals().get("cloud") and controller.totals().get("vision"))

        client.withdraw_service("vision")
        controller.trigger()
        assert controller.scenario()["users"] == []


def test_a_plan_with_countless_servers_is_dispatched_and_harms_nothing(tmp_path, mosquitto):
    """It puts more servers on one node than a desired state can count."""
    pools = [{"name": "metro", "scenario": OFFLOAD, **QUICK}, market_pool("other")]
    with (
        Controller(tmp_path / "controller", pools, mosquitto.address) as controller,
        Agent(tmp_path / "n1", mosquitto.address, "n1", vcpus=1e12) as agent,
        controller.client(pool="metro") as client,
    ):
        controller.wait_until_settled(planned_nodes=1)
        application = {"id": "vast", **APPLICATION, "requests_per_s": 1e11, "base_fee": 1e11}
        client.call(
            offload_pb2.PutApplicationRequest(application=application),
            offload_pb2.PutApplicationResponse,
        )
        free = {"local_power_w": 0, "offload_power_w": 0, "value_per_hour": 1e12}
        users = [{"id": "u", **USER, **free}]
        controller.call(offload_pb2.PutUsersRequest(pool="metro", application="vast", users=users))
        assert controller.trigger("metro").admitted == 1
        until(lambda: agent.events("started a workload"))
        assert not controller.events("an epoch raised an error")
        assert controller.trigger("other").number

        client.withdraw_service("vast")
        assert controller.trigger("metro").admitted == 0
