"""Guesses prices cheaply, and from them the pairs that could trade."""

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.bundles.arrays import BundleMarket
from controlplane.mechanisms.market.model.pairs import FREE
from controlplane.mechanisms.market.model.rationing import opening_bids

_STAGES = ((0.2, 8), (0.08, 12), (0.03, 25))
"""Each softness, with its steps. More steps leave fewer pairs in doubt, but take longer."""
_REACH = 7.0  # A stage drops the pairs this many softnesses off the best, for the stages after it.
_RESPONSES = 300  # Rounds of proportional response. The finish makes up for what they leave.


def opening_premiums(market: BundleMarket) -> Floats:
    """The money that each node would take if budgets were spread by value, shared by its stocks."""
    money = market.pairs.per_node(opening_bids(market.pairs)) + FREE
    return money[market.stock_node] / np.bincount(market.stock_node)[market.stock_node]


def soft_demand(market: BundleMarket, premiums: Floats, softness: float) -> Floats:
    """What each pair trades if buyers share money by (value for money) ** (1 / softness)."""
    pairs, rates = market.pairs, market.rates(premiums) + FREE
    best, highest = market.best_rates(rates)
    shares = np.minimum(pairs.each_pair(highest) / rates, 1.0)
    shares = np.exp(np.maximum(np.log(shares) / softness, -60.0))
    total = pairs.per_buyer(shares)
    if pairs.keeps_money:
        total += np.minimum(best / pairs.max_rates, 1e3) ** min(1 / softness, 50.0)
    shares *= pairs.each_pair(np.minimum(pairs.budgets, pairs.max_values * best) / total)
    return shares / rates


def rough_premiums(market: BundleMarket, deadline: Deadline) -> Floats:
    """Moves each price towards its demand, in steps that grow while they keep their direction."""
    premiums = opening_premiums(market)
    lowest = 1e-6 * premiums
    for softness, steps in _STAGES:
        gain, last = np.full(len(premiums), softness), np.zeros(len(premiums))
        for _ in range(steps):
            if deadline.expired():
                return premiums
            demand = market.taken_by @ soft_demand(market, premiums, softness)
            excess = np.log(np.clip(demand, 0.05, 20.0))
            gain = np.clip(gain * np.where(excess * last > 0, 1.4, 0.6), softness, 2.0)
            premiums, last = np.maximum(premiums * np.exp(gain * excess), lowest), excess
        market = market.only(near_best(market, premiums, np.exp(_REACH * softness / 2)))
    return premiums


def responded_premiums(market: BundleMarket, deadline: Deadline) -> tuple[Floats, int]:
    """Proportional response, and its rounds. Each stock's price follows the share that is sold."""
    pairs, premiums = market.pairs, opening_premiums(market)
    bids, lowest, rounds = opening_bids(pairs), 1e-6 * premiums, 0
    while rounds < _RESPONSES and not deadline.expired():
        rounds += 1
        sold = market.taken_by @ (bids / market.rates(premiums))
        premiums = np.maximum(premiums * np.clip(sold, 0.5, 2.0), lowest)
        bought = bids / market.rates(premiums) + FREE
        value, spent = pairs.per_buyer(bought), pairs.per_buyer(bids)
        kept = np.maximum(pairs.budgets - spent, 1e-9 * pairs.budgets) / pairs.max_rates
        money = np.minimum(pairs.budgets * value / (value + kept), spent * pairs.max_values / value)
        bids = bought * pairs.each_pair(money / value)
    return premiums, rounds


def near_best(market: BundleMarket, premiums: Floats, ratio: float) -> Indices:
    """The pairs whose rate is within `ratio` of one that their buyer would pay."""
    rates = market.rates(premiums) + FREE
    paid = market.pairs.each_pair(market.best_rates(rates)[1])
    return market.pairs.near_best(np.maximum(rates, paid), ratio)
