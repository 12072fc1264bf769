"""Why a plan treats a node or a request as it does, shown by what else could have been done."""

from itertools import islice

from controlplane.mechanisms.interface import Deadline, Table
from controlplane.mechanisms.network.followers.settling import Settler, Split
from controlplane.mechanisms.network.model import paths
from controlplane.mechanisms.network.model.traffic import Stream, Traffic, describe
from controlplane.mechanisms.network.plan import NetworkPlan
from controlplane.mechanisms.network.problem import Design, Problem, Route
from controlplane.mechanisms.network.scenario import NetworkScenario
from controlplane.mechanisms.network.search.carry_over import carried_over
from controlplane.mechanisms.network.search.greedy import screen
from controlplane.mechanisms.network.search.local import Ranking, Scope, Search
from edgemarket.internal.schema import position_of

Row = tuple[str | float | None, ...]

_NEARBY = 5
_FULL = 1e-7
"""A queue this close to the limit of utilization is full."""
_PRICE_STEPS = (-0.2, -0.05, 0.0, 0.05, 0.2)
"""As shares of the policy's price range."""
_OUT_OF_TIME = "not tried within the time limit"


def explain_node(
    scenario: NetworkScenario, plan: NetworkPlan, node_id: str, deadline: Deadline
) -> list[Table]:
    node = position_of("node", node_id, (node.id for node in scenario.nodes))
    traffic = Traffic(scenario, plan)
    found = [Table(f"Node {node_id}", ("why",), [(_node_summary(traffic, plan, node),)])]
    if traffic.load[node_id] > 0 and plan.equilibrium:
        found.append(_price_table(scenario, plan, node, deadline))
    if Problem(scenario).top_level[node]:
        found.insert(1, _level_table(scenario, plan, node, deadline))
    return found


def _node_summary(traffic: Traffic, plan: NetworkPlan, index: int) -> str:
    scenario = traffic.scenario
    node, policy = scenario.nodes[index], scenario.network
    levels, level = scenario.levels(node), traffic.capacity[node.id]
    if level:
        users = ", ".join(stream.request.id for stream in traffic.users[node.id]) or "no request"
        cost = scenario.compute_cost(node) * level
        return (
            f"on at {level:g} Gbps for {cost:g}: serves {traffic.load[node.id]:.4g} Gbps of {users}"
        )
    if not levels:
        return f"off: its max_gbps of {node.max_gbps:g} is below every level"
    left = policy.budget_gbps - sum(planned.capacity_gbps for planned in plan.nodes.values())
    if left < levels[0]:
        return f"off: {left:g} Gbps of the budget is left, and its least level is {levels[0]:g}"
    if not _nearby_routes(Problem(scenario), index):
        return "off: no request with traffic can reach it and may use it"
    return "off: the plan serves its requests without it"


def _nearby_routes(problem: Problem, node: int) -> list[Route]:
    """To the node, from the requests nearest to it. Links are the same in both directions."""
    length = paths.lengths(problem).tolist()
    hopeful, _ = screen(problem)
    sites = paths.outward(problem, problem.node_site[node], length)
    nearest = (
        request
        for site, _ in sites
        for request in hopeful
        if problem.ingress[request] == site and node not in problem.avoided[request]
    )
    return [paths.detours(problem, Route(r, node, ()), length)[0] for r in islice(nearest, _NEARBY)]


def _level_table(
    scenario: NetworkScenario, plan: NetworkPlan, node: int, deadline: Deadline
) -> Table:
    problem = Problem(scenario)
    planned = carried_over(problem, plan, screen(problem)[0])
    rows: list[Row] = []
    for level in (0.0, *problem.menu[problem.allowed[node]].tolist()):
        current = level == planned.levels[node]
        design = planned if current else _at_level(scenario, plan, node, level, deadline)
        if design is None:
            rows.append((level, None, None, None, _OUT_OF_TIME))
            continue
        load = float(problem.load(design.offers)[node])
        design.levels[node] = level
        notes = {
            "planned": current,
            f"serves {planned.count - design.count} fewer": design.count < planned.count,
            f"serves {design.count - planned.count} more": design.count > planned.count,
            "over the budget": not problem.affords(design.levels),
        }
        note = ", ".join(text for text, holds in notes.items() if holds)
        rows.append((level, load, problem.profit(design), problem.objective(design), note))
    columns = ("level Gbps", "load Gbps", "pool profit", "objective", "note")
    return Table("At each level, with nearby requests planned again", columns, rows)


def _at_level(
    scenario: NetworkScenario, plan: NetworkPlan, node: int, level: float, deadline: Deadline
) -> Design | None:
    """The best design found with the node held at that level, which is taken as paid for."""
    problem = Problem(scenario)
    requests, _ = screen(problem)
    planned = carried_over(problem, plan, requests)
    nearby = _nearby_routes(problem, node)
    problem.allowed[node] = problem.menu == level
    problem.top_level[node], problem.compute_cost[node] = level, 0.0
    settler = Settler(problem, Split.STEERED if plan.equilibrium else Split.OPERATOR, deadline)
    search = Search(settler, Ranking(problem), requests)
    users = {offer.route.request for offer in planned.offers if offer.route.node == node}
    still_possible = tuple(offer for offer in planned.offers if level or offer.route.node != node)
    start = settler.settle(planned.without(users))
    design = search.mend(start, Design(planned.levels, still_possible), deadline)
    for request in dict.fromkeys([*sorted(users), *(route.request for route in nearby)]):
        hints = [route for route in nearby if route.request == request and level]
        for scope in (Scope(1, 4), Scope(1, 4, plan.equilibrium)):
            proposal = search.replan(design, request, scope, deadline, hints)
            design = max(design, proposal, key=search.ranking)
    return None if deadline.expired() else design


