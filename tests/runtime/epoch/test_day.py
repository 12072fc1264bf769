"""A day of epochs, node losses and billing, on the replaced clock."""

import pytest

from controlplane.runtime.config import PoolConfig
from controlplane.runtime.epoch.timer import RETRY_S, EpochTimer
from controlplane.runtime.nodes.state import Health
from tests.support.pools import bidder, market_pool
from tests.support.simulation import HOUR, MIDNIGHT, simulated


async def test_a_day_bills_the_hours_in_which_nodes_were_there(tmp_path):
    pool = market_pool(epoch_s=120, node_defaults={"reserve_price": 0.01})
    async with simulated(tmp_path, pool, nodes=("n1", "n2")) as day:
        await day.put(bidder("loyal", budget=1, n1=1))
        await day.put(bidder("roaming", budget=2, n1=1, n2=1))
        for _ in range(4):
            await day.run(4 * HOUR)
            assert day.pool.current().outcome.placements >= {("loyal", "n1"), ("roaming", "n2")}
            day.nodes["n1"].up = False
            await day.run(2 * HOUR)
            assert day.pool.fleet.nodes["n1"].health is Health.LOST
            assert day.pool.current().outcome.placements == {("roaming", "n2")}
            day.nodes["n1"].up = True

        epoch = day.pool.current().epoch
        assert 720 <= epoch.number <= 735
        assert epoch.time == pytest.approx(MIDNIGHT + 24 * HOUR, abs=120)
        assert await day.totals() == pytest.approx(
            {"loyal": 1 * 16, "roaming": 2 * 24, "n1": 0.1 * 16, "n2": 0.1 * 24}, rel=0.01
        )


def test_epochs_keep_their_beat_and_changes_bring_them_forward():
    timer = EpochTimer(PoolConfig(**market_pool(epoch_s=30, debounce_s=1)))
    timer.phase = 1 / 3
    timer.finish(started=100, now=101, failed=False)
    assert timer.due_at == 120
    timer.ask(102)
    assert timer.due_at == 103
    for now in range(103, 115):
        timer.ask(now)
    assert timer.due_at == 112
    timer.start()
    timer.finish(started=112, now=113, failed=True)
    assert timer.due_at == 112 + RETRY_S
    timer.finish(started=121, now=122, failed=False)
    assert timer.due_at == 150
