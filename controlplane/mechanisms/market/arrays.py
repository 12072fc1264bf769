"""A scenario as arrays for the solvers, and their answer as a plan."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from controlplane.mechanisms.market.plan import KINDS, LIVE_METHODS, MarketPlan
from controlplane.mechanisms.market.scenario import NEGLIGIBLE, MarketScenario
from controlplane.mechanisms.market.valuation import service_values

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

FREE = 1e-150
"""Stands in for a price of zero inside the solvers, so that ratios of prices stay defined."""


@dataclass(frozen=True)
class MarketArrays:
    """A market of buyers and nodes, with one entry of `buyer`, `node` and `value` per pair.

    The pairs are sorted by buyer, and only those that could trade are listed. Every buyer has at
    least one. A service that can buy nothing is no buyer. The private bidders' fixed spending on
    a node is one buyer that wants only that node and has no other use for money.
    """

    buyer: Indices
    node: Indices
    value: Floats
    budgets: Floats
    max_values: Floats
    max_rates: Floats
    """The most that each buyer pays for a unit of value: 1 under `profit`, else infinity."""
    service: Indices
    """Each buyer's place in the scenario, or -1 for fixed spending."""
    vcpus: Floats
    reserves: Floats

    @cached_property
    def starts(self) -> Indices:
        """Each buyer's first pair."""
        return np.searchsorted(self.buyer, np.arange(len(self.budgets)))

    @cached_property
    def floors(self) -> Floats:
        return np.maximum(self.reserves, FREE)

    def per_buyer(self, amounts: Floats) -> Floats:
        return np.add.reduceat(amounts, self.starts)

    def per_node(self, amounts: Floats) -> Floats:
        return totals(self.node, amounts, len(self.vcpus))

    def best_rates(self, prices: Floats) -> Floats:
        """The least that each buyer can pay for a unit of value."""
        return np.minimum.reduceat(prices[self.node] / self.value, self.starts)

    def only(self, pairs: Indices) -> Self:
        """The market with just these pairs, which are sorted and leave each buyer one."""
        return replace(
            self, buyer=self.buyer[pairs], node=self.node[pairs], value=self.value[pairs]
        )


@dataclass(frozen=True)
class Equilibrium:
    """Prices per node and the purchases at them. Unless `exact`, it is only an approximation."""

    prices: Floats
    pairs: Indices
    vcpus: Floats
    """What each of `pairs` trades."""
    exact: bool
    rounds: int | None = None


def totals(groups: Indices, amounts: Floats, count: int) -> Floats:
    return np.bincount(groups, amounts, count).astype(np.float64, copy=False)


def to_arrays(scenario: MarketScenario) -> MarketArrays:
    vcpus = np.array([node.vcpus for node in scenario.nodes], dtype=float)
    vcpus[vcpus < NEGLIGIBLE] = 0.0
    bids = [service.bid for service in scenario.services]
    budgets = np.array([bid.budget for bid in bids], dtype=float)
    caps = np.array([math.inf if bid.max_value is None else bid.max_value for bid in bids])
    table = to_table(scenario, service_values(scenario))
    usable = (table.data >= NEGLIGIBLE) & (vcpus > 0)[table.indices]
    usable &= np.repeat(np.minimum(budgets, caps) >= NEGLIGIBLE, np.diff(table.indptr))
    if not usable.all():
        table.data *= usable
        table.eliminate_zeros()
    counts = np.diff(table.indptr)
    declared = np.flatnonzero(counts)
    fixed = np.zeros(len(vcpus))
    if any(bid.spend for bid in bids):
        fixed = to_table(scenario, fixed_spending(scenario)).sum(axis=0)
    bid_on = np.flatnonzero(fixed)

    def with_fixed(of_declared: Floats, of_fixed: Floats | float) -> Floats:
        return np.concatenate([of_declared, np.broadcast_to(of_fixed, len(bid_on))])

    max_rate = 1.0 if scenario.market.utility == "profit" else math.inf
    counts = np.concatenate([counts[declared], np.ones_like(bid_on)])
    return MarketArrays(
        buyer=np.repeat(np.arange(len(counts)), counts),
        node=np.concatenate([table.indices, bid_on]),
        value=with_fixed(table.data, 1.0),
        budgets=with_fixed(budgets[declared], fixed[bid_on]),
        max_values=with_fixed(caps[declared], math.inf),
        max_rates=with_fixed(np.full(len(declared), max_rate), math.inf),
        service=np.concatenate([declared, np.full(len(bid_on), -1)]),
        vcpus=vcpus,
        reserves=np.array([node.reserve_price for node in scenario.nodes], dtype=float),
    )


def to_table(scenario: MarketScenario, rows: Iterable[Mapping[str, float]]) -> sparse.csr_array:
    """Amounts by node id, one mapping per service, as a sparse matrix."""
    column = {node.id: index for index, node in enumerate(scenario.nodes)}.__getitem__
    ends, columns = [0], list[int]()
    amounts = list[float]()
    for row in rows:
        columns += map(column, row)
        amounts += row.values()
        ends.append(len(columns))
    entries = np.fromiter(amounts, float, ends[-1]), np.fromiter(columns, np.intp, ends[-1]), ends
    return sparse.csr_array(entries, shape=(len(ends) - 1, len(scenario.nodes)))


def fixed_spending(scenario: MarketScenario) -> list[dict[str, float]]:
    """Each service's private bids, less those on nodes that are empty or that it avoids."""
    empty = {node.id for node in scenario.nodes if node.vcpus < NEGLIGIBLE}
    spending: list[dict[str, float]] = [{} for _ in scenario.services]
    for spend, service in zip(spending, scenario.services, strict=True):
        for node, money in service.bid.spend.items():
            if money >= NEGLIGIBLE and node not in empty and node not in service.avoid_nodes:
                spend[node] = money
    return spending


def to_plan(
    scenario: MarketScenario, market: MarketArrays, result: Equilibrium, method: str
) -> MarketPlan:
    ids = [node.id for node in scenario.nodes]
    prices = dict(zip(ids, result.prices.tolist(), strict=True))
    bundles = [
        {node: money / prices[node] for node, money in spend.items()} if spend else spend
        for spend in fixed_spending(scenario)
    ]
    services, nodes = market.service[market.buyer[result.pairs]], market.node[result.pairs]
    for service, node, vcpus in zip(
        services.tolist(), nodes.tolist(), result.vcpus.tolist(), strict=True
    ):
        if service >= 0 and vcpus > 0:
            bundles[service][ids[node]] = vcpus
    finished = result.exact or method not in LIVE_METHODS
    return MarketPlan.model_validate(
        {
            "mechanism": scenario.mechanism,
            "method": method,
            "kind": KINDS[method] if finished else "cut-short",
            "status": "optimal" if result.exact else "feasible",
            "profit": (result.prices - market.reserves)[nodes] @ result.vcpus,
            "bound": None,
            "rounds": result.rounds,
            "nodes": {node: {"spot_price": price} for node, price in prices.items()},
            "services": {
                service.id: {"spot": bundle}
                for service, bundle in zip(scenario.services, bundles, strict=True)
            },
        }
    )
