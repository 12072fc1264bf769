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
async def leadership(tmp_path):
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
        leadership = server.backend.leadership
        leadership.may_plan.clear()
        running = asyncio.create_task(server.run())
        while not leadership.leading:
            await asyncio.sleep(0.01)
        yield leadership
        running.cancel()
        await asyncio.wait([running])


async def test_before_and_after_the_first_plan_and_without_the_store(leadership):
    pool, feed = leadership.controller.pool(""), Feed(leadership.database)
    parts = await feed.parts(leadership, pool, PATIENCE_S)
    assert (list(parts), json.loads(parts["status"])["planned"]) == (["status"], False)

    with pool.watchers.watch() as news:
        leadership.may_plan.set()
        await news.wait()
    viewers = await asyncio.gather(*(feed.parts(leadership, pool, PATIENCE_S) for _ in range(5)))
    assert all(parts["plan"] is viewers[0]["plan"] for parts in viewers)
    assert json.loads(viewers[0]["status"])["planned"]

    with leadership.database.engine.begin() as connection:
        connection.execute(sa.text("ALTER TABLE epochs RENAME TO elsewhere"))
    parts = await Feed(leadership.database).parts(leadership, pool, PATIENCE_S)
    assert parts["plan"] == viewers[0]["plan"]
    assert "Earlier epochs cannot be read" in json.loads(parts["status"])["problem"]
