"""Readiness, engines that misbehave, and the reconciler's answers to rarer events."""

import asyncio
import contextlib
import socket
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
from aiohttp import web

from edgeagent import reconciler
from edgeagent.drivers.engine import Engine
from edgeagent.drivers.interface import DriverError, Key, NodeError, Spec
from edgeagent.drivers.replicas import Readiness
from edgeagent.drivers.simulated import SimulatedDriver
from tests.agent.harness import RUNNING, TIMEOUT_S

WEB = Spec(Key("web", 0), 1, image="web")


class Troubled(SimulatedDriver):
    ready = True

    async def observe(self):
        return {k: replace(seen, ready=self.ready) for k, seen in (await super().observe()).items()}

    async def start(self, spec):
        if spec.image == "slow":
            await asyncio.Future()
        await super().start(spec)


@pytest.fixture
async def running(monkeypatch):
    monkeypatch.setattr(reconciler, "POLL_S", 0.01)
    driver = Troubled("n1")
    subject = reconciler.Reconciler(driver, on_change=lambda: None)
    task = asyncio.create_task(subject.run())
    yield driver, subject
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task


async def first_status(subject, condition):
    async with asyncio.timeout(TIMEOUT_S):
        while not condition(status := subject.statuses()[0]):
            await asyncio.sleep(0.005)
    return status


async def test_a_slow_start_holds_up_nothing_else(running):
    _, subject = running
    slow = Spec(Key("slow", 0), 1, image="slow")
    subject.desire({WEB.key: WEB, slow.key: slow})
    await first_status(subject, lambda status: status.state == RUNNING)
    assert subject.statuses()[1].state != RUNNING


async def test_nothing_is_stopped_before_a_desired_state_is_known(monkeypatch):
    monkeypatch.setattr(reconciler, "POLL_S", 0.01)
    driver = SimulatedDriver("n1")
    await driver.start(WEB)
    subject = reconciler.Reconciler(driver, on_change=lambda: None)
    task = asyncio.create_task(subject.run())
    await subject.observed.wait()
    subject.observed.clear()
    await subject.observed.wait()
    assert WEB.key in await driver.observe()
    task.cancel()


async def test_a_replica_that_somebody_removes_counts_as_a_failure(running):
    driver, subject = running
    subject.desire({WEB.key: WEB})
    await first_status(subject, lambda status: status.state == RUNNING)
    await driver.stop(WEB.key)
    assert (await first_status(subject, lambda s: s.failures)).message == "it was removed"


async def test_a_replica_that_stops_accepting_connections_is_replaced(running, monkeypatch):
    driver, subject = running
    subject.desire({WEB.key: WEB})
    await first_status(subject, lambda status: status.state == RUNNING)
    monkeypatch.setattr(reconciler, "READY_TIMEOUT_S", 0.05)
    driver.ready = False
    assert "accepted no connection" in (await first_status(subject, lambda s: s.failures)).message
    driver.ready = True
    await first_status(subject, lambda status: status.state == RUNNING)


@pytest.mark.parametrize(("behaviour", "ready"), [("hang up", 0), ("greet", 1), ("listen", 1)])
async def test_a_proxy_that_accepts_for_a_dead_backend_is_not_ready(behaviour, ready, monkeypatch):
    if behaviour != "listen":  # These answer at once, however long a loaded machine takes.
        monkeypatch.setattr("edgeagent.drivers.replicas._PROXY_HANG_UP_S", TIMEOUT_S)

    async def serve(reader, writer):
        if behaviour == "greet":
            writer.write(b"hello")
        if behaviour == "listen":
            await reader.read()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        assert await Readiness(*server.sockets[0].getsockname(), proxied=True).check() == ready


async def test_a_closed_port_is_not_ready():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert not await Readiness(*unheard.getsockname()).check()


@contextlib.asynccontextmanager
async def mock_engine(replies):
    """An engine that gives canned replies by path, and the requests that it got."""
    requests = []

    async def answer(request):
        requests.append((request.path, dict(request.query), await request.text()))
        return web.Response(
            text=replies.get(request.path), status=200 if request.path in replies else 404
        )

    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        runner = web.ServerRunner(web.Server(answer))
        await runner.setup()
        await web.UnixSite(runner, f"{folder}/sock").start()
        engine = Engine(Path(folder) / "sock")
        try:
            yield engine, requests
        finally:
            await engine.close()
            await runner.cleanup()


async def test_an_engine_with_dockers_own_endpoints():
    replies = {
        "/version": '{"MinAPIVersion": "1.45", "ApiVersion": "1.52"}',
        "/v1.45/containers/abc/update": '{"Warnings": null}',
        "/v1.45/images/create": '{"status": "Pulling"}\r\n{"error": "no space left"}\r\n',
    }
    async with mock_engine(replies) as (engine, requests):
        assert await engine.set_limit("abc", 1.5) == []
        assert requests[-1][2] == '{"CpuQuota": 150000, "CpuPeriod": 100000}'
        with pytest.raises(DriverError, match="cannot pull r:5000/web: no space left"):
            await engine.create("name", {"Image": "r:5000/web"})
        assert requests[-1][1] == {"fromImage": "r:5000/web:latest"}


async def test_a_socket_that_is_no_engine():
    async with mock_engine({"/version": "<html>"}) as (engine, _):
        with pytest.raises(DriverError, match="does not speak the Docker Engine API"):
            await engine.containers("a=b")


async def test_a_failure_says_whether_it_is_the_nodes(running):
    driver, subject = running

    async def start(spec):
        raise {"web": DriverError, "other": NodeError}[spec.image]("no")

    driver.start = start
    subject.desire({WEB.key: WEB})
    assert not (await first_status(subject, lambda status: status.failures)).node_fault
    subject.desire({WEB.key: replace(WEB, image="other")})
    assert (await first_status(subject, lambda status: status.failures)).node_fault


async def test_a_replica_that_is_slow_to_stop_does_not_keep_its_cpu(running):
    driver, subject = running
    limit_at_stop = asyncio.get_running_loop().create_future()

    async def stop(key):
        limit_at_stop.set_result((await driver.observe())[key].spec.vcpus)
        await asyncio.Future()

    driver.stop = stop
    subject.desire({WEB.key: WEB})
    await first_status(subject, lambda status: status.state == RUNNING)
    subject.desire({})
    assert await limit_at_stop == reconciler.STOPPING_VCPUS
