"""Demand when buyers have CES utilities, which approach the linear ones as the softness falls.

At softness t, a buyer spreads its money in proportion to (value for money) ** (1 / t). That is
the CES utility with exponent 1 / (1 + t). Under `profit`, keeping money is one more choice.
"""

from dataclasses import dataclass

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.market.model.pairs import MarketArrays


@dataclass(frozen=True)
class Demand:
    spending: Floats
    """What each buyer has to spend: its budget, or what its cap costs."""
    shares: Floats
    """The part of its buyer's spending that goes to each pair."""
    bids: Floats
    money: Floats
    """What each node takes in; never quite zero."""


def soft_demand(market: MarketArrays, log_prices: Floats, softness: float) -> Demand:
    scores = market.log_value - log_prices[market.node]
    best = np.maximum.reduceat(scores, market.starts)
    kept: Floats | float = 0.0
    if market.keeps_money:
        keeping = -np.log(market.max_rates)
        best = np.maximum(best, keeping)
        kept = np.exp((keeping - best) / softness)
    scores -= market.each_pair(best)
    scores *= 1 / softness
    shares = np.exp(np.maximum(scores, -200.0, out=scores), out=scores)
    total = market.per_buyer(shares) + kept
    shares /= market.each_pair(total)
    spending = market.budgets
    if market.has_caps:
        spending = np.minimum(spending, market.max_values * np.exp(-best) / total**softness)
    bids = shares * market.each_pair(spending)
    return Demand(spending, shares, bids, market.per_node(bids) + 1e-300)
