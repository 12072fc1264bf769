"""What a real agent says and does on Mosquitto."""

import asyncio
import contextlib
import json
import math
import subprocess

import aiomqtt
import pytest

from controlplane.runtime.mqtt.payloads import decode_report
from edgeagent import desired
from edgemarket.internal import mqtt
from edgemarket.internal.schema import InputError
from edgemarket.internal.settings import MqttSettings
from edgemarket.v1.agent_pb2 import Assignment, Beside, DesiredState, Forwarding, ForwardingRule
from tests.agent.harness import AGENT, FAILED, RUNNING, assign, until


def services(report):
    return [status.service for status in report.workloads]


def test_it_reports_what_it_has_and_acknowledges_each_state(make_node):
    hardware = {"vcpus": 8, "storage_gb": 20, "max_gbps": 40, "busy": 0.5}
    node = make_node(site="milan", labels={"gpu": "no"}, simulated=hardware).start()
    first = node.report()
    assert (first.site, dict(first.labels), first.driver) == ("milan", {"gpu": "no"}, "simulated")
    assert (first.vcpus, first.storage_gb, first.max_gbps) == (8, 20, 40)
    assert (first.applied_sequence, first.counter, first.connection) == (0, 1, 1)
    assert not first.HasField("ingress_gbps")

    node.desire(assign("web", 3, replicas=2, image="web", port=80), assign("held", 1))
    assert [(s.service, s.replica, s.vcpus) for s in node.workloads()] == [
        ("web", 0, 1.5),
        ("web", 1, 1.5),
        ("held", 0, 1),
    ]
    assert node.report().load_vcpus == 1.5
    node.desire()
    assert services(node.acknowledged()) == []
    assert [r.counter for r in node.reports] == sorted({r.counter for r in node.reports})


def test_stale_repeated_and_malformed_states_change_nothing(make_node):
    # With no timer to speak of, each report is an answer.
    node = make_node(report_s=600).start()
    node.report()
    node.desire(assign("web"), sequence=5)
    node.acknowledged()
    stored = (node.state_dir / "desired.json").stat()

    bad = DesiredState(sequence=9, forwarding=Forwarding(capacity_gbps=math.nan))
    for payload, error in [
        (DesiredState(sequence=4, assignments=[assign("old")]).SerializeToString(), ""),
        (b"\xff\xff", "payload: not a DesiredState message"),
        (bad.SerializeToString(), "forwarding.capacity_gbps: should be from 0 to 1e+12, got nan"),
        (DesiredState(sequence=5, assignments=[assign("web")]).SerializeToString(), ""),
    ]:
        node.publish(payload)
        report = node.report(lambda report, error=error: report.error == error)
        assert (report.applied_sequence, services(report)) == (5, ["web"])
    assert len(node.events("took on a desired state")) == 1
    assert (node.state_dir / "desired.json").stat().st_mtime_ns == stored.st_mtime_ns


def test_a_bad_assignment_fails_alone_and_names_its_field(make_node):
    def with_beside(service, **beside):
        assignment = assign(service, image="web")
        assignment.beside.MergeFrom(Beside(**beside))
        return assignment

    check = {"http_path": "/"}
    bad = [
        ("service", assign("good")),
        ("service", assign("a/#")),
        ("service", assign("x" * 2000)),
        *(("vcpus", assign(f"v{v}".replace("+", ""), v)) for v in (0, -1, 1e308, math.nan)),
        ("replicas", assign("many", replicas=1001)),
        ("revision", Assignment(service="named", vcpus=1, revision="r" * 2000)),
        ("workload.port", assign("port", port=65536)),
        ("workload.port", assign("portless", image="a", health=check)),
        ("workload.image", assign("image", image="a b")),
        ("workload.health", assign("kind", port=1, health={})),
        ("workload.health.timeout_s", assign("t", port=1, health=check | {"timeout_s": math.inf})),
        ("workload.health.http_path", assign("p", port=1, health={"http_path": "/\r\nA: b"})),
        ("beside.vcpus", with_beside("second", workload={"image": "new"})),
        ("beside.workload", with_beside("same", vcpus=1, workload={"image": "web"})),
    ]
    node = make_node().start()
    node.desire(assign("good", image="web"), *(assignment for _, assignment in bad))
    report = node.acknowledged(lambda r: sum(s.state == RUNNING for s in r.workloads) == 3)
    failed = [status for status in report.workloads if status.state == FAILED]
    assert [status.message.split(": ")[1] for status in failed] == [field for field, _ in bad]
    assert all(status.failures and not status.node_fault for status in failed)
    assert decode_report(report.SerializeToString()).error == ""

    node.desire(assign("good", replicas=1001, image="web"))
    assert [status.state for status in node.acknowledged().workloads] == [FAILED, RUNNING]


