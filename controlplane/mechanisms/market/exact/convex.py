"""The Eisenberg–Gale program on CVXPY and Clarabel. Its capacity duals are the prices.

The variables are shares of a node, money is in units of the mean budget, and each buyer's values
are divided by its largest, which keeps the solver's numbers near 1.
"""

import warnings

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.elementwise.log import log
from scipy import sparse

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.bundles.arrays import BundleMarket
from controlplane.mechanisms.market.model.pairs import MarketArrays, rows_by


def convex_prices(market: MarketArrays, deadline: Deadline) -> Floats | None:
    """Prices to about five digits, or None if the solver has none in time."""
    takes = rows_by(market.node, np.ones(len(market.node)), len(market.vcpus))
    premium = _premiums(market, takes, np.ones(len(market.budgets), dtype=np.intp), deadline)
    if premium is None:
        return None
    return market.floors + premium / np.where(market.vcpus > 0, market.vcpus, np.inf)


def convex_premiums(market: BundleMarket, deadline: Deadline) -> Floats | None:
    """The same for a market with resources or spread: what the whole of each stock costs."""
    worth = market.pairs.value * market.pairs.vcpus[market.pairs.node]
    takes = sparse.csr_array(market.taken_by @ sparse.diags_array(worth))
    return _premiums(market.pairs, takes, market.min_nodes, deadline)


def _premiums(
    market: MarketArrays, takes: sparse.csr_array, min_nodes: Indices, deadline: Deadline
) -> Floats | None:
    if deadline.expired():
        return None
    money_unit = float(market.budgets.mean())
    shares = cp.Variable(len(market.value), nonneg=True)
    capacity = takes @ shares <= 1
    welfare, caps = _welfare(market, shares, min_nodes, money_unit)
    reserve_cost = (market.reserves * market.vcpus / money_unit)[market.node] @ shares
    problem = cp.Problem(cp.Maximize(welfare - reserve_cost), [capacity, *caps])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=cp.CLARABEL, time_limit=deadline.remaining())
    except (cp.SolverError, ValueError):  # the second is for numbers out of its range
        return None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    premium: Floats = np.maximum(capacity.dual_value, 0.0) * money_unit
    return premium


def _welfare(
    market: MarketArrays, shares: cp.Variable, min_nodes: Indices, money_unit: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Σ budget × log(value bought + money kept) − money kept, with value bought ≤ its cap.

    For a buyer that is spread, the value from each node ≤ value bought / min_nodes.
    """
    worth = market.value * market.vcpus[market.node]
    value_unit = np.maximum.reduceat(worth, market.starts)
    bought = rows_by(market.buyer, worth / value_unit[market.buyer], len(value_unit)) @ shares
    capped = np.flatnonzero(np.isfinite(market.max_values))
    caps = [bought[capped] <= (market.max_values / value_unit)[capped]] if len(capped) else []
    if len(spread := np.flatnonzero(min_nodes[market.buyer] > 1)):
        buyers, part = market.buyer[spread], cp.Variable(len(min_nodes))
        caps.append(multiply(min_nodes, part) == bought)
        caps.append(multiply(worth[spread] / value_unit[buyers], shares[spread]) <= part[buyers])
    weights = market.budgets / money_unit
    keeps = np.isfinite(market.max_rates)
    if not keeps.any():
        return log(bought) @ weights, caps
    kept = cp.Variable(len(keeps), nonneg=True)
    utility = bought + multiply(keeps, kept)
    return log(utility) @ weights - kept @ (value_unit / money_unit), caps
