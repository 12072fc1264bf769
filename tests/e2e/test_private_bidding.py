"""Proportional response over real gRPC streams."""

import asyncio
import json
import math
import random
import sys
from pathlib import Path

import grpc
import pytest

from controlplane.mechanisms.planning import make_plan
from controlplane.mechanisms.registry import parse_scenario
from edgemarket import AsyncClient, Bid, CallError, Service
from edgemarket.v1 import marketplace_pb2 as pb
from edgemarket.v1 import marketplace_pb2_grpc
from tests.support.pools import bidder, market_pool
from tests.support.processes import Controller, Process
from tests.support.scripted_node import ScriptedNode
from tests.support.waiting import until

NODES = {f"n{index}": 10 + 2 * index for index in range(6)}


@pytest.fixture
def controller(tmp_path):
    pool = market_pool(epoch_s=2, time_limit_s=2)
    with Controller(tmp_path, [pool]).start().wait_until_ready() as controller:
        for name, vcpus in NODES.items():
            with ScriptedNode(controller.mqtt, name) as node:
                node.report(vcpus=vcpus)
        until(lambda: len(controller.nodes()) == len(NODES))
        yield controller


def central_prices(bids):
    scenario = {
        "version": 1,
        "mechanism": "market",
        "nodes": [{"id": name, "vcpus": vcpus} for name, vcpus in NODES.items()],
        "services": [{"id": name, "bid": bid} for name, bid in bids.items()],
    }
    plan = make_plan(parse_scenario(scenario), "auto", 60)
    return {name: node.spot_price for name, node in plan.nodes.items()}


def private(name, budget):
    return Service(id=name, bid=Bid(budget=budget, private=True))


async def test_twenty_private_bidders_reach_the_central_prices_and_outlast_one(
    controller, tmp_path
):
    rng = random.Random(4)
    bids = {
        name: {"budget": rng.uniform(1, 3), "values": {n: rng.uniform(0.1, 1) for n in NODES}}
        for name in [*(f"p{index}" for index in range(20)), "declared"]
    }
    central = pytest.approx(central_prices(bids), rel=1e-3)
    script = Path(__file__).with_name("private_bidder.py")
    command = [sys.executable, script, controller.grpc, "p0", json.dumps(bids["p0"]["values"])]

    def spot(prices):
        return {name: node.spot_price for name, node in prices.nodes.items()}

    async with AsyncClient(controller.grpc) as client:
        await client.put_service(Service(id="declared", bid=Bid(**bids.pop("declared"))))
        for name, bid in bids.items():
            await client.put_service(private(name, bid["budget"]))
        bidding = [
            asyncio.create_task(client.bid_privately(name, bid["values"]))
            for name, bid in bids.items()
            if name != "p0"
        ]
        watch = client.watch_prices()
        with Process(tmp_path / "p0", command) as doomed:
            async for prices in watch:
                if spot(prices) == central:
                    break
            doomed.kill()

        for _ in range(2):
            after = await anext(watch)
        assert after.epoch > prices.epoch
        assert spot(after) == pytest.approx(central.expected, rel=5e-3)
        assert (await client.get_placement("p0")).payment == pytest.approx(bids["p0"]["budget"])
        assert not any(task.done() for task in bidding)
        await watch.aclose()
        for task in bidding:
            task.cancel()

    assert {
        sample.labels["outcome"] for sample in controller.samples("epochs_total") if sample.value
    } <= {"ok", "unchanged"}
    stored = {service["id"]: service["bid"] for service in controller.scenario()["services"]}
    assert not any(stored[name]["values"] for name in bids)


class RawBidder:
    """One stream, driven by hand."""

    def __init__(self, channel, name):
        self.stream = marketplace_pb2_grpc.MarketplaceServiceStub(channel).BidPrivately()
        self.name = name

    async def open(self):
        await self.stream.write(pb.BidPrivatelyRequest(id=self.name))
        return await self.stream.read()

    async def bid(self, **bids):
        await self.stream.write(pb.BidPrivatelyRequest(bids=bids))
        return await self.stream.read()


async def test_a_silent_bidder_keeps_its_last_bids_and_a_bad_one_is_refused(controller):
    async with (
        AsyncClient(controller.grpc) as client,
        grpc.aio.insecure_channel(controller.grpc) as channel,
    ):
        await client.put_service(private("quiet", 2))
        quiet = RawBidder(channel, "quiet")
        assert (await quiet.open()).budget == 2
        await quiet.bid(n0=1.8, n1=0.6)  # Over its budget. It never answers again.
        for _ in range(3):
            await asyncio.to_thread(controller.trigger)
        prices = await client.get_prices()
        assert prices.nodes["n0"].spot_price == pytest.approx(1.5 / NODES["n0"])

        quote = await client.quote(bidder("rival", 1.5, n0=1))
        assert quote.placement.allocations["n0"].spot_vcpus == pytest.approx(NODES["n0"] / 2)

        newer = RawBidder(channel, "quiet")
        await newer.open()
        with pytest.raises(grpc.RpcError, match=r"bids\.n0"):
            await newer.bid(n0=math.nan)
        assert (await client.get_placement("quiet")).payment == pytest.approx(2)

        await client.put_service(bidder("declared", n0=1))
        with pytest.raises(CallError, match="not private"):
            await client.bid_privately("declared", {"n0": 1})
