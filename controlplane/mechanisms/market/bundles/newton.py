"""The conditions of the equilibrium, and Newton's step towards them.

Each condition couples an amount with a price. Both are at least 0, and one of them is 0:

    block     amount                              price
    trade     the value that a pair trades        its rate − the buyer's rate + its spread price
    spread    value / min_nodes − the trade       the spread price
    kept      the money that a buyer keeps        1 − its worth
    cap       max_value − value                   the cap price
    stock     the unsold share of a stock         its premium

In the last block, `utility`, the amount is value + money kept, the price is the buyer's worth, and
their product is its budget. A buyer's rate is its worth − its cap price + Σ spread prices /
min_nodes. A step eliminates the pairs and then the buyers, which leaves one equation per stock.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.market.bundles.arrays import BundleMarket
from controlplane.mechanisms.market.model.pairs import totals

_CELLS_PER_ENTRY = 12  # A fuller matrix is multiplied as a dense one, which is then quicker.
_FEW_CELLS = 60_000  # So is one this small.


class Blocks(NamedTuple):
    trade: Floats
    spread: Floats
    kept: Floats
    cap: Floats
    stock: Floats
    utility: Floats


@dataclass(frozen=True)
class Point:
    """A guess at the equilibrium, or a step from one."""

    amounts: Floats
    prices: Floats
    value: Floats
    rate: Floats
    """These two are by buyer."""

    def moved(self, step: "Point", length: float = 1.0) -> "Point":
        return Point(
            self.amounts + length * step.amounts,
            self.prices + length * step.prices,
            self.value + length * step.value,
            self.rate + length * step.rate,
        )


class Conditions:
    """Where each block lies in a point's amounts and prices."""

    def __init__(self, market: BundleMarket) -> None:
        self.market, pairs = market, market.pairs
        self.keepers = np.flatnonzero(np.isfinite(pairs.max_rates))
        self.capped = np.flatnonzero(np.isfinite(pairs.max_values))
        self.spreader = pairs.buyer[market.spread_pairs]
        self.part = 1 / market.min_nodes[self.spreader]
        blocks = pairs.value, self.part, self.keepers, self.capped, market.stock_size, pairs.budgets
        ends = [0, *accumulate(map(len, blocks))]
        self._slices = [slice(*span) for span in pairwise(ends)]
        self.either = slice(ends[-2])
        """The conditions in which the amount or the price is 0."""
        self.utility = self._slices[-1]
        self.entry_pair = np.arange(len(pairs.value)).repeat(np.diff(market.takes.indptr))

    def split(self, whole: Floats) -> Blocks:
        return Blocks(*(whole[part] for part in self._slices))

    def per_spreader(self, amounts: Floats) -> Floats:
        return totals(self.spreader, amounts, len(self.market.min_nodes))

    def gram(self, weights: Floats) -> Floats:
        """UᵀU, where U has a row for each buyer: the sum of its pairs' takes, so weighted."""
        takes, starts = self.market.takes, self.market.pairs.starts
        rows = sparse.csr_array(
            (
                takes.data * weights[self.entry_pair],
                takes.indices,
                np.append(takes.indptr[starts], takes.nnz),
            ),
            shape=(len(starts), takes.shape[1]),
        )
        if len(starts) * takes.shape[1] <= max(_CELLS_PER_ENTRY * takes.nnz, _FEW_CELLS):
            dense = rows.toarray()
            return np.asarray(dense.T @ dense)
        return np.asarray((rows.T @ rows).toarray())

    def own_terms(self, weights: Floats) -> Floats:
        """takesᵀ diag(weights) takes."""
        takes = self.market.takes
        entries = takes.data * weights[self.entry_pair], takes.indices, takes.indptr
        return np.asarray((self.market.taken_by @ sparse.csr_array(entries, takes.shape)).toarray())


