"""From a scenario to a plan: services buy in turn, at each common price level."""

import numpy as np

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.linear import Program
from controlplane.mechanisms.pricing.plan import Flow, NodePlan, PricingPlan, ServicePlan
from controlplane.mechanisms.pricing.problem import Floats, Problem, Solution, build_problem
from controlplane.mechanisms.pricing.scenario import PricingScenario
from controlplane.scenario.types import CLOUD


def solve(
    scenario: PricingScenario, method: str, deadline: Deadline, previous: PricingPlan | None
) -> PricingPlan:
    problem = build_problem(scenario)
    found = []
    for level in range(max(map(len, problem.menus), default=1)):
        found.append(_in_turn(problem, np.array([m[level % len(m)] for m in problem.menus])))
        if deadline.expired():
            break
    best = max(found, key=lambda s: (s.admitted.sum(), s.profit(problem)))
    services = {s.id: ServicePlan(admitted=True, offers={}, flows=()) for s in scenario.services}
    for k, name in enumerate(problem.services):
        services[name] = _service_plan(problem, best, k)
    nodes = {
        name: NodePlan(active=price == price, price=price if price == price else None)
        for name, price in zip(problem.nodes, best.prices.tolist(), strict=True)
    }
    return PricingPlan(
        mechanism="pricing",
        method=method,
        status="feasible",
        profit=best.profit(problem),
        bound=None,
        nodes=nodes,
        services=services,
    )


def _service_plan(problem: Problem, solution: Solution, k: int) -> ServicePlan:
    if not solution.admitted[k]:
        return ServicePlan(admitted=False, reason="no offer meets its limits", offers={}, flows=())
    amounts = solution.bought[k] if problem.quotas else problem.vcpus
    flow = np.column_stack([solution.flows[k], problem.demand[k] - solution.flows[k].sum(axis=1)])
    targets = [*problem.nodes, CLOUD]
    return ServicePlan(
        admitted=True,
        offers={problem.nodes[j]: amounts[j] for j in np.flatnonzero(solution.offered[k])},
        flows=tuple(
            Flow(site=problem.sites[i], node=targets[j], vcpus=flow[i, j])
            for i, j in np.argwhere(flow > 1e-12)
        ),
    )


def _in_turn(problem: Problem, prices: Floats) -> Solution:
    left, storage = problem.vcpus.copy(), problem.storage_gb.copy()
    flows = np.zeros(problem.eligible.shape)
    admitted = np.zeros(len(flows), dtype=bool)
    for k in np.lexsort((problem.delay_penalty, -problem.priority)):
        caps = np.where(storage >= problem.size_gb[k], left if problem.quotas else problem.vcpus, 0)
        flow = _respond(problem, k, prices, caps)
        if flow is None or (flow.sum(axis=0) > left + 1e-9).any():
            flow = _respond(problem, k, prices, 0 * caps)
        if flow is not None:
            admitted[k], flows[k] = True, flow
            left = np.maximum(0, left - flow.sum(axis=0))
            storage -= problem.size_gb[k] * flow.any(axis=0)
    offered = np.asarray(flows.any(axis=1))
    return Solution(np.where(offered.any(axis=0), prices, np.nan), admitted, offered, list(flows))


def _respond(problem: Problem, k: int, prices: Floats, caps: Floats) -> Floats | None:
    sites, nodes = np.nonzero(problem.eligible[k] & (caps > 1e-9))
    demand, premium = problem.demand[k], prices[nodes] - problem.cloud_price
    faster = problem.cloud_delay_ms[sites] - problem.delay_ms[sites, nodes]
    lp = Program()
    x = lp.variables(len(sites), gain=problem.delay_penalty[k] * faster - premium)
    lp.add(lp.rows(len(demand), upper=demand)[sites], x)
    lp.add(lp.rows(len(caps), upper=caps)[nodes], x)
    lp.add(lp.rows(1, upper=problem.budget[k] - problem.cloud_price * demand.sum()), x, premium)
    excess = (problem.cloud_delay_ms - problem.max_delay_ms[k]) * demand
    lp.add(lp.rows(len(demand), lower=excess)[sites], x, faster)
    result = lp.solve()
    if not result.solved:
        return None
    flow = np.zeros(problem.delay_ms.shape)
    flow[sites, nodes] = np.where(result.values > 1e-10, result.values, 0)
    return flow
