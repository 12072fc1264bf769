"""Finds rough prices in the way that suits the market's size, and then makes them exact."""

import itertools
from collections.abc import Callable

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.exact.finishing import finish
from controlplane.mechanisms.market.exact.smoothing import smoothed_prices
from controlplane.mechanisms.market.model.pairs import Equilibrium, MarketArrays
from controlplane.mechanisms.market.model.rationing import opening_prices, rationed

SMALL = 200
"""A market of at most this many pairs takes milliseconds, and is finished whatever the deadline."""

NO_PAIRS: Indices = np.zeros(0, dtype=np.intp)


def clear(
    market: MarketArrays,
    deadline: Deadline,
    start_prices: Floats | None = None,
    preferred: Indices = NO_PAIRS,
) -> Equilibrium:
    """The equilibrium, or a rationed allocation if the deadline cuts in.

    Where allocations tie, it leans to the `preferred` pairs.
    """
    small = len(market.value) <= SMALL
    first, fallback = clear_tuned, clear_convex
    if small and start_prices is None:
        first, fallback = fallback, first
    result = first(market, deadline, start_prices, preferred)
    if result.finished or (deadline.expired() and not small):
        return result
    second = fallback(market, deadline, None, preferred)
    return second if second.finished else result


def clear_tuned(
    market: MarketArrays, deadline: Deadline, start_prices: Floats | None, preferred: Indices
) -> Equilibrium:
    """The path for large markets. It loads no solver."""
    if not len(market.value):
        return idle(market)
    if start_prices is None or len(market.value) > SMALL:
        start_prices = smoothed_prices(market, deadline, start_prices, preferred)
    return clear_from(market, deadline, start_prices, preferred)


def clear_convex(
    market: MarketArrays, deadline: Deadline, start_prices: Floats | None, preferred: Indices
) -> Equilibrium:
    """The path through CVXPY. `start_prices` stand in if the solver returns nothing."""
    from controlplane.mechanisms.market.exact.convex import convex_prices

    if not len(market.value):
        return idle(market)
    prices = convex_prices(market, deadline.share(0.9))
    if prices is None:
        prices = opening_prices(market) if start_prices is None else start_prices
    return clear_from(market, deadline, prices, preferred)


def clear_from(
    market: MarketArrays, deadline: Deadline, prices: Floats, preferred: Indices
) -> Equilibrium:
    """The finishing step alone."""
    result = finish(market, prices, preferred, _pace(market, deadline))
    return result if result.finished else rationed(market, result.prices)


def idle(market: MarketArrays) -> Equilibrium:
    """The equilibrium of a market in which nobody can buy anything."""
    return Equilibrium(market.reserves, NO_PAIRS, np.zeros(0), finished=True)


def _pace(market: MarketArrays, deadline: Deadline) -> Callable[[], bool]:
    """Allows pivots until the deadline, or until there have been so many that they must loop."""
    steps, most = itertools.count(), 1000 + 20 * len(market.value)
    small = len(market.value) <= SMALL
    return lambda: next(steps) < most and (small or not deadline.expired())
