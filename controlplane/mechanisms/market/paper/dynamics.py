"""The paper's three distributed methods, with every buyer simulated in this process."""

from dataclasses import dataclass

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.model.demand import soft_demand
from controlplane.mechanisms.market.model.pairs import MarketArrays
from controlplane.mechanisms.market.model.rationing import opening_bids, opening_prices, prices_of

MAX_ROUNDS = 20_000  # More rounds settle more markets, but give up later on the others.
CES_EXPONENTS = (0.9, 0.99, 0.999)  # Closer to 1 is truer to the bids, but takes more rounds.
_MAX_BEST_RESPONSE_ROUNDS = 500  # This limit is lower, since a round takes the buyers one by one.
_LEVELS = np.linspace(0, 1, 33)[:, None]  # The water levels tried in one pass.
_ZOOMS = 7  # Passes over ever closer levels. Each costs the same, and adds 1.5 digits.
_FULL_STEP_ROUNDS = 20  # After this many, buyers move halfway. Fewer is steadier, but slower.
# The three methods stop at these relative errors. Smaller ones take more rounds.
_STILL_PRICES, _CLEARED, _STILL_BIDS = 1e-7, 1e-4, 1e-6


@dataclass(frozen=True)
class Bids:
    money: Floats
    """Money per pair."""
    rounds: int
    settled: bool


def proportional_response(market: MarketArrays, deadline: Deadline) -> Bids:
    """Each round, a buyer splits its money in proportion to the value that each bid brought it."""
    kept = np.where(np.isfinite(market.max_rates), 0.5, 0.0)
    bids = opening_bids(market)
    shares = bids * market.each_pair((1 - kept) / market.per_buyer(bids))
    prices = prices_of(market, market.per_node(bids))
    for rounds in range(1, MAX_ROUNDS + 1):
        gains, kept = shares * market.value / prices[market.node], kept / market.max_rates
        value_for_money = market.per_buyer(gains) + kept
        shares = np.maximum(gains / market.each_pair(value_for_money), 1e-100)
        kept = kept / value_for_money
        spending = np.minimum(market.budgets, market.max_values / value_for_money)
        bids = shares * market.each_pair(spending)
        before, prices = prices, prices_of(market, market.per_node(bids))
        settled = bool((np.abs(prices - before) <= _STILL_PRICES * prices).all())
        if settled or deadline.expired():
            return Bids(bids, rounds, settled)
    return Bids(bids, MAX_ROUNDS, settled=False)


def dual_decomposition(
    market: MarketArrays, deadline: Deadline, exponents: tuple[float, ...] = CES_EXPONENTS
) -> Bids:
    """Buyers answer with CES demand, and price ← max(floor, price + step × excess demand).

    The step, (1 − exponent) × price / vCPUs, is as long as stability allows. Each exponent starts
    from the prices of the one before, which saves most of the rounds that the last would need.
    """
    prices = opening_prices(market)
    floors = np.maximum(market.floors, 1e-30 * prices if market.has_caps else 0.0)
    vcpus = np.where(market.wanted, market.vcpus, 1.0)
    rounds = 0
    for exponent in exponents:
        while True:
            rounds += 1
            demand = soft_demand(market, np.log(prices), 1 / exponent - 1)
            excess = np.minimum(demand.money / prices / vcpus - 1, 1.0)
            if np.abs(np.where(prices > floors, excess, np.maximum(excess, 0))).max() <= _CLEARED:
                break
            if deadline.expired() or rounds >= MAX_ROUNDS * len(exponents):
                return Bids(demand.bids, rounds, settled=False)
            prices = np.maximum(floors, prices + (1 - exponent) * prices * excess)
    return Bids(demand.bids, rounds, settled=True)


def best_response(market: MarketArrays, deadline: Deadline) -> Bids:
    """Buyers take turns to move to the bids that are best against the others' bids.

    Two rivals for a node can chase each other for ever, so as the rounds go by, each moves only
    part of the way. That changes no resting point.
    """
    bids = opening_bids(market)
    best = bids.copy()
    worth = market.value * market.vcpus[market.node]
    reserve_money = market.reserves * market.vcpus
    for rounds in range(1, _MAX_BEST_RESPONSE_ROUNDS + 1):
        before, money = bids.copy(), market.per_node(bids)
        part = 1 / (1 + rounds / _FULL_STEP_ROUNDS)
        for buyer in np.flatnonzero(market.service >= 0).tolist():
            if deadline.expired():
                return Bids(bids, rounds, settled=False)
            own = slice(market.starts[buyer], market.starts[buyer] + market.counts[buyer])
            nodes = market.node[own]
            others = np.maximum(money[nodes] - bids[own], 0.0)
            best[own] = _water_fill(market, buyer, worth[own], others, reserve_money[nodes])
            bids[own] = (1 - part) * bids[own] + part * best[own]
            money[nodes] = others + bids[own]
        enough = _STILL_BIDS * market.per_buyer(best) + 1e-20 * market.budgets
        if (market.per_buyer(np.abs(best - before)) <= enough).all():
            return Bids(best, rounds, settled=True)
    return Bids(bids, _MAX_BEST_RESPONSE_ROUNDS, settled=False)


def _water_fill(
    market: MarketArrays, buyer: int, worth: Floats, others: Floats, reserve_money: Floats
) -> Floats:
    """The bids that maximise Σ worth × bid / max(bid + others, reserve money).

    Every bid rises until its marginal value falls to a common level (Feldman, Lai and Zhang). The
    level is the lowest that respects the budget, the cap and, under `profit`, money's own value.
    """
    budget, cap = market.budgets[buyer], market.max_values[buyer]
    # With no rival any bid wins the whole node, so a token rival stands in.
    others = np.maximum(others, 1e-9 * min(budget, market.max_rates[buyer] * worth.max()))
    first_gain = worth / np.maximum(others, reserve_money)
    spends_all = 0.5 * (worth * others / (others + budget + reserve_money) ** 2).max()
    low, high = max(spends_all, 1 / market.max_rates[buyer]), 1.001 * first_gain.max()
    if high <= low:
        return np.zeros(len(worth))
    for _ in range(_ZOOMS):
        levels = high * (low / high) ** _LEVELS
        filled = np.maximum(reserve_money, np.sqrt(worth * others / levels)) - others
        bids = np.where(first_gain > levels, np.maximum(filled, 0.0), 0.0)
        value = (worth * bids / np.maximum(bids + others, reserve_money)).sum(axis=1)
        use = np.maximum(bids.sum(axis=1) / budget, value / cap)
        if use[-1] <= 1:
            return np.asarray(bids[-1])
        over = max(int(np.argmax(use > 1)), 1)
        high, low = levels[over - 1, 0], levels[over, 0]
    # Below a reserve price the marginal value is flat, so the last step may be a jump.
    part = (1 - use[over - 1]) / max(use[over] - use[over - 1], 1e-300)
    return np.asarray(bids[over - 1] + min(max(part, 0.0), 1.0) * (bids[over] - bids[over - 1]))