def test_a_report_of_very_many_replicas_is_one_that_the_controller_accepts(make_node):
    node = make_node(report_s=600).start()
    names = [f"{number}{chr(0x1F600) * 127}" for number in range(3)]
    node.desire(
        *(assign(name, 10, 1000, image="web") for name in names), assign("small", image="a")
    )
    report = node.acknowledged(lambda r: all(s.state == RUNNING for s in r.workloads))
    decode_report(report.SerializeToString())
    assert "of 3001 replicas" in report.error
    assert set(services(report)) == {*names, "small"}
    assert sum(status.vcpus for status in report.workloads) == pytest.approx(30.5)


def rules(**changes):
    rule = {"request": "r", "node": "n", "path": ["a", "b"], "share": 1, "rate_gbps": 2} | changes
    return {"forwarding": Forwarding(rules=[ForwardingRule(**rule)])}


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"sequence": 0}, "sequence"),
        ({"forwarding": Forwarding(capacity_gbps=math.inf)}, "forwarding.capacity_gbps"),
        (rules(request=""), "forwarding.rules[0].request"),
        (rules(node="a+"), "forwarding.rules[0].node"),
        (rules(path=[]), "forwarding.rules[0].path"),
        (rules(path=["a", "b\n"]), "forwarding.rules[0].path[1]"),
        (rules(next_site="c"), "forwarding.rules[0].next_site"),
        (rules(share=1.1), "forwarding.rules[0].share"),
        (rules(rate_gbps=-1), "forwarding.rules[0].rate_gbps"),
    ],
)
def test_a_bad_field_is_refused_by_name(fields, name):
    with pytest.raises(InputError) as refusal:
        desired.decode(DesiredState(**{"sequence": 1} | fields).SerializeToString())
    assert [violation.field for violation in refusal.value.violations] == [name]


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_it_says_farewell_however_it_ends(make_node, ending):
    node = make_node().start()
    report = node.report()
    assert not getattr(node, ending)()
    (farewell,) = until(lambda: node.farewells)
    assert (farewell.instance, farewell.connection) == (report.instance, report.connection)


def test_it_returns_to_a_broker_that_restarts_empty(make_node, broker):
    node = make_node().start()
    node.desire(assign("web", image="web"))
    before = node.acknowledged()
    broker.stop()
    until(lambda: len(node.events("no connection to the broker")) >= 2)
    broker.start()
    after = node.report(lambda report: report.connection > before.connection)
    assert (after.instance, after.applied_sequence) == (before.instance, 1)
    assert services(after) == ["web"]
    node.desire()
    assert services(node.acknowledged()) == []


async def test_the_backoff_is_jittered_and_resets_only_after_a_stable_connection(
    broker, monkeypatch
):
    waits, finished = [], asyncio.Event()

    class Recording(mqtt.Backoff):
        def after_failure(self, lasted_s=0.0):
            waits.append(super().after_failure(lasted_s))
            return 0

    class Clock:
        now = 1.0

        def monotonic(self):
            return self.now

    clock, lifetimes_s = Clock(), [0, 1, 29, 0, 0, 0, 31, 0]

    async def session(_client):
        if not lifetimes_s:
            finished.set()
            await asyncio.Future()
        clock.now += lifetimes_s.pop(0)
        raise aiomqtt.MqttError("dropped")

    monkeypatch.setattr(mqtt, "Backoff", Recording)
    monkeypatch.setattr(mqtt, "time", clock)
    settings = MqttSettings(broker=broker.address, max_backoff_s=8)
    task = asyncio.create_task(mqtt.stay_connected(settings, "agent", session))
    await finished.wait()
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
    for wait_s, ceiling_s in zip(waits, [0.5, 1, 2, 4, 8, 8, 0.5, 1], strict=True):
        assert ceiling_s / 2 <= wait_s <= ceiling_s
    assert len(set(waits)) == len(waits)


def test_a_state_that_cannot_be_saved_runs_and_is_saved_later(make_node):
    node = make_node().start()
    node.report()
    (node.state_dir / "desired.json").mkdir()
    node.desire(assign("web"))
    report = node.acknowledged()
    assert "will not survive a reboot" in report.error
    assert services(report) == ["web"]
    (node.state_dir / "desired.json").rmdir()
    node.acknowledged(lambda report: not report.error)
    assert json.loads((node.state_dir / "desired.json").read_text())["desired"]["sequence"] == "1"


def test_a_second_agent_cannot_share_a_state_folder(make_node):
    node = make_node().start()
    node.report()
    command = [*AGENT, "--config", node.folder / "agent.json"]
    second = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert second.returncode == 2
    assert second.stderr == f"error: state_dir: {node.state_dir} is in use by another process\n"
