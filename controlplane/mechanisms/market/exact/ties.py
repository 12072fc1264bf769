"""Breaks ties by nudging values, so that one allocation stands out and it is always the same."""

from dataclasses import replace

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.market.model.pairs import MarketArrays

COARSE = 1e-7
"""A nudge that Newton's method can still see."""
FINE = 1e-11
"""A nudge too small to matter even if it stays in."""


def nudged(market: MarketArrays, pairs: Indices, preferred: Indices, size: float) -> MarketArrays:
    """The market of `pairs`, with values raised by 1 to 2 times `size`, or 3 if `preferred`.

    Every value rises, so caps that exactly fill a node leave a little of it over. Of all the
    prices that would clear such a node, that picks the lowest.
    """
    part = market.only(pairs)
    is_preferred = np.zeros(len(market.value), dtype=bool)
    is_preferred[preferred] = True
    nudges = np.where(is_preferred[pairs], 3.0, 1 + _scatter(pairs))
    return replace(part, value=part.value * (1 + size * nudges))


def _scatter(pairs: Indices) -> Floats:
    """A hash of each pair, in [0, 1)."""
    bits = pairs.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits *= np.uint64(multiplier)
        bits ^= bits >> np.uint64(29)
    return (bits >> np.uint64(11)) / 2.0**53
