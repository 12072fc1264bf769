"""What other services' holdings, and the whole pool, are worth to a buyer of bundles."""

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.market.bundles.arrays import spread_out
from controlplane.mechanisms.market.bundles.problem import shapes
from controlplane.mechanisms.market.model.pairs import MarketArrays, totals
from controlplane.mechanisms.market.scenario import MarketScenario

_MOST_WORK = 2 * 10**8  # Envy that takes more work is left out.


class BundleValues:
    """A buyer can use a holding as far as its scarcest resource and its spread allow."""

    def __init__(self, scenario: MarketScenario, market: MarketArrays) -> None:
        self._market = market
        _, self._amounts, self._needs = shapes(scenario)
        self._spread = np.array([s.spread for s in scenario.services])[market.service]

    def of_everything(self) -> Floats:
        market = self._market
        needs = self._needs[market.service][market.buyer]
        worth = market.value * _usable(self._amounts[market.node], needs)
        return market.per_buyer(spread_out(market.buyer, worth, self._spread[market.buyer]))

    def of_best_holding(self, holders: Indices, nodes: Indices, vcpus: Floats) -> Floats:
        """The most that any one holder's purchases are worth to each buyer, or NaN."""
        market, count = self._market, len(self._needs)
        best = np.full(len(market.budgets), np.nan)
        if len(best) * len(vcpus) > _MOST_WORK:
            return best
        held = self._needs[holders] * vcpus[:, None]
        needs, shape = np.unique(self._needs[market.service], axis=0, return_inverse=True)
        for index, need in enumerate(needs):
            usable = _usable(held, need)
            for buyer in np.flatnonzero(shape == index):
                own = slice(market.starts[buyer], market.starts[buyer] + market.counts[buyer])
                worth = totals(market.node[own], market.value[own], len(market.vcpus))[nodes]
                worth *= usable
                if (parts := self._spread[buyer]) > 1:
                    worth = spread_out(holders, worth, np.full(len(worth), parts))
                best[buyer] = totals(holders, worth, count).max()
        return best


def _usable(amounts: Floats, needs: Floats) -> Floats:
    """The vCPUs that each row of amounts supports."""
    most = np.divide(amounts, needs, out=np.full(amounts.shape, np.inf), where=needs > 0)
    return np.asarray(most.min(axis=1))
