"""Discounts that pay for themselves by drawing followers to the routes that cost the least."""

from dataclasses import dataclass, replace

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.network.followers.game import Game, minimise

_ROUNDS = 6  # Climbs for one game. More may gain a little, at several equilibria each.
_WORTHWHILE = 1e-5  # New prices must add this share of revenue. Less moves prices for nothing.
_NUDGE = 1e-3  # Measures the gradient, as a share of delay cost. Less drowns in rounding.
_FIRST_STEP = 0.01
"""The shortest step, on that scale. Less finds finer gains, but reaches less far."""
_STEPS = 3.0 ** np.arange(8)  # The multiples of it to try. Closer ones cost more equilibria.


@dataclass(frozen=True)
class Priced:
    prices: Floats
    shares: Floats
    value: float


@dataclass(frozen=True)
class Steering:
    followers: Game
    operator: Game
    """The same routes as the operator sees them: link costs for prices, and its own weight."""
    lowest: Floats
    highest: Floats
    deadline: Deadline

    def best(self, shares: Floats) -> Priced:
        """A local optimum of the prices, from the equilibrium at the followers' present ones."""
        best = self._valued(self.followers.price, shares)
        margin = _WORTHWHILE * float(self.highest @ (self.followers.rate * shares))
        wanted = minimise(self.operator, shares, self.deadline)
        if wanted is None or self._valued(self.highest, wanted).value <= best.value + margin:
            return best
        # At these prices, if they are in range, the followers choose the operator's own split.
        discounts = self.followers.above_least(self.followers.congestion(wanted))
        supporting = self._tried(self.highest - discounts, wanted)
        if supporting and supporting.value > best.value + margin:
            best = supporting
        for _ in range(_ROUNDS):
            better = self._climb(best)
            if better.value <= best.value + margin:
                break
            best = better
        return best

    def _climb(self, start: Priced) -> Priced:
        """The best of ever longer steps along the gradient."""
        congestion = float(self.followers.congestion(start.shares).mean())
        direction = self._gradient(start, _NUDGE * congestion)
        blocked = np.where(direction > 0, start.prices >= self.highest, start.prices <= self.lowest)
        direction[blocked] = 0.0
        best = start
        if direction.any():
            shortest = _FIRST_STEP * min(congestion, float((self.highest - self.lowest).max()))
            for length in shortest * _STEPS / np.abs(direction).max():
                tried = self._tried(start.prices + length * direction, best.shares)
                if not tried or tried.value <= best.value:
                    break
                best = tried
        return best

    def _gradient(self, at: Priced, nudge: float) -> Floats:
        """flow + (∂flow / ∂price)ᵀ · margin, where margin is the operator's on one more Gbps.

        That Jacobian is symmetric, so one nudge of the prices along the margins gives the product.
        """
        operator, game = self.operator, self.followers
        margin = game.above_least(at.prices - operator.price - operator.congestion(at.shares))
        if not (nudge and margin.any()):
            return np.zeros_like(margin)
        step = nudge / margin.max()
        nudged = minimise(replace(game, price=at.prices + step * margin), at.shares, self.deadline)
        if nudged is None:
            return np.zeros_like(margin)
        return np.asarray(game.rate * (at.shares + (nudged - at.shares) / step))

    def _tried(self, prices: Floats, start: Floats) -> Priced | None:
        prices = np.clip(prices, self.lowest, self.highest)
        shares = minimise(replace(self.followers, price=prices), start, self.deadline)
        return None if shares is None else self._valued(prices, shares)

    def _valued(self, prices: Floats, shares: Floats) -> Priced:
        revenue = float(prices @ (self.followers.rate * shares))
        return Priced(prices, shares, revenue - self.operator.potential(shares))
