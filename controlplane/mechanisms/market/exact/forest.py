"""The forest of purchases, which determines prices and amounts exactly.

Buyers and nodes are its vertices, buyers first. Each vertex has a level: a node's price, or the
rate that a buyer pays for a unit of value. Along a purchase, price = rate × value, so the levels
in one tree are fixed up to one factor. That factor follows from the tree's money balancing, and
the amounts then follow from the leaves inwards.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from controlplane.mechanisms.arrays import Floats, Indices, Mask
from controlplane.mechanisms.market.model.pairs import MarketArrays, totals

BALANCED = 1e-13
"""Supply and demand this close, relative to each other, are equal but for rounding."""


@dataclass(frozen=True)
class Rooted:
    """A forest with a root in each tree. The arrays have one entry per purchase."""

    pairs: Indices
    child: Indices
    parent: Indices
    inner: Indices
    """The purchases whose child has children of its own, parents first."""


class Forest:
    def __init__(self, market: MarketArrays, levels: Floats, pairs: Indices) -> None:
        self.market = market
        self.levels = levels
        self.buyers = len(market.budgets)
        self.node_vertex = market.node + self.buyers
        self.replant(pairs)

    @property
    def rates(self) -> Floats:
        return self.levels[: self.buyers]

    @property
    def prices(self) -> Floats:
        return self.levels[self.buyers :]

    def with_values_of(self, market: MarketArrays) -> "Forest":
        """A copy for a market that differs in its values alone."""
        other = copy.copy(self)
        other.market, other.levels = market, self.levels.copy()
        return other

    def replant(self, pairs: Indices) -> None:
        """Make `pairs` the purchases."""
        self.pairs = pairs
        graph = _graph(self.market.buyer[pairs], self.node_vertex[pairs], len(self.levels))
        self.count, labels = connected_components(graph, connection="strong")
        self.tree: Indices = labels.astype(np.intp)

    def join(self, pairs: Indices, trees: Indices, into: Indices) -> None:
        """Add purchases that each attach one of `trees` to a tree that is not among them."""
        self.pairs = np.concatenate([self.pairs, pairs])
        stays = np.ones(self.count, dtype=bool)
        stays[trees] = False
        renumbered = np.cumsum(stays) - 1
        renumbered[trees] = renumbered[into]
        self.tree, self.count = renumbered[self.tree], self.count - len(trees)

    def scale(self, factors: Floats) -> None:
        """Multiply each tree's levels by its factor."""
        self.levels *= factors[self.tree]

    def money(self) -> Floats:
        """What each buyer wants to spend, then what each node is worth when sold out."""
        market = self.market
        spending = np.minimum(market.budgets, market.max_values * self.rates)
        return np.concatenate([spending, market.vcpus * self.prices])

    def balancing_factors(self) -> Floats:
        """For each tree, the f at which f × Σ price × vCPUs = Σ min(budget, f × rate × cap)."""
        of_buyer, budgets = self.tree[: self.buyers], self.market.budgets
        supply = totals(self.tree[self.buyers :], self.market.vcpus * self.prices, self.count)
        demand = totals(of_buyer, budgets, self.count)
        factors = np.divide(demand, supply, out=np.where(demand > 0, np.inf, 0.0), where=supply > 0)
        if self.market.has_caps:
            factors = self._lowered_for_caps(factors, supply)
            demand = totals(of_buyer, self.money()[: self.buyers], self.count)
        factors[np.abs(demand - supply) <= BALANCED * supply] = 1.0
        return factors

    def _lowered_for_caps(self, factors: Floats, supply: Floats) -> Floats:
        """Newton's method from above, which is exact after one step per cap at most."""
        of_buyer, budgets = self.tree[: self.buyers], self.market.budgets
        cap_cost = self.market.max_values * self.rates
        at_cap = np.zeros(self.buyers, dtype=bool)
        while True:
            with np.errstate(invalid="ignore", over="ignore"):
                reached = at_cap | (cap_cost * factors[of_buyer] < budgets)
            if np.array_equal(reached, at_cap):
                return factors
            at_cap = reached
            left = supply - totals(of_buyer, np.where(at_cap, cap_cost, 0.0), self.count)
            fixed = totals(of_buyer, np.where(at_cap, 0.0, budgets), self.count)
            np.divide(fixed, left, out=factors, where=left > 0)

    def allowed(self, factors: Floats) -> Floats:
        """The nearest factors that keep prices above reserves, and rates within their limits."""
        factors = factors.copy()
        np.maximum.at(factors, self.tree[self.buyers :], self.market.floors / self.prices)
        if self.market.keeps_money:
            np.minimum.at(factors, self.tree[: self.buyers], self.market.max_rates / self.rates)
        return factors

    def rooted(self) -> Rooted:
        """Root each tree where its imbalance belongs.

        Unsold vCPUs stay with a node at its reserve price, and unspent money with a buyer at its
        highest rate. In a balanced tree, rounding goes to the vertex with the most money.
        """
        factors = self.balancing_factors()[self.tree]
        at_bound = np.concatenate(
            [
                self.rates / self.market.max_rates * (factors[: self.buyers] > 1),
                self.market.floors / self.prices * (factors[self.buyers :] < 1),
            ]
        )
        roots = first_least(self.tree, -np.where(factors == 1, self.money(), at_bound), self.count)
        buyer, node = self.market.buyer[self.pairs], self.node_vertex[self.pairs]
        top = len(self.levels)
        graph = _graph(np.append(buyer, np.full(len(roots), top)), np.append(node, roots), top + 1)
        order, above = breadth_first_order(graph, top)
        buyer_is_child = above[buyer] == node
        child, parent = np.where(buyer_is_child, buyer, node), np.where(buyer_is_child, node, buyer)
        purchase_above = np.full(top + 1, -1)
        purchase_above[child] = np.arange(len(child))
        has_children = np.zeros(top + 1, dtype=bool)
        has_children[parent] = True
        inner = purchase_above[order[has_children[order]]]
        return Rooted(self.pairs, child, parent, inner[inner >= 0])

    def payments(self, rooted: Rooted) -> Floats:
        """The money along each purchase. Every vertex but the roots balances to rounding."""
        left = self.money()
        is_leaf = np.ones(len(rooted.pairs), dtype=bool)
        is_leaf[rooted.inner] = False
        left -= totals(rooted.parent[is_leaf], left[rooted.child[is_leaf]], len(left))
        inwards = rooted.inner[::-1]
        remaining = left.tolist()
        for child, parent in zip(
            rooted.child[inwards].tolist(), rooted.parent[inwards].tolist(), strict=True
        ):
            remaining[parent] -= remaining[child]
        left[rooted.child[inwards]] = [remaining[v] for v in rooted.child[inwards].tolist()]
        return left[rooted.child]

    def relevel(self, rooted: Rooted) -> None:
        """Work out every level afresh from the roots, then balance each tree."""
        values = self.market.value[rooted.pairs]
        steps = np.where(rooted.child < self.buyers, 1 / values, values)
        levels, inner = self.levels.tolist(), rooted.inner
        for child, parent, step in zip(
            rooted.child[inner].tolist(),
            rooted.parent[inner].tolist(),
            steps[inner].tolist(),
            strict=True,
        ):
            levels[child] = levels[parent] * step
        self.levels = np.array(levels)
        self.levels[rooted.child] = self.levels[rooted.parent] * steps
        self.scale(self.allowed(self.balancing_factors()))


def first_least(groups: Indices, keys: Floats, count: int) -> Indices:
    """For each group that has members, the first of them with the least key."""
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, keys)
    return first_where(groups, keys == least[groups], count)


def first_where(groups: Indices, chosen: Mask, count: int) -> Indices:
    """For each group that has chosen members, the first of them."""
    members = np.flatnonzero(chosen)
    first = np.full(count, len(groups))
    np.minimum.at(first, groups[members], members)
    return first[first < len(groups)]


def _graph(tails: Indices, heads: Indices, size: int) -> sparse.csr_array:
    """Both directions of every edge, in the form that csgraph takes without converting it."""
    tails, heads = np.concatenate([tails, heads]), np.concatenate([heads, tails], dtype=np.int32)
    starts = np.zeros(size + 1, dtype=np.int32)
    np.cumsum(np.bincount(tails, minlength=size), out=starts[1:])
    order = np.argsort(tails.astype(np.min_scalar_type(size)), kind="stable")
    return sparse.csr_array((np.ones(len(tails)), heads[order], starts), shape=(size, size))
