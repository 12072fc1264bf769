"""An active-set method on the dual of the Eisenberg–Gale program, exact from any start.

Throughout, no buyer can do better than its rate, and the forest holds only purchases at that
rate. A tree whose money does not balance raises or lowers its levels together, until it balances
or a pair with another tree comes level and joins the two. Once every tree balances, purchases
that would have to be negative are cut. Each pass lowers the dual objective, so no forest comes
back. All decisions compare ratios, which makes the method blind to the scale of any one buyer.
"""

from collections.abc import Callable

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices, Mask
from controlplane.mechanisms.market.exact.forest import Forest, Rooted, first_least, first_where
from controlplane.mechanisms.market.model.pairs import MarketArrays

_LEVEL = 1e-13  # Offers this close, relatively, are equal but for rounding.
_STILL = 1e-14
"""A tree that would move by less than this stays, or rounding would move it for ever."""


def plant(market: MarketArrays, prices: Floats, purchases: Indices) -> Forest:
    """A forest at these prices, with those of `purchases` (a forest too) that are still best."""
    offers = prices[market.node] / market.value
    rates = np.minimum(np.minimum.reduceat(offers, market.starts), market.max_rates)
    best = offers <= rates[market.buyer] * (1 + _LEVEL)
    kept = purchases[best[purchases]]
    served = np.zeros(len(rates), dtype=bool)
    served[market.buyer[kept]] = True
    added = first_where(market.buyer, best & ~served[market.buyer], len(rates))
    return Forest(market, np.concatenate([rates, prices]), np.concatenate([kept, added]))


def settle(forest: Forest, may_step: Callable[[], bool]) -> Rooted | None:
    """Pivot to the equilibrium. None if `may_step` called a halt first."""
    while may_step():
        if _move_trees(forest):
            continue
        rooted = forest.rooted()
        negative = forest.payments(rooted) < 0
        if not negative.any():
            return rooted
        forest.replant(forest.pairs[~negative])
    return None


def _move_trees(forest: Forest) -> bool:
    """Raise the trees that are short of supply, or lower the others. False if none can move."""
    factors = forest.allowed(forest.balancing_factors())
    rising, falling = factors > 1 + _STILL, factors < 1 - _STILL
    if not (rising.any() or falling.any()):
        return False
    market, levels = forest.market, forest.levels
    of_buyer, of_node = forest.tree[market.buyer], forest.tree[forest.node_vertex]
    up = np.count_nonzero(rising) >= np.count_nonzero(falling)
    moving, own, other = (rising, of_buyer, of_node) if up else (falling, of_node, of_buyer)
    # A rising tree is stopped by its buyers turning to other nodes, a falling one by the reverse.
    crossing = np.flatnonzero(moving[own] & (own != other))
    room = levels[forest.node_vertex[crossing]] / (
        levels[market.buyer[crossing]] * market.value[crossing]
    )
    nearest = first_least(own[crossing], room, forest.count)
    pairs, room = crossing[nearest], np.maximum(room[nearest], 1.0)
    limits = room if up else 1 / room
    stopped = limits < factors[own[pairs]] if up else limits > factors[own[pairs]]
    pairs = pairs[stopped]
    trees, obstacles = own[pairs], other[pairs]
    factors[trees] = limits[stopped]
    _hold_one_of_each(moving, trees, obstacles)
    forest.scale(np.where(moving, factors, 1.0))
    joins = moving[trees]
    forest.join(pairs[joins], trees[joins], obstacles[joins])
    return True


def _hold_one_of_each(moving: Mask, trees: Indices, obstacles: Indices) -> None:
    """A tree can only join an obstacle that stands still, so of two movers the later one waits."""
    both = moving[obstacles]
    moving[np.maximum(trees[both], obstacles[both])] = False
