"""Each GPU goes to one replica. The ids are made up, since the tests have no GPU."""

import asyncio
import json
import math
import re
from dataclasses import replace

import pytest

from edgeagent.assignments import wishes_of
from edgeagent.config import AgentConfig
from edgeagent.drivers.claims import Claims
from edgeagent.drivers.container import ContainerDriver
from edgeagent.drivers.engine import Engine
from edgeagent.drivers.interface import Limits
from edgeagent.drivers.simulated import SimulatedDriver
from edgemarket.internal.schema import parse
from edgemarket.v1.agent_pb2 import Beside, DesiredState
from edgemarket.v1.service_pb2 import Replica
from tests.agent import web
from tests.agent.harness import FAILED, RUNNING, assign, soon
from tests.agent.test_engine import mock_engine
from tests.agent.test_memory import sized
from tests.agent.test_process import about, stop_everything
from tests.agent.test_reconciler import Subject
from tests.support.podman import Podman


@pytest.fixture
def node(make_node):
    process = {"commands": {"web": web.COMMAND}, "cgroup": None}
    node = make_node(driver="process", process=process, resources={"gpu": 3})
    yield node
    node.kill()
    stop_everything(node.state_dir)


def served(service, gpu):
    return sized(assign(service, command="web", port=80), gpu=gpu)


def devices(statuses):
    for status in statuses:
        assert about(status)["environment"]["CUDA_VISIBLE_DEVICES"] == ",".join(status.gpus)
    return {status.service: list(status.gpus) for status in statuses}


def test_gpus_stay_with_their_replicas_across_a_restart(node):
    node.start().desire(served("a", 1), served("b", 2), served("plain", 0))
    before = node.workloads()
    assert devices(before) == {"a": ["0"], "b": ["1", "2"], "plain": []}
    node.kill()
    node.desire(served("c", 1), served("b", 2))
    after = node.start().workloads()
    assert devices(after) == {"c": ["0"], "b": ["1", "2"]}
    assert after[1].address == before[1].address

    # The old process holds the only GPU that its successor can have.
    node.kill()
    node.config["process"]["commands"]["web"] = [*web.COMMAND, "changed"]
    old = {status.address for status in after}
    replaced = node.start().workloads(lambda s: s.state == RUNNING and s.address not in old)
    assert sorted(gpu for gpus in devices(replaced).values() for gpu in gpus) == ["0", "1", "2"]


async def test_a_new_replica_waits_for_the_gpu_of_one_that_is_stopping():
    may_stop, is_stopping = asyncio.Event(), asyncio.Event()

    class Slow(SimulatedDriver):
        async def stop(self, run_id):
            is_stopping.set()
            await may_stop.wait()
            await super().stop(run_id)

    subject = Subject(Slow("n1"), lambda: None, ["GPU-a"])
    task = asyncio.create_task(subject.run())
    try:
        subject.want(served("old", 1))
        await subject.first()
        subject.want(served("new", 1), served("greedy", 2))
        await soon(is_stopping.is_set)
        new, greedy = subject.statuses()
        assert new.message == "it waits for a GPU that another replica holds"
        assert (new.failures, new.gpus) == (0, [])
        assert (greedy.state, greedy.node_fault) == (FAILED, True)
        may_stop.set()
        assert (await subject.first()).gpus == ["GPU-a"]
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


def test_another_replica_is_another_version_and_the_default_fills_in_for_memory():
    assignment = sized(assign("a", 3, replicas=2, image="a"), memory_gb=16)
    assignment.default_memory_gb = 2
    beside = Beside(workload=assignment.workload, vcpus=1, replica=Replica(vcpus=4))
    assignment.beside.CopyFrom(beside)
    wishes = wishes_of(DesiredState(assignments=[assignment]))
    assert [wish.spec.limits for wish in wishes] == [Limits(1.5, 16)] * 2 + [Limits(1, 2)]
    assert len({wish.identity for wish in wishes}) == 3


def test_bad_amounts_are_refused_by_name():
    no_number = assign("b", image="b")
    no_number.default_memory_gb = math.nan
    half, nan = wishes_of(DesiredState(assignments=[served("a", 0.5), no_number]))
    assert "replica.resources: gpu should be a whole number" in half.refusal
    assert "default_memory_gb" in nan.refusal


@pytest.mark.parametrize(
    ("name", "request_"),
    [
        ("Engine", {"Driver": "nvidia", "DeviceIDs": ["GPU-a"], "Capabilities": [["gpu"]]}),
        ("Podman Engine", {"Driver": "cdi", "DeviceIDs": ["nvidia.com/gpu=GPU-a"]}),
    ],
)
async def test_each_engine_gets_its_own_kind_of_request(name, request_):
    version = {"MinAPIVersion": "1.24", "ApiVersion": "1.41"}
    reply = json.dumps(version | {"Components": [{"Name": name, "Version": "5.4.0"}]})
    async with mock_engine({"/version": reply, "/v1.41/version": reply}) as (engine, _):
        assert await engine.gpu_request(["GPU-a"]) == request_


def test_a_real_engine_never_runs_a_replica_without_its_gpu(make_node):
    """Podman 4 would ignore the request, and a later one knows no such device."""
    with Podman() as podman:
        node = make_node(driver="container", container=podman.settings(), resources={"gpu": 1})
        node.start().desire(
            sized(assign("a", image=podman.image), gpu=1), assign("plain", image=podman.image)
        )
        failed, _ = node.workloads(lambda s: s.state == (FAILED if s.service == "a" else RUNNING))
        node.kill()
        assert re.search(r"ignores requests for GPUs|nvidia.com/gpu=0", failed.message)
        (plain,) = (c for c in podman.containers() if c["State"] == "running")
        assert "NVIDIA_VISIBLE_DEVICES=void" in podman.cli("inspect", plain["Id"])


async def test_a_container_carries_its_request_and_keeps_its_gpu_across_a_restart(
    tmp_path, monkeypatch
):
    """Docker's request goes to a real Podman, which checks its form and attaches nothing."""
    request = {"Driver": "nvidia", "DeviceIDs": ["GPU-b"], "Capabilities": [["gpu"]]}
    create, bodies = Engine.create, []

    async def as_docker(_engine, gpus):
        return request | {"DeviceIDs": list(gpus)}

    async def noting(engine, name, body):
        bodies.append(body)
        return await create(engine, name, body)

    monkeypatch.setattr(Engine, "gpu_request", as_docker)
    monkeypatch.setattr(Engine, "create", noting)
    with Podman() as podman:
        settings = {"driver": "container", "container": podman.settings(), "state_dir": tmp_path}
        config = parse(AgentConfig, {"version": 1, "id": "n1", "pool": "edge"} | settings)
        first, second = (
            ContainerDriver(config, config.container, Claims(config, None).current) for _ in "12"
        )
        try:
            state = DesiredState(assignments=[sized(assign("a", image=podman.image), gpu=1)])
            spec = replace(wishes_of(state)[0].spec, gpus=("GPU-b",))
            await first.start("run", spec)
            seen = (await second.observe())["run"]
        finally:
            await asyncio.gather(first.close(), second.close())
    assert bodies[0]["HostConfig"]["DeviceRequests"] == [request]
    assert (seen.alive, seen.gpus, seen.workload) == (True, spec.gpus, spec.workload)
