"""The operator's problem with all requests as one flow, which is small and bounds every plan.

It relaxes two rules: followers have no say, and a request may reach a node by several paths.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.linear import Result
from controlplane.mechanisms.network.problem import Design, Offer, Problem, Route
from controlplane.mechanisms.network.programs.queues import Answer, Goal, Queues

_MOST_FLOW_VARIABLES = 20_000  # Beyond this, all requests share one flow: quicker, but looser.
_TRACE = 1e-6
"""A flow below this, in the program's unit, is lost in the solver's tolerance."""


@dataclass(frozen=True)
class _Commodity:
    requests: list[int]
    admitted: Indices
    queues: Indices
    flows: Indices


def solve_flows(
    problem: Problem,
    requests: Sequence[int],
    goal: Goal,
    deadline: Deadline,
    gap: float = 1e-7,
    node_limit: int | None = None,
    *,
    integer: bool = True,
    spare_cost: float = 0.0,
) -> Answer:
    """Without `integer` the answer has only a bound, and with `spare_cost` its bound is void."""
    if deadline.expired():
        return Answer(None, np.inf, False)
    open_queues = np.flatnonzero(problem.capacity(problem.top_level))
    demand = float(problem.rate[list(requests)].sum())
    model = Queues(problem, open_queues, demand, goal, integer=integer)
    admitted = model.admissions(requests)
    model.earn(admitted, problem.policy.max_price * problem.rate[list(requests)])
    variable = dict(zip(requests, admitted.tolist(), strict=True))
    commodities = []
    for avoided, members in _classes(problem, requests).items():
        queues = np.setdiff1d(open_queues, list(avoided))
        chosen = np.array([variable[request] for request in members], dtype=np.intp)
        commodities.append(_conserve(model, members, chosen, queues))
    if spare_cost:
        _charge_spare(model, requests, spare_cost)
    result = model.solve(deadline, gap, node_limit)
    if not (result.solved and integer):
        return model.answer(result, None)
    offers = [offer for commodity in commodities for offer in _paths(model, commodity, result)]
    return model.answer(result, Design(model.levels(result), tuple(sorted(offers))))


def _classes(problem: Problem, requests: Sequence[int]) -> dict[frozenset[int], list[int]]:
    """Requests by the nodes that they avoid. Too many classes merge, which relaxes the problem."""
    classes: dict[frozenset[int], list[int]] = {}
    for request in requests:
        classes.setdefault(problem.avoided[request], []).append(request)
    if len(classes) > 1 and len(classes) * problem.queue_count > _MOST_FLOW_VARIABLES:
        return {frozenset.intersection(*classes): list(requests)}
    return classes


def _conserve(model: Queues, requests: list[int], admitted: Indices, queues: Indices) -> _Commodity:
    """At each site: admitted rates + flow in = flow out + flow served by its nodes."""
    problem, program = model.problem, model.program
    flows = program.variables(len(queues))
    model.earn(flows, -problem.link_cost[queues] * model.unit)
    program.add(model.rows[queues], flows, -1.0)
    sites = program.rows(len(problem.nodes_at), 0.0, 0.0)
    rates = problem.rate[requests] / model.unit
    program.add(sites[np.array(problem.ingress)[requests]], admitted, rates * (rates > _TRACE))
    program.add(sites[np.array(problem.tail)[queues]], flows, -1.0)
    arcs = queues >= problem.node_count
    program.add(sites[np.array(problem.head)[queues[arcs]]], flows[arcs])
    return _Commodity(requests, admitted, queues, flows)


def _charge_spare(model: Queues, requests: Sequence[int], cost: float) -> None:
    """Spare capacity costs that much a Gbps, except where a node serves just its own site.

    Followers even out the spare capacity of their nodes, so any on a distant node draws traffic
    over links. A binary `alone` earns the refund: alone ≤ the level that just holds the site's
    rate, and alone → load ≤ that rate.
    """
    problem, program, nodes = model.problem, model.program, model.nodes
    usable = problem.policy.max_utilization * problem.menu
    model.earn(model.chosen, -cost * usable * problem.allowed[nodes])
    model.earn(model.load[nodes], cost * model.unit)
    entering = np.bincount(
        np.array(problem.ingress)[list(requests)],
        problem.rate[list(requests)],
        len(problem.nodes_at),
    )[np.array(problem.node_site)[nodes]]
    most = problem.policy.max_utilization * problem.top_level[nodes]
    able = np.flatnonzero((entering > 0) & (entering <= most))
    rate, level = entering[able], np.searchsorted(usable, entering[able])
    alone = program.binaries(len(able))
    model.earn(alone, cost * (usable[level] - rate))
    rows = program.rows(len(able), upper=0)
    program.add(rows, alone)
    program.add(rows, model.chosen[able, level], -1.0)
    rows = program.rows(len(able), upper=0)
    program.add(rows, model.load[nodes[able]])
    program.add(
        rows[:, None], model.chosen[able], -usable * problem.allowed[nodes[able]] / model.unit
    )
    program.add(rows, alone, (usable[level] - rate) / model.unit)


def _paths(model: Queues, commodity: _Commodity, result: Result) -> list[Offer]:
    """The flow taken apart into routes. Each request is first served at its own site."""
    problem, levels = model.problem, model.levels(result)
    left = np.zeros(problem.queue_count)
    left[commodity.queues] = result.values[commodity.flows] * model.unit
    left[: problem.node_count][levels == 0] = 0.0
    trace = _TRACE * model.unit
    admitted = np.array(commodity.requests)[result.values[commodity.admitted] > 0.5].tolist()
    missing = {request: float(problem.rate[request]) for request in admitted}
    offers = []
    for local in (True, False):
        for request in sorted(missing, key=missing.__getitem__):
            while missing[request] > trace:
                route = _follow(problem, request, left, trace)
                if route is None or (local and route.arcs):
                    break
                flow = min(missing[request], float(left[list(route.queues)].min()))
                left[list(route.queues)] -= flow
                missing[request] -= flow
                offers.append(problem.offer(route, flow / float(problem.rate[request])))
    return offers


def _follow(problem: Problem, request: int, left: Floats, trace: float) -> Route | None:
    """The fewest hops along the flow that is left, to a node that takes some of it."""
    start = problem.ingress[request]
    frontier: deque[tuple[int, tuple[int, ...]]] = deque([(start, ())])
    seen = {start}
    while frontier:
        site, arcs = frontier.popleft()
        for node in problem.nodes_at[site]:
            if left[node] > trace and node not in problem.avoided[request]:
                return Route(request, node, arcs)
        for arc in problem.arcs_from[site]:
            if left[arc] > trace and problem.head[arc] not in seen:
                seen.add(problem.head[arc])
                frontier.append((problem.head[arc], (*arcs, arc)))
    return None
