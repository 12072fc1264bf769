"""A primal-dual interior-point method, and the finish that makes its result exact."""

from dataclasses import replace

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.market.bundles.arrays import EXACT, BundleMarket, Sale
from controlplane.mechanisms.market.bundles.newton import Blocks, Conditions, Newton, Point
from controlplane.mechanisms.market.bundles.rough import opening_premiums, soft_demand

_ROOM = 0.3  # How far inside its bounds the first point lies. Less trusts the guess more.
_TO_THE_EDGE = 0.995  # How much of the way to a bound a long step goes.
_WARY = 0.9  # The same for any other. More makes the next step shorter still.
_LONG = 0.8
_SHORT = 0.1  # A shorter step is stuck near a bound, so one back to the path replaces it.
_FIRM = 1e-8  # The finish's slope for a price held at 0. Less converges sooner, but rounds worse.
_FINISH_STEPS = 8
_NOISE = 1e-13  # An amount or a price this small, beside its first guess, is rounding error.


class Path:
    """Drives every amount × price towards 0 together.

    From a `guess`, each product starts at its own size there, which takes few steps if the guess
    is good. Without one, all start equal and large, which takes more steps but seldom gets stuck.
    """

    def __init__(self, market: BundleMarket, guess: Floats | None) -> None:
        self._conditions = conditions = Conditions(market)
        self._bonus = 0.0
        """Added to every budget at the start, and shrinking with the gap."""
        if guess is None:
            self._bonus = float(market.pairs.budgets.sum())
            point = _first_point(conditions, opening_premiums(market))
            prices = self._bonus / point.amounts
            prices[conditions.utility] += point.prices[conditions.utility]
            point = replace(point, prices=prices, rate=prices[conditions.utility])
        else:
            point = _first_point(conditions, guess)
        self._before = self._point = point
        self._sizes = None if guess is None else point
        self._weights = (point.amounts * point.prices)[conditions.either]
        self.gap = 1.0
        """The mean of amount × price, as a share of what it was at the start."""

    def sale(self) -> Sale:
        split = self._conditions.split
        return Sale(split(self._point.prices).stock, split(self._point.amounts).trade)

    def advance(self) -> bool:
        """One of Mehrotra's predictor-corrector steps. False if there is none to take."""
        point = self._point
        try:
            newton = Newton(self._conditions, point, point.prices / point.amounts)
        except np.linalg.LinAlgError:
            return False
        trial = newton.step(self._products(0.0) / point.amounts - point.prices)
        length = _longest(point, trial)
        centring = min(1.0, self._gap(point.moved(trial, length)) / self.gap) ** 2
        products = self._products(centring * self.gap)
        products -= length * trial.amounts * trial.prices
        step = newton.step(products / point.amounts - point.prices)
        if (length := _longest(point, step)) < _SHORT:
            step = newton.step(self._products(self.gap) / point.amounts - point.prices)
            length = 0.8 * _longest(point, step)
        after = point.moved(step, length * (_TO_THE_EDGE if length > _LONG else _WARY))
        if not (0 < (gap := self._gap(after)) < np.inf and np.isfinite(after.prices).all()):
            return False
        self._before, self._point, self.gap = point, after, gap
        return True

    def _products(self, gap: float) -> Floats:
        """Every amount × price at the place on the path that has this gap."""
        budgets = self._conditions.market.pairs.budgets
        return np.append(gap * self._weights, budgets + gap * self._bonus)

    def _gap(self, point: Point) -> float:
        products = (point.amounts * point.prices)[self._conditions.either]
        return float((products / self._weights).mean())

    def finished(self) -> Sale | None:
        """The equilibrium, if the path has come far enough to show which side of each is 0.

        That is the side that shrank more in the last step. Newton's method then solves the
        equations that remain, and a condition changes sides if its other side turns negative.
        """
        conditions, point = self._conditions, self._point
        first = self._sizes or _first_point(conditions, self.sale().premiums)
        utility, budgets = conditions.utility, conditions.market.pairs.budgets
        positive = point.amounts / self._before.amounts > point.prices / self._before.prices
        best, least = None, EXACT
        for _ in range(_FINISH_STEPS):
            slopes = first.prices / first.amounts * np.where(positive, _FIRM, 1 / _FIRM)
            targets = -np.where(positive, point.prices, slopes * point.amounts)
            slopes[utility] = point.prices[utility] / point.amounts[utility]
            targets[utility] = budgets / point.amounts[utility] - point.prices[utility]
            try:
                point = point.moved(Newton(conditions, point, slopes).step(targets))
            except np.linalg.LinAlgError:
                break
            amounts, prices = point.amounts / first.amounts, point.prices / first.prices
            sale = Sale(
                conditions.split(np.where(~positive & (prices > _NOISE), point.prices, 0)).stock,
                conditions.split(np.where(positive & (amounts > _NOISE), point.amounts, 0)).trade,
                finished=True,
            )
            residual = conditions.market.residual(sale)
            stalled = best is not None and residual > least / 2
            if residual <= least:
                best, least = sale, residual
            if stalled or least <= 10 * _NOISE or not (point.amounts[utility] > 0).all():
                break
            positive ^= np.where(positive, amounts, prices) < -_NOISE
        return best


def _longest(point: Point, step: Point) -> float:
    """The longest step, up to a whole one, that leaves no amount or price negative."""
    fall = min((step.amounts / point.amounts).min(), (step.prices / point.prices).min())
    return float(1 / max(1.0, -fall))


def _first_point(conditions: Conditions, guess: Floats) -> Point:
    """Roughly what buyers would do at the guessed prices, moved well inside every bound."""
    market, pairs = conditions.market, conditions.market.pairs
    keepers, capped, spreader = conditions.keepers, conditions.capped, conditions.spreader
    guess = np.maximum(guess, 1e-6 * opening_premiums(market))
    takings = np.bincount(market.stock_node, guess, len(pairs.vcpus)) + pairs.reserves * pairs.vcpus
    premiums = guess + _ROOM**2 * takings[market.stock_node]
    rates = market.rates(premiums)
    rate = np.minimum(market.best_rates(rates)[0], pairs.max_rates)
    value = np.minimum(pairs.budgets / rate, pairs.max_values)
    value = np.minimum(value, pairs.per_buyer(market.most))
    trade = soft_demand(market, premiums, 0.1) + _ROOM * pairs.each_pair(value / pairs.counts)
    trade = np.minimum(trade, market.most)
    utility = np.maximum(value, pairs.budgets / pairs.max_rates)
    worth = pairs.budgets / utility
    money = _ROOM * value * rate
    kept = np.maximum(utility - value, money / worth)[keepers]
    cap = np.maximum(pairs.max_values - value, money / worth)[capped]
    amount = Blocks(
        trade, value[spreader] * conditions.part, kept, cap, np.full(len(guess), _ROOM), utility
    )
    price = Blocks(
        trade=np.maximum(rates - pairs.each_pair(rate), 0) + _ROOM * rates,
        spread=_ROOM * rate[spreader],
        kept=money[keepers] / kept,
        cap=money[capped] / cap,
        stock=premiums,
        utility=worth,
    )
    return Point(np.concatenate(amount), np.concatenate(price), value, (1 - _ROOM) * rate)
