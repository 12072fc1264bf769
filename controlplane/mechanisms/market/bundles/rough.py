"""Guesses prices cheaply, and from them the pairs that could trade."""

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.bundles.arrays import BundleMarket, spread_out
from controlplane.mechanisms.market.model.pairs import FREE
from controlplane.mechanisms.market.model.rationing import opening_bids

_STAGES = ((0.3, 10), (0.1, 15), (0.04, 25), (0.02, 30), (0.012, 40))
"""Each softness, with its steps. More steps leave fewer pairs in doubt, but take longer."""
_REACH = 5.0  # A stage ignores the pairs this many softnesses off the best. Fewer is rougher.
_MOMENTUM = 0.9
_RESPONSES = 300  # Rounds of proportional response. The finish makes up for what they leave.


def opening_premiums(market: BundleMarket) -> Floats:
    """The money that each node would take if budgets were spread by value, shared by its stocks."""
    money = market.pairs.per_node(opening_bids(market.pairs)) + FREE
    return money[market.stock_node] / np.bincount(market.stock_node)[market.stock_node]


def ample_premiums(market: BundleMarket) -> Floats:
    """No stock can cost more than the budgets of all who could buy it."""
    return market.pairs.per_node(market.pairs.each_pair(market.pairs.budgets))[market.stock_node]


def soft_demand(market: BundleMarket, premiums: Floats, softness: float) -> Floats:
    """What each pair trades if buyers take value in proportion to rate ** (−1 / softness)."""
    pairs, rates = market.pairs, market.rates(premiums) + FREE
    best, highest = market.best_rates(rates)
    shares = np.exp(np.clip(np.log(pairs.each_pair(highest) / rates) / softness, -60.0, 10.0))
    if len(spread := market.spread_pairs):
        buyers = pairs.buyer[spread]
        shares[spread] = spread_out(buyers, shares[spread], market.min_nodes[buyers])
    total = pairs.per_buyer(shares)
    value = pairs.budgets * total / pairs.per_buyer(shares * rates)
    if pairs.keeps_money:
        keeping = np.log(best / pairs.max_rates + FREE) / softness
        value /= 1 + np.exp(np.clip(keeping, -60.0, 60.0))
    return shares * pairs.each_pair(np.minimum(value, pairs.max_values) / total)


def rough_premiums(market: BundleMarket, deadline: Deadline) -> Floats:
    """Moves each price towards its demand, gathering speed while it keeps its direction."""
    premiums, part = opening_premiums(market), market
    lowest = 1e-4 * premiums
    for stage, (softness, steps) in enumerate(_STAGES):
        if stage:
            part = market.only(near_best(market, premiums, np.exp(_REACH * softness)))
        speed = np.zeros(len(premiums))
        for _ in range(steps):
            if deadline.expired():
                return premiums
            demand = part.taken_by @ soft_demand(part, premiums, softness)
            excess = np.log(np.clip(demand, 0.05, 20.0))
            speed = np.clip(_MOMENTUM * speed * (speed * excess > 0) + softness * excess, -1, 1)
            premiums = np.maximum(premiums * np.exp(speed), lowest)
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
    """The pairs whose rate is within `ratio` of one that their buyer would pay.

    Each node also keeps the buyer that would first take all of it if its prices fell. Without that
    one, the node of a rich buyer could sink to what the poor ones pay.
    """
    pairs, rates = market.pairs, market.rates(premiums) + FREE
    paid = pairs.each_pair(market.best_rates(rates)[1])
    falls = rates / np.minimum(paid, pairs.each_pair(pairs.budgets) / market.most)
    least = np.full(len(pairs.vcpus), np.inf)
    np.minimum.at(least, pairs.node, falls)
    first = np.flatnonzero(falls == least[pairs.node])
    first = first[np.unique(pairs.node[first], return_index=True)[1]]
    return np.union1d(pairs.near_best(np.maximum(rates, paid), ratio), first)
