"""One bad report or one outsize assignment costs nobody else anything."""

from edgemarket import Picker
from edgemarket.v1 import offload_pb2
from tests.e2e.test_other_mechanisms import APPLICATION, OFFLOAD, QUICK, USER
from tests.support.pools import bidder, market_pool
from tests.support.processes import Agent, Controller
from tests.support.scripted_node import ScriptedNode
from tests.support.waiting import first, until


def test_a_capacity_of_next_to_nothing_ends_nothing(tmp_path, mosquitto):
    with (
        Controller(tmp_path / "controller", [market_pool()], mosquitto.address) as controller,
        Agent(tmp_path / "n1", mosquitto.address, "n1") as n1,
        ScriptedNode(mosquitto.address, "tiny") as tiny,
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=1)
        tiny.report(vcpus=1e-310, load_vcpus=1)
        until(lambda: "tiny" in controller.nodes())
        client.put_service(bidder("shop", n1=1, tiny=1))
        until(lambda: n1.assigned().get("shop"))
        assert not tiny.desired.assignments
        assert controller.popen.poll() is None


def test_over_a_thousand_servers_run_beside_another_tenant(tmp_path, mosquitto):
    pool = {"name": "metro", **QUICK}
    pool["scenario"] = OFFLOAD | {"offload": OFFLOAD["offload"] | {"edge_server_cost": 0.001}}
    with (
        Controller(tmp_path / "controller", [pool], mosquitto.address) as controller,
        Agent(tmp_path / "n1", mosquitto.address, "n1", vcpus=4000),
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=1)
        for name, requests_per_s in (("large", 1200), ("small", 1)):
            application = {"id": name, **APPLICATION, "requests_per_s": requests_per_s}
            controller.call(offload_pb2.PutApplicationRequest(application=application))
            users = [{"id": f"{name}-{n}", **USER} for n in range(10)]
            controller.call(offload_pb2.PutUsersRequest(application=name, users=users))

        large = first(client.watch_placement("large"), lambda p: Picker(p).pick())
        assert large.allocations["n1"].posted_vcpus > 1000
        first(client.watch_placement("small"), lambda p: Picker(p).pick())
