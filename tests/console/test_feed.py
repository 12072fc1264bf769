"""One pool's feed on a real controller in this process, where its sharing can be seen."""

import asyncio
import json

import pytest
import sqlalchemy as sa

from controlplane.api.console.feed import Feed
from controlplane.api.server import open_server
from controlplane.runtime.config import Config
from edgemarket.internal.schema import parse
from tests.support.pools import market_pool
from tests.support.waiting import PATIENCE_S


@pytest.fixture
async def seat(tmp_path):
    """Leading, with its first epoch held back."""
    anywhere = {"listen": "127.0.0.1:0"}
    config = {
        "version": 1,
        "grpc": anywhere,
        "http": anywhere,
        "mqtt": {"broker": "127.0.0.1:0", "embedded": True},
        "state_dir": tmp_path,
        "workers": 1,
        "pools": [market_pool(epoch_s=600)],
    }
    async with open_server(parse(Config, config)) as server:
        seat = server.backend.seat
        seat.may_plan.clear()
        running = asyncio.create_task(server.run())
        while not seat.leading:
            await asyncio.sleep(0.01)
        yield seat
        running.cancel()
        await asyncio.wait([running])


async def test_before_and_after_the_first_plan_and_without_the_store(seat):
    pool, feed = seat.controller.pool(""), Feed(seat.database)
    parts = await feed.parts(seat, pool, PATIENCE_S)
    assert (list(parts), json.loads(parts["status"])["planned"]) == (["status"], False)

    with pool.changes.watch() as news:
        seat.may_plan.set()
        await news.wait()
    viewers = await asyncio.gather(*(feed.parts(seat, pool, PATIENCE_S) for _ in range(5)))
    assert all(parts["plan"] is viewers[0]["plan"] for parts in viewers)
    assert json.loads(viewers[0]["status"])["planned"]

    with seat.database.engine.begin() as connection:
        connection.execute(sa.text("ALTER TABLE epochs RENAME TO elsewhere"))
    parts = await Feed(seat.database).parts(seat, pool, PATIENCE_S)
    assert parts["plan"] == viewers[0]["plan"]
    assert "Earlier epochs cannot be read" in json.loads(parts["status"])["problem"]
