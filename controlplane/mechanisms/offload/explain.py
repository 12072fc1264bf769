"""Why a plan is as it is: what a node's servers are worth, and why users are where they are."""

from collections import Counter, defaultdict

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline, Table
from controlplane.mechanisms.offload.model import choice
from controlplane.mechanisms.offload.model.placement import Edge
from controlplane.mechanisms.offload.plan import MODES, Mode, OffloadPlan
from controlplane.mechanisms.offload.problem import Demand
from controlplane.mechanisms.offload.report import WHOLE_EDGE, by_node, edge_nodes
from controlplane.mechanisms.offload.scenario import Application, OffloadScenario, User
from controlplane.mechanisms.offload.solve import optimum
from edgemarket.internal.schema import position_of

_NEIGHBOURING_FEES = 2


def explain_node(
    scenario: OffloadScenario, plan: OffloadPlan, node_id: str, deadline: Deadline
) -> list[Table]:
    position_of("node", node_id, edge_nodes(scenario) or [WHOLE_EDGE])
    policy = scenario.offload
    running = [
        (name, count, count * policy.vcpus_per_server, count * policy.edge_server_cost)
        for name, servers in plan.applications.items()
        if (count := by_node(servers).get(node_id))
    ]
    demand, edge = Demand(scenario), Edge(scenario)
    fees = demand.candidate_fees()
    size = _size(scenario, node_id)
    cases: list[tuple[str, Edge, Floats]] = [
        ("one more edge server", Edge(_resized(scenario, node_id, size + 1)), fees)
    ]
    if size:
        cases.append(("one fewer edge server", Edge(_resized(scenario, node_id, size - 1)), fees))
    higher = fees[fees > plan.fee][-_NEIGHBOURING_FEES:]
    lower = fees[fees < plan.fee][:_NEIGHBOURING_FEES]
    cases += [("a higher fee", edge, np.array([fee])) for fee in higher]
    cases += [("a lower fee", edge, np.array([fee])) for fee in lower]

    offloading = sum(mode in ("edge", "cloud") for mode in plan.users.values())
    rows: list[tuple[str | float, ...]] = [
        ("as planned", plan.fee, offloading, plan.profit, 0.0, plan.status)
    ]
    for index, (name, servers, allowed) in enumerate(cases):
        result = optimum(demand, servers, allowed, None, deadline.share(1 / (len(cases) - index)))
        best, status = result.assignment, result.status
        users = sum(len(split.edge) + len(split.cloud) for split in best.splits)
        rows.append((name, best.fee, users, best.profit, best.profit - plan.profit, status))
    return [
        Table(
            f"Node {node_id} runs {sum(row[1] for row in running)} of its {size} edge servers",
            ("application", "servers", "vCPUs", "cost per hour"),
            running,
        ),
        *_limits(scenario, node_id),
        Table(
            "Profit over the horizon, if planned again",
            ("with", "fee", "users offloading", "profit", "change", "status"),
            rows,
        ),
    ]


def explain_service(scenario: OffloadScenario, plan: OffloadPlan, service_id: str) -> list[Table]:
    apps = {app.id: app for app in scenario.applications}
    position_of("application", service_id, apps)
    app, servers = apps[service_id], plan.applications[service_id]
    if not servers.admitted:
        return [Table(f"Application {service_id}", ("why",), [(f"refused: {servers.reason}",)])]
    reasons: Counter[tuple[Mode, str]] = Counter()
    slacks_s = defaultdict(list)
    for user in scenario.users:
        if user.application == service_id:
            mode = plan.users[user.id]
            reasons[mode, _reason(user, app, plan.fee, mode)] += 1
            slacks_s[mode].append(choice.slack_s(user, app))
    groups: list[tuple[Mode, int, float, float | None]] = [
        ("edge", servers.edge_servers, app.edge_time_s, servers.edge_response_s),
        ("cloud", servers.cloud_servers, app.cloud_time_s, servers.cloud_response_s),
    ]
    policy = scenario.offload
    costs = {"edge": policy.edge_server_cost, "cloud": policy.cloud_server_cost}
    used = sum(other.edge_servers for other in plan.applications.values())
    avoided = f"; it avoids {', '.join(app.avoid_nodes)}" if app.avoid_nodes else ""
    times = ("service s", "response s", "slack s")
    return [
        Table(
            f"Users of {service_id} pay {app.base_fee:.5g} per hour locally"
            f" and {app.offload_fee(plan.fee):.5g} offloaded",
            ("mode", "users", "why"),
            [
                (mode, count, why)
                for shown in MODES
                for (mode, why), count in reasons.most_common()
                if mode == shown
            ],
        ),
        Table(
            f"Its servers; the pool uses {used} of {scenario.edge_servers} on the edge{avoided}",
            ("side", "users", "servers", "cost per user hour", *times),
            [
                (side, len(group), count, count * costs[side] / len(group), *times_s, min(group))
                for side, count, *times_s in groups
                if (group := slacks_s[side])
            ],
        ),
        *(_shortages(scenario, app) if servers.cloud_servers else ()),
    ]


def _limits(scenario: OffloadScenario, node_id: str) -> list[Table]:
    """How many servers each of a node's resources allows."""
    policy = scenario.offload
    each = {"vCPUs": policy.vcpus_per_server, **policy.server_resources}
    return [
        Table(
            f"It holds no more for lack of {policy.scarcest_on(node)}",
            ("resource", "has", "a server takes", "enough for"),
            [
                (name, {"vCPUs": node.vcpus, **(node.resources or {})}.get(name, 0), each[name], n)
                for name, n in policy.room_on(node).items()
            ],
        )
        for node in scenario.nodes
        if node.id == node_id and policy.server_resources
    ]


def _shortages(scenario: OffloadScenario, app: Application) -> list[Table]:
    policy = scenario.offload
    if not (policy.server_resources and scenario.nodes):
        return []
    short = Counter(policy.scarcest_on(n) for n in scenario.nodes if n.id not in app.avoid_nodes)
    return [Table("What limits its edge servers", ("short of", "nodes"), short.most_common())]


def _reason(user: User, app: Application, fee: float, mode: Mode) -> str:
    value = choice.session_value(user)

    def closed(option: choice.Option) -> str:
        return option.obstacle or ("costs more than its value" if option.cost > value else "")

    local = closed(choice.local_option(user, app))
    offload = closed(choice.offload_option(user, app, fee))
    if mode == "none":
        return f"locally: {local or 'no gain'}; offloaded: {offload or 'no gain'}"
    if mode == "local":
        return f"offloaded: {offload}" if offload else "running locally is cheaper"
    why = f"locally: {local}" if local else "offloading costs no more"
    too_tight = choice.slack_s(user, app) <= app.edge_time_s
    return f"{why}; the edge is too slow for it" if too_tight else why


def _size(scenario: OffloadScenario, node_id: str) -> int:
    sizes = (scenario.offload.servers_on(node) for node in scenario.nodes if node.id == node_id)
    return next(sizes, scenario.edge_servers)


def _resized(scenario: OffloadScenario, node_id: str, servers: int) -> OffloadScenario:
    resized = scenario.offload.node_for(node_id, servers)
    nodes = tuple(resized if node.id == node_id else node for node in scenario.nodes)
    total = scenario.offload.servers_on_all(nodes) if nodes else servers
    policy = scenario.offload.model_copy(update={"edge_servers": total})
    return scenario.model_copy(update={"nodes": nodes, "offload": policy})
