"""Solves the market on the pairs that look worthwhile, and adds those that turn out to be."""

from dataclasses import replace

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.bundles.arrays import EXACT, BundleMarket, Sale
from controlplane.mechanisms.market.bundles.interior import Path
from controlplane.mechanisms.market.bundles.rationing import rationed
from controlplane.mechanisms.market.bundles.rough import (
    ample_premiums,
    near_best,
    rough_premiums,
)
from controlplane.mechanisms.market.bundles.vertex import with_few_purchases
from controlplane.mechanisms.market.exact.clearing import SMALL
from controlplane.mechanisms.market.linear import one_thread

MOST_STOCKS = 6000  # A step factors a dense matrix of this side, and no deadline interrupts it.
_FEW_PAIRS = 3000  # Up to this many, choosing among them costs more than it saves.
_FEW_EACH = 5  # So it does with up to this many for each buyer and stock.
_MARGIN = 1.12  # Pairs within this ratio of the best are worked on. Less risks starting again.
_STEPS = 200
_PATIENCE, _STUCK = 30, 0.1  # A path with so large a gap after so many steps is given up.
_TELLING = 3e-3  # From this gap on, prices are good enough to tell that a pair is missing.
_FINISH_FROM = 1e-8  # The gap at which the finish is first tried. Sooner fails more often.
_EVERY = 30  # The check and the finish are tried again each time the gap shrinks so much.
_LEAST_GAP = 1e-30


@one_thread()
@np.errstate(all="ignore")
def clear(
    market: BundleMarket, deadline: Deadline, guess: Floats | None = None, last: Sale | None = None
) -> Sale:
    """The equilibrium, or a rationed sale if the deadline cuts in. Ties lean to the `last` sale."""
    count = len(market.pairs.value)
    if not count:
        return Sale(np.zeros(0), np.zeros(0), finished=True)
    if last and last.finished and market.residual(last) <= EXACT:
        return last
    if count <= SMALL:
        deadline = Deadline(np.inf)
    premiums = rough_premiums(market, deadline) if guess is None else guess
    if len(premiums) > MOST_STOCKS or deadline.expired():
        return rationed(market, premiums)
    preferred = last.bought > 0 if last else np.zeros(count, dtype=bool)
    search = _Search(market, deadline, premiums)
    for start in (premiums, None, ample_premiums(market)):
        if sale := search.run(start):
            return with_few_purchases(market, sale, preferred, deadline)
    return rationed(market, *search.nearest)


class _Search:
    """Follows the path on a set of pairs that grows whenever a buyer prefers one outside it."""

    def __init__(self, market: BundleMarket, deadline: Deadline, guess: Floats) -> None:
        self._market, self._deadline, self._guess = market, deadline, guess
        self._everything = np.arange(len(market.pairs.value))
        sides = len(market.min_nodes) + len(market.stock_size)
        few = len(self._everything) <= max(_FEW_PAIRS, _FEW_EACH * sides)
        self._margin = _MARGIN
        self._chosen = self._everything if few else near_best(market, guess, _MARGIN)
        self._least_gap = _TELLING
        self.nearest: tuple[Floats, Floats | None] = guess, None
        """The best premiums and orders so far, to ration if no equilibrium is found."""

    def run(self, start: Floats | None) -> Sale | None:
        """The equilibrium; or None if time runs out, or the path from `start` gets stuck."""
        if start is None:  # That path tells too late which pairs are missing.
            self._chosen, self._least_gap = self._everything, 0.0
        while not self._deadline.expired():
            result = self._follow(Path(self._market.only(self._chosen), start))
            if result is None or result.finished:
                return result
            wider = np.union1d(self._chosen, near_best(self._market, self._guess, self._margin))
            wider = np.union1d(wider, near_best(self._market, result.premiums, _MARGIN))
            self._margin *= self._margin
            if len(self._chosen) == len(self._everything):
                break
            self._chosen = wider if len(wider) > len(self._chosen) else self._everything
        return None

    def _follow(self, path: Path) -> Sale | None:
        """The equilibrium, or an unfinished sale at which a pair is missing, or None."""
        finish_at, check_at = _FINISH_FROM, _TELLING
        for step in range(_STEPS):
            if self._deadline.expired() or not path.advance() or path.gap < _LEAST_GAP:
                break
            if step > _PATIENCE and path.gap > _STUCK:
                break
            if path.gap < check_at:
                sale, check_at = self._widened(path.sale()), path.gap / _EVERY
                if self._misses_a_pair(sale.premiums):
                    return sale
                if path.gap < self._least_gap:
                    self._least_gap, self.nearest = path.gap, (sale.premiums, sale.bought)
            if path.gap < finish_at:
                if exact := path.finished():
                    sale = self._widened(exact)
                    return replace(sale, finished=self._market.residual(sale) <= EXACT)
                finish_at = path.gap / _EVERY
        return None

    def _widened(self, sale: Sale) -> Sale:
        bought = np.zeros(len(self._everything))
        bought[self._chosen] = sale.bought
        return replace(sale, bought=bought)

    def _misses_a_pair(self, premiums: Floats) -> bool:
        """Whether a buyer clearly prefers a pair that is not chosen."""
        market, chosen = self._market, self._chosen
        if len(chosen) == len(self._everything):
            return False
        rates, within = market.rates(premiums), np.full(len(self._everything), np.inf)
        within[chosen] = rates[chosen]
        paid = np.minimum(market.best_rates(within)[0], market.pairs.max_rates)
        return bool((market.best_rates(rates)[0] < 0.99 * paid).any())
