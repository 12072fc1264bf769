"""The schemes that the paper compares the market with. They set no prices.

Capacity goes at its reserve price, within each service's budget and cap. Under `profit`, no
service is given a node that is worth less to it than that.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.model.pairs import Equilibrium, MarketArrays, rows_by
from controlplane.mechanisms.market.model.rationing import trimmed


def proportional_sharing(market: MarketArrays, total_budget: float) -> Equilibrium:
    """Each buyer gets its share of all budgets, of every node that it can use."""
    return _decode(market, market.each_pair(market.budgets / total_budget))


def welfare(market: MarketArrays, weights: Floats, deadline: Deadline) -> Equilibrium:
    """Maximise Σ weight × value."""
    gains = market.each_pair(weights) * _worth(market)
    return _solve(market, gains / (gains.max() or 1.0), _limits(market), deadline)


def max_min(market: MarketArrays, deadline: Deadline) -> Equilibrium:
    """Maximise t, subject to t ≤ each buyer's value."""
    worth, limits = _worth(market), _limits(market)
    most = market.per_buyer(worth)
    able = np.flatnonzero(most)
    if not len(able):
        return _decode(market, np.zeros(len(worth)))
    values = rows_by(market.buyer, worth, len(most))[able] / most[able, None]
    least = (most[able].min() / most[able])[:, None]
    rows = sparse.block_array([[limits, None], [-values, least]])
    return _solve(market, np.append(np.zeros(len(worth)), 1.0), rows, deadline, len(able))


def _worth(market: MarketArrays) -> Floats:
    """The value of each pair's whole node, or 0 where buying it would be a loss."""
    gainful = market.reserves[market.node] <= market.each_pair(market.max_rates) * market.value
    return market.value * market.vcpus[market.node] * gainful


def _limits(market: MarketArrays) -> sparse.csr_array:
    """Rows that are at most 1: a node's shares, a buyer's cost / budget and its value / cap."""
    sold = rows_by(market.node, np.ones(len(market.node)), market.node.max() + 1)
    cost = (market.reserves * market.vcpus)[market.node] / market.each_pair(market.budgets)
    value = _worth(market) / market.each_pair(market.max_values)
    # HiGHS refuses huge coefficients. What a clipped one lets through is trimmed afterwards.
    clipped = (np.minimum(row, 1e9) for row in (cost, value) if row.any())
    own = [rows_by(market.buyer, row, len(market.budgets)) for row in clipped]
    return sparse.vstack([sold, *own], format="csr")


def _solve(
    market: MarketArrays, gains: Floats, rows: sparse.sparray, deadline: Deadline, zeros: int = 0
) -> Equilibrium:
    """Maximise `gains`, with every row at most 1 except the last `zeros`, which are at most 0."""
    if not deadline.expired():
        limits = np.append(np.ones(rows.shape[0] - zeros), np.zeros(zeros))
        solved = linprog(-gains, rows, limits, options={"time_limit": deadline.remaining()})
        if solved.success:
            return _decode(market, np.maximum(solved.x[: len(market.node)], 0.0))
    return replace(proportional_sharing(market, market.budgets.sum()), finished=False)


def _decode(market: MarketArrays, shares: Floats) -> Equilibrium:
    shares = shares * (_worth(market) > 0)
    per_share = market.vcpus / np.maximum(market.per_node(shares), 1.0)
    return trimmed(market, market.reserves, shares * per_share[market.node])