def _price_table(
    scenario: NetworkScenario, plan: NetworkPlan, node: int, deadline: Deadline
) -> Table:
    problem, policy = Problem(scenario), scenario.network
    planned = carried_over(problem, plan, screen(problem)[0])
    settler = Settler(problem, Split.FOLLOWERS, deadline)
    rows: dict[object, Row] = {}
    for step in sorted(_PRICE_STEPS, key=abs):
        change = step * (policy.max_price - policy.min_price)
        offers = tuple(
            offer._replace(price=min(max(offer.price + change, policy.min_price), policy.max_price))
            if offer.route.node == node
            else offer
            for offer in planned.offers
        )
        design = settler.settle(planned.offering(offers)) if step else planned
        prices = [offer.price for offer in offers if offer.route.node == node]
        mean = sum(prices) / len(prices)
        row: Row = (mean, None, None, _OUT_OF_TIME)
        if design.count == planned.count:
            load = float(problem.load(design.offers)[node])
            row = (mean, load, problem.profit(design), "" if step else "planned")
        rows.setdefault(mean, row)
    columns = ("mean price", "load Gbps", "pool profit", "note")
    return Table("At other prices, on the same routes", columns, sorted(rows.values()))


def explain_service(scenario: NetworkScenario, plan: NetworkPlan, request_id: str) -> list[Table]:
    request = position_of("request", request_id, (request.id for request in scenario.requests))
    traffic = Traffic(scenario, plan)
    summary = _request_summary(traffic, plan, request_id)
    columns = ("node", "path", "share %", "price", "delay cost", "next Gbps costs", "held back by")
    found = [
        Table(f"Request {request_id}", ("why",), [(summary,)]),
        Table("Its routes", columns, [_route_row(traffic, s) for s in traffic.streams[request_id]]),
        _other_nodes(traffic, request),
    ]
    return [table for table in found if table.rows]


def _request_summary(traffic: Traffic, plan: NetworkPlan, name: str) -> str:
    planned = plan.requests[name]
    if not planned.admitted:
        return f"refused: {planned.reason}"
    if not any(stream.rate_gbps for stream in traffic.streams[name]):
        return "admitted: it has no traffic, so no node is switched on for it"
    if len(planned.routes) == 1:
        return "admitted: it is offered one route, which carries all of its traffic"
    if not plan.equilibrium:
        return "admitted: the operator set its split, which is not an equilibrium"
    return "admitted: it splits so that one more Gbps costs the same on each route that has room"


def _route_row(traffic: Traffic, stream: Stream) -> Row:
    route, limit = stream.route, traffic.scenario.network.max_utilization
    congestion = sum(traffic.weight(queue) * traffic.delay(queue) ** 2 for queue in stream.queues)
    full = [
        describe(queue) for queue in stream.queues if traffic.utilization(queue) > limit - _FULL
    ]
    return (
        route.node,
        " → ".join(route.path),
        round(100 * route.share, 1),
        route.price,
        congestion,
        route.price + congestion,
        ", ".join(f"{queue} is full" for queue in full),
    )


def _other_nodes(traffic: Traffic, request: int) -> Table:
    problem = Problem(traffic.scenario)
    asked, policy = traffic.scenario.requests[request], problem.policy
    offered = {stream.route.node for stream in traffic.streams[asked.id]}
    sites = paths.outward(problem, problem.ingress[request], paths.lengths(problem).tolist())
    routes = (Route(request, node, arcs) for site, arcs in sites for node in problem.nodes_at[site])
    others = (r for r in routes if traffic.scenario.nodes[r.node].id not in offered)
    rows: list[Row] = []
    for route in islice(others, _NEARBY):
        node = traffic.scenario.nodes[route.node]
        room = max(0.0, policy.max_utilization * traffic.capacity[node.id] - traffic.load[node.id])
        if node.id in asked.avoid_nodes:
            state = "the request avoids it"
        elif traffic.utilization(node.id) > policy.max_utilization - _FULL:
            state = "on, and full"
        elif traffic.capacity[node.id]:
            state = f"on, with room for {room:.4g} Gbps"
        elif levels := traffic.scenario.levels(node):
            state = (
                f"off; switching it on costs {traffic.scenario.compute_cost(node) * levels[0]:g}"
            )
        else:
            state = "off; it can run no level"
        rows.append((node.id, " → ".join(problem.path(route)), problem.route_cost(route), state))
    columns = ("node", "path", "link cost per Gbps", "state")
    return Table("The nearest nodes that it is not offered", columns, rows)
