"""What arrives over MQTT is checked, and what is refused changes nothing."""

import math

import pytest

from edgemarket.v1.agent_pb2 import Report
from tests.support.pools import market_pool
from tests.support.processes import Controller
from tests.support.scripted_node import ScriptedNode
from tests.support.waiting import until


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    with Controller(tmp_path_factory.mktemp("mqtt"), [market_pool(epoch_s=600)]) as controller:
        yield controller.wait_until_ready()


@pytest.fixture
def node(controller, request):
    name = f"node-{abs(hash(request.node.name))}"
    with ScriptedNode(controller.mqtt, name) as node:
        node.name = name
        node.first = node.report(vcpus=8)
        until(lambda: node.desired.sequence)
        yield node


def ignored(controller, reason, send):
    """Send something, and return the error that is logged when it is ignored."""
    before = controller.metric("ignored_messages_total", reason=reason)
    send()
    until(lambda: controller.metric("ignored_messages_total", reason=reason) > before)
    return controller.events("ignored a message")[-1]["error"]


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"vcpus": math.nan}, "vcpus"),
        ({"vcpus": -1}, "vcpus"),
        ({"storage_gb": math.inf}, "storage_gb"),
        ({"interval_s": 0}, "interval_s"),
        ({"site": "a/#"}, "site"),
        ({"instance": ""}, "instance"),
        ({"applied_sequence": 2**64 - 1}, "applied_sequence"),
        ({"workloads": [{"service": "a", "load_vcpus": math.nan}]}, "workloads[0].load_vcpus"),
    ],
)
def test_a_bad_report_is_refused_by_name(controller, node, fields, named):
    before = controller.nodes()[node.name]
    assert ignored(controller, "malformed", lambda: node.report(**fields)).startswith(f"{named}:")
    assert controller.nodes()[node.name].report == before.report
    assert controller.nodes()[node.name].offered_vcpus == 8


@pytest.mark.parametrize("payload", [b"", b"\xff\xfe\xfd", b'{"vcpus": 4}', b"\0" * 2**21], ids=len)
@pytest.mark.parametrize("kind", ["report", "farewell"])
def test_a_payload_that_is_no_message_is_refused(controller, node, kind, payload):
    error = ignored(controller, "malformed", lambda: node.publish(kind, payload))
    assert error.startswith(("payload:", "instance:"))
    assert controller.states()[node.name] == "ready"


@pytest.mark.parametrize(
    ("pool", "name", "reason"),
    [
        ("nowhere", "n", "unknown_pool"),
        ("metro", "cloud", "malformed"),
        ("metro", "n" * 200, "malformed"),
    ],
)
def test_a_bad_topic_adds_no_node(controller, node, pool, name, reason):
    topic = f"edgemarket/v1/pools/{pool}/nodes/{name}/report"
    ignored(controller, reason, lambda: node.publish("", node.first, topic))
    assert name not in controller.nodes()


def test_repeated_and_reordered_reports_do_no_harm(controller, node):
    node.report(vcpus=16, counter=5)
    ignored(controller, "stale", lambda: node.publish("report", node.first))
    ignored(controller, "stale", lambda: node.report(vcpus=2, counter=4))
    assert controller.nodes()[node.name].offered_vcpus == 16


def test_a_late_will_of_an_earlier_connection_is_ignored(controller, node):
    node.report(connection=2)
    node.farewell(connection=1)
    ignored(controller, "stale", lambda: node.publish("report", node.first))
    assert controller.states()[node.name] == "ready"


def test_a_second_agent_with_one_id_is_ignored_until_the_first_goes(controller, node):
    with ScriptedNode(controller.mqtt, node.name, instance="two") as twin:
        ignored(controller, "twin", lambda: twin.report(vcpus=64))
        twin.farewell()
        ignored(controller, "twin", lambda: twin.report(vcpus=64))
        listed = controller.nodes()[node.name]
        assert listed.offered_vcpus == 8
        assert "second agent" in listed.detail
        assert controller.states()[node.name] == "ready"

        node.farewell()
        until(lambda: controller.states()[node.name] == "disconnected")
        twin.report(vcpus=64)
        until(lambda: controller.nodes()[node.name].offered_vcpus == 64)


def test_an_agent_ahead_of_a_restored_controller_is_overtaken(node):
    node.report(vcpus=8, applied_sequence=10_000)
    until(lambda: node.desired.sequence > 10_000)


def test_a_node_gets_only_its_own_state_and_only_when_it_changes(controller, node):
    node.report(vcpus=8, applied_sequence=node.desired.sequence)
    controller.trigger()
    until(lambda: node.desired.active)
    sent = len(node.received)
    with ScriptedNode(controller.mqtt, "bystander") as bystander:
        for _ in range(5):
            controller.trigger()
        bystander.publish("report", Report().SerializeToString())
        assert bystander.received == []
    assert len(node.received) == sent
