"""The promises of a pool that admits for profit, on the replaced clock."""

import pytest

from controlplane.runtime.epoch.admission import AT_A_LOSS, DISPLACED
from controlplane.runtime.errors import OverLimitError
from edgemarket import Service
from edgemarket.v1 import offload_pb2
from tests.mechanisms.offload.scenarios import application, user
from tests.support.pools import pricing_pool
from tests.support.simulation import simulated


def local(name, vcpus, price=0.04, **more):
    """It can use only n1, and can pay that price there."""
    limits = {"budget": vcpus * price, "delay_penalty": 0.001, "max_delay_ms": 1}
    return Service(id=name, demand={"east": vcpus}, **limits | more)


def config():
    return pricing_pool(epoch_s=60, nodes=[{"id": "n1", "site": "east"}])


@pytest.fixture
async def pool(tmp_path):
    """n1 has 10 vCPUs, costs 0.05 an hour and 0.005 a vCPU, and sells at 0.02 or 0.04."""
    async with simulated(tmp_path, config(), nodes=["n1"]) as running:
        yield running


async def put(pool, service, **options):
    await pool.put(service, **options)
    await pool.run(20)
    return pool.placement(service.id)


async def test_an_incumbent_keeps_its_place_from_one_who_pays_more(pool):
    assert (await put(pool, local("first", 8, price=0.02))).admitted
    planned_in = pool.pool.current().epoch.planned_in
    await pool.run(120)
    assert pool.pool.current().epoch.planned_in == planned_in
    await pool.start()
    assert not (await put(pool, local("rich", 10))).admitted
    assert (await put(pool, local("first", 8, price=0.021))).admitted
    assert not pool.placement("first").refused_update

    await pool.withdraw("first")
    assert not (await put(pool, local("first", 8, price=0.02))).admitted
    assert pool.placement("rich").admitted


@pytest.mark.parametrize("restart", [False, True])
async def test_a_refused_update_leaves_the_old_order_standing(pool, restart):
    await put(pool, local("a", 8))
    await pool.put(local("a", 5, price=0.001))
    await pool.put(local("a", 0.1, price=0.02))
    if restart:
        await pool.start()
    await pool.run(20)
    placement = pool.placement("a")
    assert (placement.admitted, placement.payment) == (True, pytest.approx(0.32))
    assert placement.refused_update
    await pool.start()
    assert pool.pool.book.order("a").buyer.site_demand == {"east": 8}

    placement = await put(pool, local("a", 6))
    assert (placement.payment, placement.refused_update) == (pytest.approx(0.24), "")
    assert not pool.pool.book.places.unjudged


async def test_an_update_made_during_a_solve_is_still_judged(pool, monkeypatch):
    planner = pool.pool._shared.planner
    solve = planner.solve

    async def solve_while_updating(job):
        monkeypatch.undo()
        await pool.put(local("a", 0.1, price=0.02))
        return await solve(job)

    monkeypatch.setattr(planner, "solve", solve_while_updating)
    await pool.put(local("a", 8))
    await pool.run(40)
    assert pool.placement("a").refused_update
    assert pool.pool.book.order("a").buyer.site_demand == {"east": 8}


async def test_one_that_its_accomplice_leaves_at_a_loss_gets_notice_and_then_goes(pool):
    await put(pool, local("accomplice", 8, price=0.02))
    assert (await put(pool, local("sliver", 0.5, price=0.02))).admitted
    await pool.withdraw("accomplice")
    await pool.run(10)
    notice = pool.placement("sliver").notice
    assert (notice.reason, notice.review_time.seconds) == (AT_A_LOSS, pool.clock.unix_time() + 600)
    await pool.start()
    await pool.run(590)
    assert pool.placement("sliver").admitted
    await pool.run(70)
    assert not pool.placement("sliver").admitted
    assert pool.pool.current().outcome.profit == 0


async def test_a_priority_takes_an_incumbents_place_only_after_notice(pool):
    await put(pool, local("a", 8))
    urgent = await put(pool, local("urgent", 9, priority=1), by_operator=True)
    assert "when others' notice ends" in urgent.reason
    await pool.run(570)
    assert (pool.placement("a").admitted, pool.placement("a").notice.reason) == (True, DISPLACED)
    await pool.run(90)
    assert (pool.placement("a").admitted, pool.placement("urgent").admitted) == (False, True)


async def test_an_upgraded_pool_gives_notice_to_those_it_served_at_a_loss(tmp_path):
    async with simulated(tmp_path, config(), nodes=["n1"], version=1) as pool:
        assert (await put(pool, local("sliver", 0.5, price=0.02))).admitted
        assert not pool.placement("sliver").HasField("notice")
    async with simulated(tmp_path, config(), nodes=["n1"]) as pool:
        assert pool.placement("sliver").admitted
        assert pool.placement("sliver").notice.reason == AT_A_LOSS


def offload_pool():
    policy = {"min_fee": 2, "max_fee": 10, "edge_server_cost": 0.3, "cloud_server_cost": 1.5}
    scenario = {"mechanism": "offload", "offload": policy | {"horizon_s": 3600}}
    return {"name": "apps", "scenario": scenario, "admit_all": True, "epoch_s": 60}


async def put_users(pool, names, owner="a", remove=(), tenant=(), **changes):
    users = [user(name, **changes) | {"application": owner} for name in names]
    await pool.change(lambda book: book.put_parts("users", users, remove, owner, tenant))


async def test_a_batch_of_users_that_would_lose_money_is_taken_back(tmp_path):
    async with simulated(tmp_path, offload_pool(), nodes=["n1"]) as pool:
        await pool.put(offload_pb2.Application(**application("a")))
        await put_users(pool, ["honest", "leaving"])
        await pool.run(20)
        await put_users(pool, [], remove=["leaving"])
        await put_users(pool, ["honest", *map(str, range(200))], session_s=0.001)
        await pool.run(20)
        assert pool.placement("a").admitted
        assert pool.placement("a").refused_update
        assert pool.pool.current().outcome.profit > 0
        await pool.start()
        stored = {name: part.session_s for name, part in pool.pool.book.parts["users"].items()}
        assert stored == {"honest": user("honest")["session_s"]}


async def test_no_tenant_can_take_all_the_users_that_a_pool_may_hold(tmp_path):
    async with simulated(tmp_path, offload_pool(), limits={"parts": 8}) as pool:
        for name in "abc":
            await pool.put(offload_pb2.Application(**application(name)))
        await put_users(pool, "123", "a", tenant="ab")
        await put_users(pool, "4", "b", tenant="ab")
        with pytest.raises(OverLimitError, match="half of what the others leave"):
            await put_users(pool, "5", "b", tenant="ab")
        await put_users(pool, "56", "c", tenant="c")
        await put_users(pool, "123", "a", tenant="ab")
