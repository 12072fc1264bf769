"""What a refused bidder is told. A budget is named only after the market has cleared with it."""

from collections.abc import Iterator

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.pricing.plan import PricingPlan
from controlplane.mechanisms.pricing.posted.refusals import Refusal, rounded_up
from controlplane.mechanisms.pricing.scenario import PricingScenario, PricingService
from controlplane.mechanisms.pricing.spot.admission import LEAST_VCPUS, Sale, SpotSales
from controlplane.mechanisms.pricing.spot.bids import Bids
from controlplane.mechanisms.pricing.spot.spot_market import unsold_vcpus

_CAUSE = "its bid would not pay for the placements and nodes that it causes"
_MARGIN = 1.1  # Over the budget that just breaks even. More is surer to be accepted, but dearer.
_STEP, _MOST_STEPS = 2.0, 12  # Between budgets tried. Smaller steps name less, and take longer.


def bid_refusals(
    sales: SpotSales, sale: Sale, bids: Bids, deadline: Deadline
) -> dict[str, Refusal]:
    """Once out of time, a bidder is told only of a bid that would outbid everyone for a node."""
    found, left = {}, unsold_vcpus(sales.scenario, sale.plan)
    unsold = np.array([left.get(node, 0.0) for node in bids.problem.nodes])
    for row, service in enumerate(bids.bidders):
        if not sales.refused_for_its_bid(sale, service.id):
            continue
        budget = None
        for tried in _budgets(sale.plan, unsold, bids, row):
            if deadline.expired():
                break
            richer = sales.with_budget(service.id, tried)
            other = richer.sale(sale.left_out - {service.id}, sale.closed, deadline)
            if other.plan.services[service.id].spot and other.beats(sale):
                budget = tried
                break
        if budget is None:
            remedy = _winning_bid(sales.scenario, sale.plan, service)
        else:
            remedy = f"a bid with a budget of {budget:g}"
        found[service.id] = Refusal(f"{_CAUSE}; {remedy} would admit it", budget, None)
    return found


def _budgets(plan: PricingPlan, unsold: Floats, bids: Bids, row: int) -> Iterator[float]:
    """Rising budgets, from the least that could pay for a placement and a node with room."""
    problem, service, values = bids.problem, bids.bidders[row], bids.values[row]
    assert service.bid
    if not values.any():
        return
    nodes, unit = [plan.nodes[name] for name in problem.nodes], problem.money_unit
    prices = np.array([node.spot_price or 0.0 for node in nodes]) / unit
    off = prices == 0
    prices = np.where(off, values, prices)
    opening = problem.fixed_cost * off * ~np.array([node.active for node in nodes])
    costs, margins = bids.image_costs[row] + opening, prices - problem.cost_per_vcpu
    pays = (values > 0) & (values >= prices) & (margins * unsold > costs)
    vcpus = np.maximum(costs[pays] / margins[pays], LEAST_VCPUS)
    even = (vcpus * prices[pays]).min() if pays.any() else LEAST_VCPUS * values.max()
    budget = _MARGIN * max(even * unit, service.placement_cost, service.bid.budget)
    most = max(budget, _STEP * float(values @ problem.vcpus) * unit)
    step = max(_STEP, (most / budget) ** (1 / _MOST_STEPS))
    for tried in budget * step ** np.arange(_MOST_STEPS + 1):
        if tried <= most:
            yield rounded_up(tried)


def _winning_bid(scenario: PricingScenario, plan: PricingPlan, service: PricingService) -> str:
    """A bid for one whole node, at twice what anyone pays for a vCPU, with its costs on top."""
    nodes = [n for n in scenario.nodes if service.may_run_on(n) and n.vcpus >= LEAST_VCPUS]
    if not nodes:
        return "a priority above 0"
    named = service.bid.values if service.bid else {}
    node = min(nodes, key=lambda n: (n.id not in named, plan.nodes[n.id].active, n.vcpus))
    top = scenario.pricing.menu(node)[-1]
    price = max(top, scenario.spot_reserve(node, top), plan.nodes[node.id].spot_price or 0.0)
    value = rounded_up(2 * price + (node.fixed_cost + service.placement_cost) / node.vcpus)
    budget = rounded_up(value * node.vcpus)
    return f"a bid with a budget of {budget:g} and a value of {value:g} for node {node.id} alone"