class Newton:
    """Steps from one point, in which Δprice = target − slope × Δamount for every condition.

    Raises LinAlgError if rounding leaves no step to take.
    """

    def __init__(self, conditions: Conditions, point: Point, slopes: Floats) -> None:
        self._conditions, self._slopes = conditions, slopes
        market, pairs = conditions.market, conditions.market.pairs
        spread, part = market.spread_pairs, conditions.part
        self._slope = slope = conditions.split(slopes)
        self._errors(point)
        stiffness = slope.trade.copy()
        stiffness[spread] += slope.spread
        self._give = give = 1 / stiffness
        self._total = total = pairs.per_buyer(give)
        self._pull = pull = give[spread] * slope.spread * part
        self._free = free = 1 - conditions.per_spreader(pull)
        self._damping = np.ones(len(total))
        self._damping[conditions.keepers] += slope.utility[conditions.keepers] / slope.kept
        curve = slope.utility / self._damping + free**2 / total
        curve[conditions.capped] += slope.cap
        self._curve = curve = curve + conditions.per_spreader(pull * slope.trade[spread] * part)
        system = conditions.own_terms(give)
        plain = np.where(market.min_nodes > 1, 0.0, 1 / (total * curve))
        system -= conditions.gram(give * pairs.each_pair(np.sqrt(np.abs(1 - plain) / total)))
        if len(spread):
            weights = np.zeros(len(give))
            weights[spread] = pull + give[spread] * (free / total)[conditions.spreader]
            system += conditions.gram(weights / pairs.each_pair(np.sqrt(curve)))
        system.flat[:: len(system) + 1] += 1 / slope.stock
        self._factor = _factored(system)

    def _errors(self, point: Point) -> None:
        """How far each definition in the module's table is from holding."""
        conditions, market = self._conditions, self._conditions.market
        amount, price = conditions.split(point.amounts), conditions.split(point.prices)
        keepers, capped, spread = conditions.keepers, conditions.capped, market.spread_pairs
        trade = market.rates(price.stock) - market.pairs.each_pair(point.rate) - price.trade
        trade[spread] += price.spread
        utility = point.value - amount.utility
        utility[keepers] += amount.kept
        share = point.value[conditions.spreader] * conditions.part
        self._error = Blocks(
            trade=trade,
            spread=share - amount.trade[spread] - amount.spread,
            kept=1 - price.utility[keepers] - price.kept,
            cap=market.pairs.max_values[capped] - point.value[capped] - amount.cap,
            stock=1 - market.taken_by @ amount.trade - amount.stock,
            utility=utility,
        )
        self._value_error = point.value - market.pairs.per_buyer(amount.trade)
        rate = price.utility + conditions.per_spreader(price.spread * conditions.part)
        rate[capped] -= price.cap
        self._rate_error = rate - point.rate

    def step(self, targets: Floats) -> Point:
        conditions, market = self._conditions, self._conditions.market
        target, slope, error = conditions.split(targets), self._slope, self._error
        keepers, capped, spread = conditions.keepers, conditions.capped, market.spread_pairs
        spread_price = target.spread - slope.spread * error.spread
        push = target.trade - error.trade
        push[spread] -= spread_price
        kept = (target.kept - error.kept) / slope.kept
        worth = target.utility - slope.utility * error.utility
        worth[keepers] -= slope.utility[keepers] * kept
        worth /= self._damping
        lift = worth + self._rate_error + conditions.per_spreader(spread_price * conditions.part)
        lift[capped] -= target.cap - slope.cap * error.cap
        excess = market.taken_by @ self._response(push, lift)[0] - error.stock
        premiums = lapack.dpotrs(self._factor, excess + target.stock / slope.stock, lower=True)[0]
        trade, value, rate = self._response(push - market.takes @ premiums, lift)
        worth -= slope.utility / self._damping * value
        amount = Blocks(
            trade=trade,
            spread=error.spread + value[conditions.spreader] * conditions.part - trade[spread],
            kept=kept + worth[keepers] / slope.kept,
            cap=error.cap - value[capped],
            stock=(target.stock - premiums) / slope.stock,
            utility=(target.utility - worth) / slope.utility,
        )
        amounts = np.concatenate(amount)
        return Point(amounts, targets - self._slopes * amounts, value, rate)

    def _response(self, push: Floats, lift: Floats) -> tuple[Floats, Floats, Floats]:
        """The steps in trades, values and rates, if pairs get cheaper and value is worth more."""
        conditions, pairs = self._conditions, self._conditions.market.pairs
        spread = conditions.market.spread_pairs
        short = (self._value_error - pairs.per_buyer(self._give * push)) / self._total
        lift = lift + conditions.per_spreader(self._pull * push[spread])
        value = (lift - self._free * short) / self._curve
        rate = short + self._free * value / self._total
        trade = self._give * (push + pairs.each_pair(rate))
        trade[spread] += self._pull * value[conditions.spreader]
        return trade, value, rate


def _factored(system: Floats) -> Floats:
    """Cholesky's factor, with as little added to the diagonal as rounding allows."""
    diagonal = np.abs(system.diagonal())
    for added in (1e-15, 1e-12, 1e-9, 1e-6, 1e-3):
        system.flat[:: len(system) + 1] = diagonal * (1 + added)
        factor, failed = lapack.dpotrf(system.T, lower=True, clean=False)
        if not failed:
            return np.asarray(factor)
    raise np.linalg.LinAlgError
