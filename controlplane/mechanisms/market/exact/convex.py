"""The Eisenberg–Gale program on CVXPY and Clarabel. Its capacity duals are the prices.

The variables are shares of a node, money is in units of the mean budget, and each buyer's values
are divided by its largest, which keeps the solver's numbers near 1.
"""

import warnings

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.elementwise.log import log

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.model.pairs import MarketArrays, rows_by


def convex_prices(market: MarketArrays, deadline: Deadline) -> Floats | None:
    """Prices to about five digits, or None if the solver has none in time."""
    if deadline.expired():
        return None
    money_unit = float(market.budgets.mean())
    shares = cp.Variable(len(market.value), nonneg=True)
    capacity = rows_by(market.node, np.ones(len(market.node)), len(market.vcpus)) @ shares <= 1
    welfare, caps = _welfare(market, shares, money_unit)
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
    return market.floors + premium / np.where(market.vcpus > 0, market.vcpus, np.inf)


def _welfare(
    market: MarketArrays, shares: cp.Variable, money_unit: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Σ budget × log(value bought + money kept) − money kept, with value bought ≤ its cap."""
    worth = market.value * market.vcpus[market.node]
    value_unit = np.maximum.reduceat(worth, market.starts)
    bought = rows_by(market.buyer, worth / value_unit[market.buyer], len(value_unit)) @ shares
    capped = np.flatnonzero(np.isfinite(market.max_values))
    caps = [bought[capped] <= (market.max_values / value_unit)[capped]] if len(capped) else []
    weights = market.budgets / money_unit
    keeps = np.isfinite(market.max_rates)
    if not keeps.any():
        return log(bought) @ weights, caps
    kept = cp.Variable(len(keeps), nonneg=True)
    utility = bought + multiply(keeps, kept)
    return log(utility) @ weights - kept @ (value_unit / money_unit), caps
