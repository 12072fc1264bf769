"""Why a node has its price, and why a service holds what it holds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controlplane.mechanisms.interface import Deadline, Table
from controlplane.mechanisms.market.exact.clearing import NO_PAIRS, clear_tuned
from controlplane.mechanisms.market.model.valuation import service_values
from controlplane.mechanisms.market.plan import MarketPlan
from controlplane.mechanisms.market.problem import to_arrays
from controlplane.mechanisms.market.report import caveat
from controlplane.mechanisms.market.scenario import NEGLIGIBLE, MarketScenario, MarketService
from edgemarket.internal.schema import position_of

_ROWS = 10
_SAME = 1e-8  # Amounts this close, relatively, are explained as equal.
_STEP = 0.1  # How far each what-if moves the node's vCPUs or price.

Row = Sequence[str | float | None]


@dataclass(frozen=True)
class _View:
    """The plan as one service sees it."""

    service: MarketService
    values: Mapping[str, float]
    held: Mapping[str, float]
    prices: Mapping[str, float]
    """Of the nodes that have vCPUs."""
    keeps_money: bool

    def rate(self, node: str) -> float:
        """What a unit of value costs on the node."""
        value = self.values.get(node, 0.0)
        return self.prices.get(node, math.inf) / value if value >= NEGLIGIBLE else math.inf

    def best_rate(self) -> float:
        return min(map(self.rate, self.values), default=math.inf)

    def going_rate(self) -> float:
        """The most that it pays for a unit of value."""
        return min(self.best_rate(), 1.0 if self.keeps_money else math.inf)


def explain_node(
    scenario: MarketScenario, plan: MarketPlan, node_id: str, deadline: Deadline
) -> list[Table]:
    place = position_of("node", node_id, [node.id for node in scenario.nodes])
    node, price = scenario.nodes[place], plan.nodes[node_id].spot_price
    buyers: list[tuple[str, float, float, float | None]] = []
    rivals: list[tuple[str, float, float]] = []
    for view in _views(scenario, plan):
        value = view.values.get(node_id)
        if vcpus := view.held.get(node_id):
            buyers.append((view.service.id, vcpus, vcpus * price, value))
        elif value and view.service.bid.budget >= NEGLIGIBLE and view.going_rate() < math.inf:
            rivals.append((view.service.id, value, value * view.going_rate()))
    sold = sum(row[1] for row in buyers)
    if node.vcpus < NEGLIGIBLE:
        why = "It has no vCPUs to sell."
    elif plan.kind != "equilibrium":
        why = f"The method {plan.method} left it there."
    elif price > node.reserve_price * (1 + _SAME):
        why = "It is sold out, and at a lower price services would want more than it has."
    elif buyers or rivals:
        why = "There is not enough demand to lift it above its reserve price."
    else:
        why = "No service with money to spend wants it."
    buyers.sort(key=lambda row: -row[1])
    rivals.sort(key=lambda row: -row[2])
    summary = [(price, node.reserve_price, node.vcpus, sold, why)]
    tables = [
        *caveat(plan),
        Table(f"Node {node_id}", ("price", "reserve", "vCPUs", "sold", "why"), summary),
        _leading("Buyers", ("service", "vCPUs", "pays", "value per vCPU"), buyers),
        _leading("Next in line", ("service", "value per vCPU", "would buy below"), rivals),
        Table(
            "What would move it",
            ("change", "price", "sold", "pool's profit"),
            list(_what_if(scenario, plan, place, deadline)) if plan.kind == "equilibrium" else [],
        ),
    ]
    return [table for table in tables if table.rows]


def _what_if(
    scenario: MarketScenario, plan: MarketPlan, place: int, deadline: Deadline
) -> Iterator[Row]:
    """The market cleared again with the node a little larger, smaller or dearer."""
    market = to_arrays(scenario)
    if not market.wanted[place]:
        return
    prices = np.array([plan.nodes[node.id].spot_price for node in scenario.nodes])
    here = np.arange(len(prices)) == place
    changes = {
        "nothing": market,
        f"{_STEP:.0%} more vCPUs": replace(market, vcpus=market.vcpus * (1 + _STEP * here)),
        f"{_STEP:.0%} fewer vCPUs": replace(market, vcpus=market.vcpus * (1 - _STEP * here)),
    }
    if prices[place] > 0:
        reserves = np.where(here, prices * (1 + _STEP), market.reserves)
        changes[f"hold out for {_STEP:.0%} more"] = replace(market, reserves=reserves)
    for change, changed in changes.items():
        result = clear_tuned(changed, deadline, prices, NO_PAIRS)
        if not result.finished:
            yield change + " (out of time)", None, None, None
            continue
        nodes = market.node[result.pairs]
        profit = (result.prices - market.reserves)[nodes] @ result.vcpus
        sold = result.vcpus[nodes == place].sum()
        yield change, float(result.prices[place]), float(sold), float(profit)


def explain_service(scenario: MarketScenario, plan: MarketPlan, service_id: str) -> list[Table]:
    service = scenario.services[
        position_of("service", service_id, [s.id for s in scenario.services])
    ]
    (view,) = _views(scenario.model_copy(update={"services": (service,)}), plan)
    spent = sum(plan.nodes[node].spot_price * vcpus for node, vcpus in view.held.items())
    value = sum(view.values.get(node, 0.0) * vcpus for node, vcpus in view.held.items())
    shown = None if service.bid.private else value
    summary = [(service.bid.budget, spent, shown, _why_so_much(view, plan, value))]
    named = dict.fromkeys([*view.held, *view.values, *service.avoid_nodes])
    nodes = sorted(named, key=lambda node: (-view.held.get(node, 0.0), view.rate(node)))
    best = view.best_rate()
    rows = [
        (
            node,
            view.held.get(node, 0.0),
            plan.nodes[node].spot_price,
            view.values.get(node),
            1 / view.rate(node) if 0 < view.rate(node) < math.inf else None,
            _why_there(view, node, best),
        )
        for node in nodes
    ]
    columns = ("node", "vCPUs", "price", "value per vCPU", "value for money", "why")
    tables = [
        *caveat(plan),
        Table(f"Service {service_id}", ("budget", "spends", "value", "why"), summary),
        _leading("Nodes", columns, rows, len(view.held) + _ROWS),
    ]
    return [table for table in tables if table.rows]


def _why_so_much(view: _View, plan: MarketPlan, value: float) -> str:
    bid, rate = view.service.bid, view.best_rate()
    if bid.budget < NEGLIGIBLE:
        return "It has no budget."
    if bid.private:
        return "It bids privately, and gets what its last bids buy at each node's price."
    if math.isinf(rate):
        if bid.queueing:
            return "No node that it may use can answer within its delay limit."
        return "It puts no value on any node that it may use and that has vCPUs."
    if plan.kind != "equilibrium":
        return f"The method {plan.method} gave it this."
    if bid.max_value is not None and value >= bid.max_value * (1 - _SAME):
        return "It has all the value that it can use, and keeps the rest of its budget."
    if view.keeps_money and rate > 1 + _SAME:
        return "Every node costs more than it is worth to it, so it keeps its money."
    if view.keeps_money and rate > 1 - _SAME:
        return "Its best nodes cost just what they are worth to it, so more would gain it nothing."
    return "It spends its whole budget where money buys the most value."


def _why_there(view: _View, node: str, best_rate: float) -> str:
    rate = view.rate(node)
    if node in view.service.avoid_nodes:
        return "avoided"
    if view.service.bid.private:
        return "its bid"
    if math.isinf(rate):
        return "worth nothing to it" if node in view.prices else "has no vCPUs"
    if view.keeps_money and rate > 1 + _SAME:
        return "costs more than it is worth"
    if rate > best_rate * (1 + _SAME):
        return f"would be as good at a price of {best_rate * view.values[node]:.5g}"
    return "best value for money" if view.held.get(node) else "as good as what it holds"


def _views(scenario: MarketScenario, plan: MarketPlan) -> Iterator[_View]:
    prices = {n.id: plan.nodes[n.id].spot_price for n in scenario.nodes if n.vcpus >= NEGLIGIBLE}
    keeps_money = scenario.market.utility == "profit"
    for service, values in zip(scenario.services, service_values(scenario), strict=True):
        yield _View(service, values, plan.services[service.id].spot, prices, keeps_money)


def _leading(title: str, columns: Sequence[str], rows: Sequence[Row], most: int = _ROWS) -> Table:
    more = f" (first {most} of {len(rows)})" if len(rows) > most else ""
    return Table(title + more, columns, rows[:most])
