"""Finds rough prices in the way that suits the market's size, and then makes them exact."""

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.exact.finishing import finish
from controlplane.mechanisms.market.exact.smoothing import smoothed_prices
from controlplane.mechanisms.market.model.pairs import Equilibrium, MarketArrays
from controlplane.mechanisms.market.model.rationing import opening_prices, rationed

SMALL = 200  # Up to this many pairs take milliseconds, so they are finished whatever the deadline.
_CONVEX_SHARE = 0.9  # CVXPY's share of the time. What it uses, the finish cannot.
# Beyond this many pivots the finish must be looping. A higher limit delays the fallback.
_SPARE_PIVOTS, _PIVOTS_PER_PAIR = 1000, 20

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
    paths = clear_tuned, clear_convex
    first, fallback = reversed(paths) if small and start_prices is None else paths
    result = first(market, deadline, start_prices, preferred)
    if result.finished or (deadline.expired() and not small):
        return result
    second = fallback(market, deadline, None, preferred)
    return second if second.finished else result


def clear_tuned(
    market: MarketArrays, deadline: Deadline, start_prices: Floats | None, preferred: Indices
) -> Equilibrium:
    """Clears by smoothing, which suits large markets and does not load CVXPY."""
    if start_prices is None or len(market.value) > SMALL:
        start_prices = smoothed_prices(market, deadline, start_prices, preferred)
    return clear_from(market, deadline, start_prices, preferred)


def clear_convex(
    market: MarketArrays, deadline: Deadline, start_prices: Floats | None, preferred: Indices
) -> Equilibrium:
    """Clears from CVXPY's prices, or from `start_prices` if it returns none."""
    from controlplane.mechanisms.market.exact.convex import convex_prices

    prices = convex_prices(market, deadline.share(_CONVEX_SHARE))
    if prices is None:
        prices = opening_prices(market) if start_prices is None else start_prices
    return clear_from(market, deadline, prices, preferred)


def clear_from(
    market: MarketArrays, deadline: Deadline, prices: Floats, preferred: Indices
) -> Equilibrium:
    """Makes rough prices exact. If that is stopped, it rations capacity at the latest prices."""
    pivots = iter(range(_SPARE_PIVOTS + _PIVOTS_PER_PAIR * len(market.value)))
    small = len(market.value) <= SMALL

    def may_step() -> bool:
        return next(pivots, None) is not None and (small or not deadline.expired())

    result = finish(market, prices, preferred, may_step)
    return result if result.finished else rationed(market, result.prices)
