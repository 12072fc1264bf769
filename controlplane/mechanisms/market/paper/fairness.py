"""The paper's three measures of fairness, for any market plan.

They compare value bought, up to each service's cap. A service that can buy nothing has no
measures, and neither has a private bidder, whose values are unknown.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.market.model.pairs import MarketArrays, totals
from controlplane.mechanisms.market.paper.bundle_values import BundleValues
from controlplane.mechanisms.market.plan import MarketPlan
from controlplane.mechanisms.market.problem import declared_arrays, entries
from controlplane.mechanisms.market.scenario import NEGLIGIBLE, MarketScenario

_WORK_PER_PAIR = 100  # Envy that takes more work is left out. More covers denser plans, slowly.
_LEAST_WORK = 10**8  # This much work is allowed in a market of any size.
_CELLS_AT_ONCE = 10**6  # Larger blocks are quicker, but take more memory.


@dataclass(frozen=True)
class Fairness:
    """How one service fares."""

    value: float
    envy_freeness: float | None
    """Its value over that of the bundle it likes best, scaled to its budget; 1 is no envy.

    None if the allocation is so dense that finding that bundle would take quadratic time.
    """
    proportionality: float
    """Its value over that of all the capacity; fair if at least its share of the budgets."""
    sharing_incentive: float
    """Its value over that of its budget's share of every node; fair if at least 1."""


def fairness(scenario: MarketScenario, plan: MarketPlan) -> dict[str, Fairness]:
    market = declared_arrays(scenario)
    if not len(market.value):
        return {}
    budgets = np.array([service.bid.budget for service in scenario.services])
    counts, nodes, vcpus = entries(scenario, (plan.services[s.id].spot for s in scenario.services))
    holders = np.arange(len(counts)).repeat(counts)
    buyer_of = np.full(len(counts), -1)
    buyer_of[market.service] = np.arange(len(market.service))
    pairs = market.find(buyer_of[holders], nodes)
    own = pairs >= 0
    value = totals(
        market.buyer[pairs[own]], market.value[pairs[own]] * vcpus[own], len(market.budgets)
    )
    per_money = vcpus / np.maximum(budgets, NEGLIGIBLE)[holders]
    if scenario.sells_bundles:
        bundles = BundleValues(scenario, market)
        envied = market.budgets * bundles.of_best_holding(holders, nodes, per_money)
        everything = bundles.of_everything()
    else:
        held = sparse.csr_array((per_money, (holders, nodes)), (len(counts), len(market.vcpus)))
        envied = market.budgets * _best_bundles(market, held, value / market.budgets)
        everything = market.per_buyer(market.value * market.vcpus[market.node])
    share = market.budgets / budgets.sum()

    def against(other: Floats) -> list[float]:
        usable = np.minimum(other, market.max_values)
        return list(np.divide(value, usable, out=np.ones(len(value)), where=usable != 0).tolist())

    envy = [None if np.isnan(index) else min(index, 1.0) for index in against(envied)]
    rows = zip(value.tolist(), envy, against(everything), against(share * everything), strict=True)
    return {
        scenario.services[service].id: Fairness(*row)
        for service, row in zip(market.service.tolist(), rows, strict=True)
    }


def _best_bundles(market: MarketArrays, bundles: sparse.csr_array, own: Floats) -> Floats:
    """The most that any bundle is worth to each buyer, or NaN where that is too much work.

    Of the bundles of one node, only the largest on each node matters. An equilibrium has fewer of
    the other kind than there are nodes.
    """
    values = sparse.csr_array(
        (market.value, market.node, np.append(market.starts, len(market.value))),
        shape=(len(own), len(market.vcpus)),
    )
    largest = bundles.max(axis=0).toarray().ravel()
    best = np.maximum(own, np.maximum.reduceat(market.value * largest[market.node], market.starts))
    mixed = bundles[np.diff(bundles.indptr) > 1].T.tocsr()
    open_cases = np.flatnonzero(values @ largest > best * (1 + 1e-12))
    if not mixed.nnz or not len(open_cases):
        return best
    work = market.per_buyer(np.diff(mixed.indptr)[market.node].astype(float))[open_cases].sum()
    if work > max(_WORK_PER_PAIR * len(market.value), _LEAST_WORK):
        best[open_cases] = np.nan
        return best
    for rows in np.array_split(open_cases, 1 + len(open_cases) * mixed.shape[1] // _CELLS_AT_ONCE):
        if len(rows):
            best[rows] = np.maximum(best[rows], (values[rows] @ mixed).toarray().max(axis=1))
    return best
