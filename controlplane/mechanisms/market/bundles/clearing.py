"""Solves the market on the pairs that look worthwhile, and adds those that turn out to be."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.bundles.arrays import EXACT, BundleMarket, Sale
from controlplane.mechanisms.market.bundles.interior import Path
from controlplane.mechanisms.market.bundles.rationing import rationed
from controlplane.mechanisms.market.bundles.rough import near_best, rough_premiums
from controlplane.mechanisms.market.bundles.vertex import with_few_purchases
from controlplane.mechanisms.market.exact.clearing import SMALL
from controlplane.mechanisms.market.linear import one_thread

MOST_STOCKS = 6000  # A step factors a dense matrix of this side, and no deadline interrupts it.
_FEW_PAIRS = 3000  # Up to this many, choosing among them costs more than it saves.
_MARGIN = 1.12  # Pairs within this ratio of the best are worked on. Less risks starting again.
_STEPS = 120
_TELLING = 3e-3  # From this gap on, prices are good enough to tell that a pair is missing.
_FINISH_FROM = 1e-8  # The gap at which the finish is first tried. Sooner fails more often.
_FINISH_EVERY = 30  # It is tried again each time that the gap has shrunk by this factor.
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
    everything = np.arange(count)
    chosen = everything if count <= _FEW_PAIRS else near_best(market, premiums, _MARGIN)
    while True:
        part = market.only(chosen)
        sale = _follow(part, premiums, deadline, _misses(market, chosen, part))
        bought = np.zeros(count)
        bought[chosen] = sale.bought
        if sale.finished and market.residual(replace(sale, bought=bought)) <= EXACT:
            preferred = last.bought[chosen] > 0 if last else np.zeros(len(chosen), dtype=bool)
            bought[chosen] = with_few_purchases(part, sale, preferred, deadline).bought
            return replace(sale, bought=bought)
        if deadline.expired() or len(chosen) == count:
            if len(chosen) == count or _is_nearer(market, sale.premiums, bought):
                return rationed(market, sale.premiums, bought)
            return rationed(market, premiums)
        wider = np.union1d(chosen, near_best(market, sale.premiums, _MARGIN))
        chosen = wider if len(wider) > len(chosen) else everything


def _is_nearer(market: BundleMarket, premiums: Floats, bought: Floats) -> bool:
    """Whether a path that was stopped had come near enough to beat its first guess."""
    spent = float(bought @ market.rates(premiums))
    return bool(premiums @ np.abs(1 - market.taken_by @ bought) < 0.05 * spent)


def _misses(market: BundleMarket, chosen: Indices, part: BundleMarket) -> Callable[[Floats], bool]:
    """A test of whether, at some premiums, a buyer clearly prefers a pair outside `part`."""

    def test(premiums: Floats) -> bool:
        if len(chosen) == len(market.pairs.value):
            return False
        rates = market.rates(premiums)
        within = np.minimum(part.best_rates(rates[chosen])[0], market.pairs.max_rates)
        return bool((market.best_rates(rates)[0] < 0.99 * within).any())

    return test


def _follow(
    market: BundleMarket, premiums: Floats, deadline: Deadline, misses: Callable[[Floats], bool]
) -> Sale:
    """The equilibrium of `market`, or the point at which the path was given up."""
    path, finish_at, check_at = Path(market, premiums), _FINISH_FROM, _TELLING
    for _ in range(_STEPS):
        if deadline.expired():
            return path.sale()
        if not path.advance() or path.gap < _LEAST_GAP:
            break
        if path.gap < check_at:
            if misses(path.sale().premiums):
                return path.sale()
            check_at = path.gap / _FINISH_EVERY
        if path.gap < finish_at:
            if sale := path.finished():
                return sale
            finish_at = path.gap / _FINISH_EVERY
    return path.finished() or path.sale()
