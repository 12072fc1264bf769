"""Finds the market equilibrium."""

import numpy as np

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.arrays import Equilibrium, Floats, MarketArrays
from controlplane.mechanisms.market.convex import convex_prices
from controlplane.mechanisms.market.rationing import bids_at, share_out


def clear(
    market: MarketArrays, deadline: Deadline, start_prices: Floats | None = None
) -> Equilibrium:
    if not len(market.value):
        return Equilibrium(market.reserves, market.node, market.value, exact=True)
    prices = convex_prices(market, deadline)
    bids = bids_at(market, market.floors + 1 if prices is None else prices, 1e3)
    for _ in range(500):
        got = (
            bids
            * market.value
            / np.maximum(market.floors, market.per_node(bids) / np.maximum(market.vcpus, 1e-300))[
                market.node
            ]
        )
        bids = (
            got * (market.per_buyer(bids) / np.maximum(market.per_buyer(got), 1e-300))[market.buyer]
        )
    return share_out(market, bids)
