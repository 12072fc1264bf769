"""The operator's optimum by trying every level and path, with nothing from the mechanism."""

from itertools import pairwise, product

import networkx as nx
import numpy as np
from scipy.optimize import linprog, minimize


def best_objective(scenario):
    graph = nx.Graph()
    for link in scenario.links:
        graph.add_edge(link.a, link.b, width=link.bandwidth_gbps)
    pairs = list(product(scenario.requests, scenario.nodes))
    options = [[None, *nx.all_simple_paths(graph, r.site, n.site)] for r, n in pairs]
    best = -np.inf
    for chosen in product(*options):
        routes = [(r, n, path) for (r, n), path in zip(pairs, chosen, strict=True) if path]
        if len({request.id for request, _, _ in routes}) < len(scenario.requests):
            continue
        used = sorted({node.id for _, node, _ in routes})
        for levels in product(scenario.network.levels_gbps, repeat=len(used)):
            if sum(r.rate_gbps for r in scenario.requests) < sum(levels):
                capacity = dict(zip(used, levels, strict=True))
                best = max(best, _best_split(scenario, graph, routes, capacity, best))
    return best


def _best_split(scenario, graph, routes, levels, to_beat):
    policy = scenario.network
    if sum(levels.values()) > policy.budget_gbps:
        return -np.inf
    links = {e: graph.edges[e]["width"] for *_, path in routes for e in pairwise(path)}
    queues = levels | links
    use = np.array([[q == n.id or q in pairwise(p) for _, n, p in routes] for q in queues], float)
    owns = np.array([[r is owner for owner, *_ in routes] for r in scenario.requests], float)
    rates = np.array([request.rate_gbps for request in scenario.requests])
    size = np.array(list(queues.values()))
    limit = policy.max_utilization * size
    hops = policy.link_cost * np.array([len(path) - 1 for *_, path in routes])
    gross = policy.max_price * rates.sum() - policy.compute_cost * sum(levels.values())
    if gross <= to_beat:
        return -np.inf
    linear = linprog(hops, use, limit, owns, rates)
    if not linear.success or gross - linear.fun <= to_beat:
        return -np.inf
    weight = policy.operator_latency_weight
    found = minimize(
        lambda flow: hops @ flow + weight * (1 / (size - use @ flow)).sum(),
        linear.x,
        jac=lambda flow: hops + weight * use.T @ (size - use @ flow) ** -2,
        bounds=[(0, None)] * len(routes),
        constraints=[
            {"type": "eq", "fun": lambda flow: owns @ flow - rates, "jac": lambda _: owns},
            {"type": "ineq", "fun": lambda flow: limit - use @ flow, "jac": lambda _: -use},
        ],
        method="SLSQP",
        tol=1e-12,
    )
    return gross - found.fun
