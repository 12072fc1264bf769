"""From a solution's arrays to a plan, which names its nodes, services and sites."""

import math
from dataclasses import asdict

import numpy as np

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.pricing.plan import Flow, NodePlan, PricingPlan, ServicePlan
from controlplane.mechanisms.pricing.posted.refusals import refusals
from controlplane.mechanisms.pricing.problem import Answer, Problem, Purchase
from controlplane.mechanisms.pricing.scenario import PricingScenario
from controlplane.scenario.types import CLOUD


def to_plan(
    scenario: PricingScenario, answer: Answer, method: str, deadline: Deadline
) -> PricingPlan:
    """The posted stage. `deadline` is for working out the reasons for refusals."""
    solution, problem = answer.solution, answer.solution.problem
    nodes = {}
    for node, price in zip(scenario.nodes, solution.prices * problem.money_unit, strict=True):
        menu = scenario.pricing.menu(node)
        listed = None if math.isnan(price) else menu[np.abs(np.array(menu) - price).argmin()]
        nodes[node.id] = NodePlan(active=listed is not None, price=listed)
    services = {s.id: ServicePlan(admitted=True, offers={}, flows=()) for s in scenario.services}
    for service, purchase in enumerate(solution.purchases):
        if purchase:
            services[problem.services[service]] = _admitted(problem, service, purchase)
    for service, refusal in refusals(solution, deadline).items():
        refused = ServicePlan(admitted=False, offers={}, flows=(), **asdict(refusal))
        services[problem.services[service]] = refused
    profit = solution.profit * problem.money_unit
    bound = profit if answer.optimal else max(profit, answer.bound * problem.money_unit)
    return PricingPlan(
        mechanism="pricing",
        method=method,
        status="optimal" if answer.optimal else "feasible",
        profit=profit,
        bound=bound if math.isfinite(bound) else None,
        nodes=nodes,
        services=services,
    )


def _admitted(problem: Problem, service: int, purchase: Purchase) -> ServicePlan:
    demand = problem.demand[service]
    to_cloud = demand - purchase.flows.sum(axis=0)
    flows = np.vstack([purchase.flows, np.where(to_cloud > 1e-12 * demand, to_cloud, 0.0)]).T
    targets = [*(problem.nodes[node] for node in purchase.nodes), CLOUD]
    amounts = purchase.vcpus if problem.quotas else problem.vcpus[purchase.nodes]
    rows, columns = np.nonzero(flows)
    arcs = zip(rows.tolist(), columns.tolist(), flows[rows, columns].tolist(), strict=True)
    return ServicePlan(
        admitted=True,
        offers=dict(zip(targets, amounts.tolist(), strict=False)),
        flows=tuple(Flow(site=problem.sites[i], node=targets[j], vcpus=v) for i, j, v in arcs),
    )
