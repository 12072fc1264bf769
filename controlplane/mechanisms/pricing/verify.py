"""Checks a pricing plan against its scenario."""

import math

from controlplane.mechanisms.pricing.plan import PricingPlan
from controlplane.mechanisms.pricing.report import outcome
from controlplane.mechanisms.pricing.scenario import PricingScenario


def verify(scenario: PricingScenario, plan: PricingPlan) -> list[str]:
    if set(plan.nodes) != {node.id for node in scenario.nodes}:
        return ["the plan's nodes are not the scenario's"]
    if set(plan.services) != {service.id for service in scenario.services}:
        return ["the plan's services are not the scenario's"]
    result = outcome(scenario, plan)
    faults = [f"node {n}: oversold" for n in plan.nodes if result.utilization(n) > 1 + 1e-6]
    if not math.isclose(result.profit, plan.profit, rel_tol=1e-6, abs_tol=1e-9):
        faults.append(f"profit is {result.profit}, but the plan says {plan.profit}")
    return faults
