"""Turns rough prices into the exact equilibrium, with as few purchases as it needs."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.market.exact.forest import Forest, Rooted
from controlplane.mechanisms.market.exact.pivoting import plant, settle
from controlplane.mechanisms.market.exact.ties import COARSE, FINE, nudged
from controlplane.mechanisms.market.model.pairs import (
    HIGHEST_PRICE,
    Equilibrium,
    MarketArrays,
    totals,
)

EXACT = 2e-10
"""The largest residual that counts as an equilibrium."""

_ROUNDING = 1e-12
"""A coarse nudge may leave this residual. Less sends more markets to the fine one."""
_NEAR = 1.02  # Pairs within this ratio of the best take part. More slows pivots, less adds passes.
_PAIRS_PER_VERTEX = 4  # Caps that shortlist where pairs tie, with the same trade.
_FEW_PAIRS = 1000  # Up to this many pairs all take part, since a second pass would cost more.
_AS_GOOD_AS_FREE = 1e-110  # A lower price is the solver's stand-in for zero.


def finish(
    market: MarketArrays, prices: Floats, preferred: Indices, may_step: Callable[[], bool]
) -> Equilibrium:
    """The equilibrium; or, if `may_step` calls a halt, the latest prices and no purchases."""
    prices = np.clip(prices * market.wanted, market.floors, HIGHEST_PRICE)
    chosen = np.full(len(market.value), len(market.value) <= _FEW_PAIRS)
    chosen[preferred] = True
    chosen[_shortlist(market, prices, preferred, COARSE)] = True
    purchases, nudge = preferred[:0], COARSE
    while True:
        pairs = np.flatnonzero(chosen)
        part = nudged(market, pairs, preferred, nudge)
        forest = plant(part, prices, np.searchsorted(pairs, purchases))
        rooted = settle(forest, may_step)
        prices, purchases = np.maximum(forest.prices, market.floors), pairs[forest.pairs]
        if rooted is None:
            break
        for result in _readings(forest, rooted, market.only(pairs)):
            result = replace(result, pairs=pairs[result.pairs])
            np.copyto(result.prices, market.reserves, where=~market.wanted)
            if residual(market, result) <= (EXACT if nudge == FINE else _ROUNDING):
                return result
        chosen[_shortlist(market, prices, preferred, nudge)] = True
        if _is_undercut(nudged(market, np.flatnonzero(chosen), preferred, nudge), forest):
            continue
        if nudge == FINE:
            break
        nudge = FINE
        forest = forest.with_values_of(nudged(market, pairs, preferred, nudge))
        forest.relevel(rooted)
        prices = np.maximum(forest.prices, market.floors)
    return Equilibrium(prices, pairs[:0], np.zeros(0), finished=False)


def residual(market: MarketArrays, result: Equilibrium) -> float:
    """The largest relative breach of an equilibrium condition, by any one buyer or node."""
    buyer, node, buyers = market.buyer[result.pairs], market.node[result.pairs], len(market.budgets)
    sold = totals(node, result.vcpus, len(market.vcpus))
    spent = totals(buyer, result.vcpus * result.prices[node], buyers)
    worth = market.value[result.pairs]
    value = totals(buyer, result.vcpus * worth, buyers)
    rates = market.best_rates(result.prices)
    with np.errstate(all="ignore"):
        wanted = np.minimum(market.max_values, market.budgets / rates)
        keen = rates * (1 + EXACT) < market.max_rates
        scarce = result.prices > market.floors * (1 + EXACT)
        ratios = (
            sold / market.vcpus,
            (market.vcpus / sold)[scarce],
            market.reserves / result.prices,
            spent / market.budgets,
            value / market.max_values,
            result.prices[node] / (np.minimum(rates, market.max_rates)[buyer] * worth),
            (wanted / value)[keen],
        )
    # 0 / 0 breaches nothing, and fmax passes over it.
    return float(np.fmax.reduce(np.concatenate(ratios), initial=1.0)) - 1


def _shortlist(market: MarketArrays, prices: Floats, preferred: Indices, nudge: float) -> Indices:
    """The pairs that may trade if prices move a little, each buyer's best among them."""
    pairs = market.near_best(prices[market.node] / market.value, _NEAR)
    enough = _PAIRS_PER_VERTEX * (len(market.budgets) + len(market.vcpus))
    if len(pairs) <= enough:
        return pairs
    part = nudged(market, pairs, preferred, nudge)
    offers = prices[part.node] / part.value
    gaps = offers / part.each_pair(part.best_rates(prices))
    return pairs[part.near_best(offers, np.partition(gaps, enough)[enough])]


def _is_undercut(market: MarketArrays, forest: Forest) -> bool:
    """Whether a buyer can do better in this larger market than it does in the forest."""
    return bool((market.best_rates(forest.prices) * (1 + _ROUNDING) < forest.rates).any())


def _readings(forest: Forest, rooted: Rooted, market: MarketArrays) -> Iterator[Equilibrium]:
    """Reads prices and amounts off the forest, first with true values and then with nudged ones."""
    plain = forest.with_values_of(market)
    plain.relevel(rooted)
    for version in (plain, forest):
        result = _read(version, rooted)
        free = result.prices < _AS_GOOD_AS_FREE
        yield replace(result, prices=np.where(free, market.reserves, result.prices))
        if free.any():
            yield result


def _read(forest: Forest, rooted: Rooted) -> Equilibrium:
    market, money = forest.market, forest.money()
    payments = forest.payments(rooted)
    real = payments > 1e-14 * np.minimum(money[rooted.child], money[rooted.parent])
    pairs = rooted.pairs[real]
    at_reserve = forest.prices <= market.floors * (1 + 1e-14)
    prices = np.where(at_reserve, market.floors, forest.prices)
    return Equilibrium(prices, pairs, payments[real] / prices[market.node[pairs]], finished=True)
