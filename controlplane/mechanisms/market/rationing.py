"""From bids to an allocation that is safe to use, whether or not the bids have settled."""

import numpy as np

from controlplane.mechanisms.market.arrays import Equilibrium, Floats, MarketArrays


def prices_of(market: MarketArrays, money: Floats) -> Floats:
    """The money bid on each node per vCPU, and at least its reserve price."""
    return np.maximum(market.floors, money / np.where(market.vcpus > 0, market.vcpus, np.inf))


def bids_at(market: MarketArrays, prices: Floats, sharpness: float) -> Floats:
    """Each buyer's money, spread in proportion to (value for money) ** sharpness."""
    rates = prices[market.node] / market.value
    best = np.minimum.reduceat(rates, market.starts)
    weights = (best[market.buyer] / rates) ** sharpness
    weights[weights < 1e-6] = 0.0
    money = np.minimum(market.budgets, market.max_values * np.minimum(best, market.max_rates))
    money *= np.minimum(market.max_rates / best, 1.0) ** sharpness
    return weights * (money / market.per_buyer(weights))[market.buyer]


def share_out(market: MarketArrays, bids: Floats, *, refuse_losses: bool = True) -> Equilibrium:
    """Each node goes to its bidders in proportion to their bids.

    A buyer then hands back what exceeds its cap and, with `refuse_losses`, what costs more than
    it would pay.
    """
    money = market.per_node(bids)
    prices = prices_of(market, money)
    vcpus = bids / prices[market.node]
    if refuse_losses:
        vcpus[prices[market.node] > market.max_rates[market.buyer] * market.value] = 0.0
    return within_caps(market, np.where(money > 0, prices, market.reserves), vcpus)


def within_caps(market: MarketArrays, prices: Floats, vcpus: Floats) -> Equilibrium:
    """The purchases `vcpus`, one per pair, with each buyer's scaled down to its cap."""
    excess = np.maximum(market.per_buyer(vcpus * market.value) / market.max_values, 1.0)
    pairs = np.flatnonzero(vcpus > 0)
    return Equilibrium(prices, pairs, (vcpus / excess[market.buyer])[pairs], exact=False)
