"""Health checks against real servers, well-behaved or not, and what a run of them leads to."""

import asyncio
import contextlib
import socket

import grpc
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from edgeagent.drivers.interface import Listener
from edgeagent.health import checks, monitor
from edgeagent.health.checks import check
from edgeagent.health.monitor import Monitor
from edgemarket.internal.workload import HealthCheck
from tests.agent.harness import TIMEOUT_S, soon

HTTP = HealthCheck(http_path="/healthz?a=b", timeout_s=TIMEOUT_S)
OK = b"HTTP/1.1 200 OK\r\n\r\n"


@contextlib.asynccontextmanager
async def serving(answer, endless=b""):
    """A server that sends `answer`, or nothing at all if that is None, and the requests it got."""
    requests = []

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            requests.append(await reader.read(4096))
            if answer is None:
                await reader.read()
            writer.write(answer or b"")
            while endless:
                writer.write(endless)
                await writer.drain()
                await asyncio.sleep(0)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield Listener(*server.sockets[0].getsockname()), requests


@pytest.mark.parametrize(
    ("answer", "endless", "error"),
    [
        (OK, b"", None),
        (OK, b"x" * 9999, None),
        (b"HTTP/1.0 399 \r\n\r\n", b"", None),
        (b"HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n" + OK, b"", None),
        (b"HTTP/1.1 400 No\r\n\r\n", b"", "GET /healthz?a=b answered 400"),
        (b"HTTP/1.1 500 No\r\n\r\n", b"", "GET /healthz?a=b answered 500"),
        (b"SSH-2.0\r\n", b"", "the answer is not HTTP/1"),
        (b"", b"", "it hung up without an answer"),
        (b"", b"x" * 9999, "the answer is too long"),
        (b"", b"HTTP/1.1 100 Continue\r\n\r\n" * 99, "the answer is too long"),
    ],
    ids=range(10),
)
async def test_an_http_answer(answer, endless, error):
    async with serving(answer, endless) as (listener, requests):
        assert await check(listener, HTTP) == error
    assert requests[0].startswith(b"GET /healthz?a=b HTTP/1.1\r\nHost: 127.0.0.1:")


async def test_no_redirect_is_followed_and_no_proxy_is_used(monkeypatch):
    async with serving(OK) as (other, strays):
        url = f"http://127.0.0.1:{other.port}/"
        monkeypatch.setenv("http_proxy", url)
        monkeypatch.delenv("no_proxy", raising=False)
        async with serving(f"HTTP/1.1 302 Found\r\nLocation: {url}\r\n\r\n".encode()) as (own, got):
            assert await check(own, HTTP) is None
    assert (len(got), strays) == (1, [])


async def test_a_real_grpc_server():
    server, servicer = grpc.aio.server(), health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    listener = Listener("127.0.0.1", server.add_insecure_port("127.0.0.1:0"))
    long_name = "é" * 256
    await servicer.set(long_name, health_pb2.HealthCheckResponse.SERVING)
    await servicer.set("down", health_pb2.HealthCheckResponse.NOT_SERVING)
    await servicer.set("unsure", health_pb2.HealthCheckResponse.UNKNOWN)
    await server.start()
    try:
        assert [
            await check(listener, HealthCheck(grpc_service=name, timeout_s=TIMEOUT_S))
            for name in ("", long_name, "down", "unsure", "absent")
        ] == [
            None,
            None,
            "its gRPC health is NOT_SERVING",
            "its gRPC health is UNKNOWN",
            "the gRPC health call ended with status NOT_FOUND",
        ]
    finally:
        await server.stop(None)


@pytest.mark.parametrize("endless", [b"", b"\xff" * 9999, b"\0\0\0\4\0\0\0\0\0" * 99], ids=range(3))
async def test_a_server_that_is_not_grpc_fails_a_grpc_check(endless):
    async with serving(b"" if endless else OK, endless) as (listener, _):
        error = await check(listener, HealthCheck(grpc_service="", timeout_s=TIMEOUT_S))
    assert error
    assert "within" not in error


@pytest.mark.parametrize("kind", [{"http_path": "/"}, {"grpc_service": ""}], ids=str)
async def test_a_server_that_hangs_fails_in_time(kind):
    async with serving(None) as (listener, _):
        assert await check(listener, HealthCheck(**kind, timeout_s=0.1)) == "no answer within 0.1 s"


@pytest.mark.parametrize(("behaviour", "ready"), [("hang up", 0), ("greet", 1), ("listen", 1)])
async def test_a_proxy_that_accepts_for_a_dead_backend_is_not_ready(behaviour, ready, monkeypatch):
    if behaviour != "listen":  # These answer at once, however long a loaded machine takes.
        monkeypatch.setattr(checks, "_PROXY_HANG_UP_S", TIMEOUT_S)

    async def serve(reader, writer):
        if behaviour == "greet":
            writer.write(b"hello")
        if behaviour == "listen":
            await reader.read()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        listener = Listener(*server.sockets[0].getsockname(), proxied=True)
        assert (await check(listener, None) is None) == ready


async def test_a_closed_port_is_not_ready():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert await check(Listener(*unheard.getsockname()), None) == "Connection refused"


async def test_only_failures_in_a_row_count_and_only_after_a_first_pass(monkeypatch):
    results, states = ["no", "no", "no", None, "no", None, "no", "no"], []

    async def scripted(*_):
        states.append((subject.healthy, subject.failure))
        return results.pop(0) if results else await asyncio.Future()

    monkeypatch.setattr(monitor, "check", scripted)
    subject = Monitor(None, HealthCheck(http_path="/", interval_s=0.1, failures=2), lambda: None)
    with contextlib.closing(subject):
        await soon(lambda: len(states) == 9)
    failed = (False, "it failed its health check: no")
    assert states == [(False, "")] * 4 + [(True, "")] * 4 + [failed]


async def test_a_check_that_hangs_delays_no_other():
    async with serving(None) as (hung, asked), serving(OK) as (well, answered):
        quick = HTTP.model_copy(update={"interval_s": 0.1})
        with (
            contextlib.closing(Monitor(hung, quick, lambda: None)) as first,
            contextlib.closing(Monitor(well, quick, lambda: None)) as second,
        ):
            await soon(lambda: asked and len(answered) >= 3)
            assert (first.checked, first.healthy, second.healthy) == (False, False, True)
