"""Finds rough prices. The softness says how widely buyers spread their money; see `demand`."""

from dataclasses import dataclass

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.exact.ties import COARSE, nudged
from controlplane.mechanisms.market.linear import one_thread, solve_coupled
from controlplane.mechanisms.market.model.demand import Demand, soft_demand
from controlplane.mechanisms.market.model.pairs import MarketArrays
from controlplane.mechanisms.market.model.rationing import opening_prices

_COLD = 0.1  # The softness of a cold start. Softer converges more surely, but adds stages.
_WARM = 0.002  # The softness of a warm start. Softer survives larger changes, but saves less.
_SHARP = 6e-4  # Where to stop. Sharper costs more stages, and leaves fewer pivots to the finish.
_SHARPEN = 4  # Each stage divides the softness by this. More means fewer but harder stages.
_SHARPEST = COARSE / 300  # Where to stop if ties had to be nudged: sharp enough to see a nudge.
_STEPS = 20  # Newton steps in a stage. More rescue a poor start, but waste time on a hopeless one.
_REACH = 6.0  # Pairs this many softnesses off the best are ignored. Fewer is quicker, but rougher.
# A screen is the subset of pairs being worked on. Its margin is counted in reaches.
_MARGIN = 1.5  # A wider screen lasts longer as prices drift, but holds more pairs.
_LEAST_MARGIN = 0.4  # A screen with less margin left is dropped. More is safer, but slower.
_WORTH_NARROWING = 2.5  # A screen must shrink this much to be worth a pass over the pairs.
_CROWD = 3  # Spare pairs per node that count as ties. Fewer adds stages, and more adds pivots.


@one_thread()
def smoothed_prices(
    market: MarketArrays, deadline: Deadline, start: Floats | None, preferred: Indices
) -> Floats:
    """Rough equilibrium prices. `start` saves the early, costly steps if it is close."""
    path = None if start is None else _Path(market, start, _WARM, deadline)
    if path is None or not path.converge():
        path = _Path(market, opening_prices(market), _COLD, deadline)
        path.converge()
    while path.softness > _SHARP and not deadline.expired():
        path.sharpen()
    if path.crowded():
        path.switch_to(nudged(market, np.arange(len(market.value)), preferred, COARSE))
        while path.crowded() and path.softness > _SHARPEST and not deadline.expired():
            path.sharpen()
    return np.exp(path.extrapolated(0.0))


@dataclass(frozen=True)
class _Screen:
    """The pairs that were within `margin` of their buyer's best at `log_prices`."""

    market: MarketArrays
    log_prices: Floats
    margin: float

    def margin_left(self, log_prices: Floats) -> float:
        drift = log_prices - self.log_prices
        return float(self.margin - (drift.max() - drift.min()))

    def narrowed(self, log_prices: Floats, margin: float) -> "_Screen":
        market = self.market
        offers = np.exp(log_prices)[market.node]
        offers /= market.value
        return _Screen(market.only(market.near_best(offers, np.exp(margin))), log_prices, margin)


