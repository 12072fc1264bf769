"""The lease, and the fence that it puts around writes."""

import asyncio
import contextlib
import threading

import pytest

from controlplane.store import entries, lease, schema
from controlplane.store.database import Database
from controlplane.store.errors import DeposedError

LONG_S = 600


@pytest.fixture
async def connect():
    with contextlib.ExitStack() as stack:

        async def connect(url):
            database = stack.enter_context(contextlib.closing(Database(url)))
            await database.migrate()
            return database

        yield connect


@pytest.fixture
async def pair(postgres, connect):
    """A leader and a standby."""
    url = postgres.new_database()
    leader, standby = await connect(url), await connect(url)
    assert await leader.claim("a:1", LONG_S) == lease.Claim(1, "a:1")
    return leader, standby


async def pools(database):
    return await database.read(lambda c: sorted(c.scalars(schema.pools.select())))


async def take_over(database):
    async with asyncio.timeout(20):  # Sooner than any timeout of the database's own.
        while (await database.claim("b:1", LONG_S)).term is None:
            await asyncio.sleep(0.01)


async def test_only_the_present_term_can_write(url, connect):
    database = await connect(url)
    with pytest.raises(DeposedError):
        await database.write(entries.register_pool, "before any", "market")
    await database.claim("a:1", 0)
    earlier = database.term
    await earlier.write(entries.register_pool, "first", "market")
    await take_over(database)
    with pytest.raises(DeposedError):
        await earlier.write(entries.register_pool, "late", "market")
    await database.write(entries.register_pool, "second", "market")
    assert await pools(database) == ["first", "second"]
    assert (earlier.is_valid(), database.term.is_valid()) == (False, True)


async def test_the_lease_passes_on_only_once_it_has_run_out(pair):
    leader, standby = pair
    assert await standby.claim("b:1", LONG_S) == lease.Claim(None, "a:1")
    assert await leader.renew(0)
    assert await standby.claim("b:1", LONG_S) == lease.Claim(2, "b:1")
    assert not await leader.renew(LONG_S)
    assert not await leader.renew(0)
    assert await leader.claim("a:1", LONG_S) == lease.Claim(None, "b:1")
    assert not leader.term.is_valid()


async def test_of_many_claims_at_once_one_wins(postgres, connect):
    url = postgres.new_database()
    rivals = [await connect(url) for _ in range(4)]
    for term in range(1, 16):
        claims = await asyncio.gather(*(rival.claim("x:1", LONG_S) for rival in rivals))
        assert [claim.term for claim in claims if claim.term] == [term]
        await next(rival for rival in rivals if rival.term.number == term).renew(0)


@contextlib.asynccontextmanager
async def stalled_write(database, in_batch):
    """A write that stops with its transaction open, and goes on when the block ends."""
    stalled, resume = threading.Event(), threading.Event()

    def stall(connection):
        entries.register_pool(connection, "stalled", "market")
        driver = connection.connection.driver_connection
        with (
            contextlib.suppress(Exception),
            driver.pipeline() if in_batch else contextlib.ExitStack(),
        ):
            driver.execute("SELECT 1").fetchall()
            stalled.set()
            resume.wait()

    write = asyncio.create_task(database.write(stall))
    await asyncio.to_thread(stalled.wait)
    try:
        yield write
    finally:
        resume.set()


async def test_a_long_write_neither_stops_renewals_nor_is_cut_short(pair):
    leader, standby = pair
    async with stalled_write(leader, in_batch=False) as write:
        assert await leader.renew(LONG_S)
        assert (await standby.claim("b:1", LONG_S)).term is None
    await write
    assert await pools(standby) == ["stalled"]


@pytest.mark.parametrize("in_batch", [False, True])
async def test_a_leader_paused_in_a_transaction_neither_blocks_nor_commits(pair, in_batch):
    leader, standby = pair
    async with stalled_write(leader, in_batch) as write:
        await leader.renew(0)
        await take_over(standby)
        await standby.write(entries.register_pool, "new", "market")
    with pytest.raises(DeposedError):
        await write
    assert leader.term.deposed.is_set()
    assert await pools(standby) == ["new"]


async def test_a_command_that_holds_the_row_is_waited_for_and_not_ended(postgres, connect):
    url = postgres.new_database()
    database = await connect(url)
    with postgres.connect(url) as command, command.transaction():
        command.execute("SELECT * FROM leader FOR UPDATE")
        assert await database.claim("a:1", LONG_S) == lease.Claim(None, "")
    assert (await database.claim("a:1", LONG_S)).term == 1
