"""One plan as the plain data that the page draws. It grows with nodes and services, never users."""

from collections.abc import Iterable, Mapping
from typing import Any

from controlplane.api.console.changes import capacity
from controlplane.api.console.layout import Layout, lay_out
from controlplane.api.console.traffic import Leg, Paths, Usage, merged, policy_setting, totals
from controlplane.mechanisms.interface import Buyer, Plan, Table
from controlplane.mechanisms.outcome import Outcome
from controlplane.mechanisms.registry import MECHANISMS
from controlplane.scenario.types import Scenario

MOST_LEGS = 3000
"""The largest flows of a pool that the page gets."""
MOST_SERVICE_LEGS = 20_000
"""The same for all services' own flows together."""
MOST_TABLE_ROWS = 2000


def plan_view(scenario: Scenario, plan: Plan, outcome: Outcome) -> dict[str, Any]:
    mechanism = MECHANISMS[scenario.mechanism]
    buyers: tuple[Buyer, ...] = dict(scenario)[mechanism.buyer_field]
    planned = dict(plan)[mechanism.buyer_field]
    paths, layout = Paths(scenario, outcome), lay_out(scenario)
    usage = {b.id: paths.usage(b, outcome.services[b.id], planned[b.id]) for b in buyers}
    described = {node.id: dict(node) for node in dict(scenario)["nodes"]}
    legs = (leg for used in usage.values() for leg in used.legs)
    legs_each = max(5, MOST_SERVICE_LEGS // max(1, len(buyers)))
    cloud_price = policy_setting(scenario, "cloud_price") or 0.0
    forwarding = any("forwarding" in node.details for node in outcome.nodes.values())
    return {
        "mechanism": scenario.mechanism,
        "buyers": mechanism.buyer_field,
        "unit": "Gbps" if forwarding else "vCPU",
        "solve": _solve(plan),
        "revenue": outcome.revenue,
        "cost": outcome.cost,
        "fee": outcome.details.get("fee"),
        "layout": layout.kind,
        "sites": _sites(layout, usage),
        "links": [(link.a, link.b) for link in scenario.links],
        **_largest(legs, MOST_LEGS),
        "nodes": [_node(outcome, name, described.get(name, {})) for name in outcome.nodes],
        "services": [_service(outcome, b, usage[b.id], cloud_price, legs_each) for b in buyers],
        "tables": [_table(table) for table in mechanism.tables(scenario, plan)],
    }


def _solve(plan: Plan) -> dict[str, Any]:
    gap = None
    if plan.bound is not None:
        scale = max(abs(plan.bound), abs(plan.profit))
        gap = max(0.0, plan.bound - plan.profit) / scale if scale else 0.0
    return {"method": plan.method, "status": plan.status, "gap": gap, "seconds": plan.seconds}


def _sites(layout: Layout, usage: Mapping[str, Usage]) -> list[dict[str, Any]]:
    demand = totals(item for used in usage.values() for item in used.demand.items())
    to_cloud = totals(item for used in usage.values() for item in used.to_cloud.items())
    return [
        {"id": site, "at": at, "demand": demand.get(site, 0), "cloud": to_cloud.get(site, 0)}
        for site, at in layout.positions.items()
    ]


def _node(outcome: Outcome, name: str, described: Mapping[str, Any]) -> dict[str, Any]:
    node, tenants = outcome.nodes[name], outcome.tenants[name].values()
    running_cost = sum(outcome.running_cost(name, held) for held in tenants)
    return {
        "id": name,
        "site": described.get("site"),
        "labels": list(described.get("labels", {}).items()),
        "on": node.active,
        "capacity": capacity(node),
        "used": outcome.utilization(name),
        "price": node.price,
        "spot_price": node.spot_price,
        "revenue": sum(outcome.charge(name, held) for held in tenants),
        "cost": node.fixed_cost + running_cost if node.active else 0.0,
    }


def _service(
    outcome: Outcome, buyer: Buyer, usage: Usage, cloud_price: float, most_legs: int
) -> dict[str, Any]:
    service, cloud = outcome.services[buyer.id], sum(usage.to_cloud.values())
    budgets = (getattr(holder, "budget", None) for holder in (buyer, getattr(buyer, "bid", None)))
    return {
        "id": buyer.id,
        "admitted": service.admitted,
        "reason": service.reason,
        "pays": outcome.payment(buyer.id),
        "cloud": cloud,
        "cloud_bill": cloud * cloud_price,
        "budget": sum(budget or 0.0 for budget in budgets) or None,
        "delay": usage.delay and usage.delay._asdict(),
        "servers": service.details.get("servers"),
        "held": [
            (node, amount, outcome.charge(node, service.allocations[node]))
            for node, amount in usage.served.items()
        ],
        **_largest(usage.legs, most_legs),
    }


def _largest(legs: Iterable[Leg], most: int) -> dict[str, Any]:
    ranked = merged(legs)
    return {"legs": ranked[:most], "legs_left_out": len(ranked[most:])}


def _table(table: Table) -> dict[str, Any]:
    return {
        "title": table.title,
        "columns": list(table.columns),
        "rows": list(table.rows[:MOST_TABLE_ROWS]),
        "left_out": len(table.rows[MOST_TABLE_ROWS:]),
    }
