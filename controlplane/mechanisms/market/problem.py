"""A scenario as arrays for the solvers, and their answer as a plan."""

import math
from collections.abc import Iterable, Mapping
from itertools import chain, repeat

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.market.model.pairs import (
    HIGHEST_PRICE,
    Equilibrium,
    MarketArrays,
    totals,
)
from controlplane.mechanisms.market.model.valuation import service_values
from controlplane.mechanisms.market.plan import KINDS, MarketPlan
from controlplane.mechanisms.market.scenario import NEGLIGIBLE, MarketScenario


def to_arrays(scenario: MarketScenario) -> MarketArrays:
    market = declared_arrays(scenario)
    if not (spending := fixed_spending(scenario)):
        return market
    _, nodes, money = entries(scenario, spending.values())
    return market.with_fixed_spending(totals(nodes, money, len(market.vcpus)))


def declared_arrays(scenario: MarketScenario) -> MarketArrays:
    """The market without its private bidders."""
    vcpus = np.array([node.vcpus for node in scenario.nodes], dtype=float)
    vcpus[vcpus < NEGLIGIBLE] = 0.0
    bids = [service.bid for service in scenario.services]
    budgets = np.array([bid.budget for bid in bids], dtype=float)
    caps = np.array([math.inf if bid.max_value is None else bid.max_value for bid in bids])
    counts, node, value = entries(scenario, service_values(scenario))
    able = np.minimum(budgets, caps) >= NEGLIGIBLE
    if not (able.all() and vcpus.all() and value.min(initial=1.0) >= NEGLIGIBLE):
        usable = (value >= NEGLIGIBLE) & (vcpus > 0)[node] & able.repeat(counts)
        counts = np.bincount(np.arange(len(bids)).repeat(counts)[usable], minlength=len(bids))
        node, value = node[usable], value[usable]
    buyers = np.flatnonzero(counts)
    return MarketArrays(
        buyer=np.arange(len(buyers)).repeat(counts[buyers]),
        node=node,
        value=value,
        budgets=budgets[buyers],
        max_values=caps[buyers],
        max_rates=np.full(len(buyers), 1.0 if scenario.market.utility == "profit" else math.inf),
        service=buyers,
        vcpus=vcpus,
        reserves=np.array([node.reserve_price for node in scenario.nodes], dtype=float),
    )


def entries(
    scenario: MarketScenario, rows: Iterable[Mapping[str, float]]
) -> tuple[Indices, Indices, Floats]:
    """Each row's length, then the nodes and amounts of all rows. An unknown node is -1."""
    places = {node.id: index for index, node in enumerate(scenario.nodes)}
    table = list(rows)
    counts = np.fromiter(map(len, table), np.intp, len(table))
    size = int(counts.sum())
    nodes = np.fromiter(map(places.get, chain.from_iterable(table), repeat(-1)), np.intp, size)
    amounts = np.fromiter(chain.from_iterable(row.values() for row in table), float, size)
    return counts, nodes, amounts


def fixed_spending(scenario: MarketScenario) -> dict[str, dict[str, float]]:
    """The private bids by service, less those on nodes that are empty or that it avoids."""
    on_sale = {node.id for node in scenario.nodes if node.vcpus >= NEGLIGIBLE}
    return {
        service.id: {
            node: money
            for node, money in service.bid.spend.items()
            if money >= NEGLIGIBLE and node in on_sale and node not in service.avoid_nodes
        }
        for service in scenario.services
        if service.bid.spend
    }


def to_plan(
    scenario: MarketScenario, market: MarketArrays, result: Equilibrium, method: str
) -> MarketPlan:
    ids = [node.id for node in scenario.nodes]
    prices = dict(zip(ids, result.prices.tolist(), strict=True))
    bundles: list[dict[str, float]] = [{} for _ in scenario.services]
    order = np.argsort(result.pairs)
    pairs, amounts = result.pairs[order], result.vcpus[order]
    services, nodes = market.service[market.buyer[pairs]], market.node[pairs]
    for service, node, vcpus in zip(
        services.tolist(), nodes.tolist(), amounts.tolist(), strict=True
    ):
        if service >= 0 and vcpus > 0:
            bundles[service][ids[node]] = vcpus
    held = {s.id: {"spot": bundle} for s, bundle in zip(scenario.services, bundles, strict=True)}
    for name, spend in fixed_spending(scenario).items():
        held[name]["spot"] = {node: money / prices[node] for node, money in spend.items()}
    kind = KINDS[method] if result.finished else "cut-short"
    return MarketPlan.model_validate(
        {
            "mechanism": scenario.mechanism,
            "method": method,
            "kind": kind,
            "status": "optimal" if kind == "equilibrium" else "feasible",
            "profit": ((result.prices - market.reserves)[nodes] * amounts).sum(),
            "bound": None,
            "rounds": result.rounds,
            "nodes": {node: {"spot_price": price} for node, price in prices.items()},
            "services": held,
        }
    )


def from_plan(
    scenario: MarketScenario, market: MarketArrays, plan: MarketPlan
) -> Equilibrium | None:
    """What of a plan, perhaps of another scenario, carries over to this market."""
    known = [plan.nodes.get(node.id) for node in scenario.nodes]
    prices = np.array([entry.spot_price if entry else math.nan for entry in known])
    is_new = np.isnan(prices)
    if is_new.all():
        return None
    if is_new.any():
        prices[is_new] = np.median(prices[~is_new])
    prices = np.clip(prices, 0.0, HIGHEST_PRICE)
    bundles = [plan.services.get(service.id) for service in scenario.services]
    declared = [bundles[service] for service in market.service.tolist() if service >= 0]
    counts, nodes, vcpus = entries(scenario, (bundle.spot if bundle else {} for bundle in declared))
    pairs = market.find(np.arange(len(counts)).repeat(counts), nodes)
    carried = (pairs >= 0) & (vcpus > 0)
    fixed = np.flatnonzero(market.service < 0)
    fixed_pairs = market.starts[fixed]
    fixed_vcpus = (
        market.budgets[fixed] / np.maximum(prices, market.floors)[market.node[fixed_pairs]]
    )
    return Equilibrium(
        prices,
        np.concatenate([pairs[carried], fixed_pairs]),
        np.concatenate([vcpus[carried], fixed_vcpus]),
        finished=plan.kind == "equilibrium",
    )