class _Path:
    """Follows the equilibrium as the softness falls."""

    def __init__(
        self, market: MarketArrays, start: Floats, softness: float, deadline: Deadline
    ) -> None:
        self.softness = softness
        self._deadline = deadline
        self._log_vcpus = np.log(np.where(market.vcpus > 0, market.vcpus, 1.0))
        # Caps can send prices to zero. Stopping them well short keeps their ratios right.
        priced = start[start > market.floors]
        lowest = 1e-3 * priced.min() if market.has_caps and len(priced) else 0.0
        self._log_floors = np.log(np.maximum(market.floors, lowest))
        self._log_prices = np.maximum(np.log(np.maximum(start, market.floors)), self._log_floors)
        self._slope = np.zeros(len(start))
        self.switch_to(market)

    def switch_to(self, market: MarketArrays) -> None:
        self._screens = [_Screen(market, self._log_prices, np.inf)]
        self._screen()

    def crowded(self) -> bool:
        """Whether ties leave far more pairs in play than an equilibrium needs."""
        market = self._market
        offers = self._log_prices[market.node] - market.log_value
        gaps = offers - market.each_pair(np.minimum.reduceat(offers, market.starts))
        in_play = np.count_nonzero(gaps < 2 * self.softness)
        return bool(in_play - len(market.budgets) > _CROWD * len(market.vcpus))

    def extrapolated(self, softness: float) -> Floats:
        """Once the purchases are known, the path is a straight line in the softness."""
        ahead = self._log_prices + self._slope * (softness - self.softness)
        return np.maximum(ahead, self._log_floors)

    def sharpen(self) -> None:
        before, softness = self._log_prices, self.softness / _SHARPEN
        self._log_prices, fall = self.extrapolated(softness), softness - self.softness
        self.softness = softness
        self.converge()
        self._slope = np.clip((self._log_prices - before) / fall, -_REACH, _REACH)

    def converge(self) -> bool:
        """Takes Newton steps. A price may take longer ones while it keeps its direction."""
        least = 3 * self.softness
        radius, last = np.full(len(self._slope), 2 * least), np.zeros(len(self._slope))
        for _ in range(_STEPS):
            if self._deadline.expired():
                break
            self._screen()
            demand = soft_demand(self._market, self._log_prices, self.softness)
            step = np.clip(self._newton_step(demand, radius), -radius, radius)
            self._log_prices = np.maximum(self._log_prices + step, self._log_floors)
            if np.abs(step).max() <= 2 * self.softness:
                return True
            turned = step * last < 0
            radius = np.where(
                turned, 0.5 * np.minimum(radius, np.abs(last)), np.maximum(radius, 2 * np.abs(step))
            )
            radius, last = np.clip(radius, least, 2.0), step
        return False

    def _screen(self) -> None:
        """Work on the pairs within reach, with a margin that lets the prices drift."""
        reach, screens = _REACH * self.softness, self._screens
        while (left := screens[-1].margin_left(self._log_prices)) < _LEAST_MARGIN * reach:
            screens.pop()
        margin = _MARGIN * reach
        if left > _WORTH_NARROWING * margin and margin < 1:
            screens.append(screens[-1].narrowed(self._log_prices, margin))
        self._market = screens[-1].market

    def _newton_step(self, demand: Demand, radius: Floats) -> Floats:
        """A step towards log(demand / supply) = 0 at every node that is free to move.

        With t the softness, the Jacobian times t × money is diag(money) × (1 + t) − Σ spending ×
        shares sharesᵀ. Adding t × money × |excess| / radius to its diagonal keeps steps in bounds.
        """
        market, softness, money = self._market, self.softness, demand.money
        excess = np.log(money) - self._log_prices - self._log_vcpus
        free = market.wanted & ((excess > 0) | (self._log_prices > self._log_floors))
        excess *= free
        own = demand.bids * demand.shares
        if market.has_caps:  # at its cap, a buyer spends more as prices rise
            own *= market.each_pair(1 + 0.999 * softness * (demand.spending < market.budgets))
        coupled = (np.abs(demand.shares - 0.5) < 0.5 - 1e-9) & free[market.node]
        diagonal = money * (1 + softness + softness * np.abs(excess) / radius)
        diagonal -= market.per_node(own * (~coupled & free[market.node]))
        scale: Floats = diagonal**-0.5
        pairs = np.flatnonzero(coupled)
        buyers, nodes = market.buyer[pairs], market.node[pairs]
        in_play = np.zeros(len(market.budgets), dtype=np.intp)
        in_play[buyers] = 1
        rows, entries = (np.cumsum(in_play) - 1)[buyers], np.sqrt(own[pairs]) * scale[nodes]
        return scale * solve_coupled(rows, nodes, entries, softness * money * excess * scale)
