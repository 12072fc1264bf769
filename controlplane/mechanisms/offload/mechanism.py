"""The offload mechanism. Numeric libraries load inside the methods that need them."""

import importlib
from collections.abc import Mapping
from typing import Any

from controlplane.mechanisms.contents import Contents
from controlplane.mechanisms.interface import Deadline, Mechanism, Table
from controlplane.mechanisms.offload import report
from controlplane.mechanisms.offload.generate import generate
from controlplane.mechanisms.offload.generate_flags import OffloadSettings
from controlplane.mechanisms.offload.plan import METHODS, OffloadPlan
from controlplane.mechanisms.offload.scenario import (
    Application,
    OffloadNode,
    OffloadPolicy,
    OffloadScenario,
    User,
)
from controlplane.mechanisms.offload.verify import verify
from controlplane.mechanisms.outcome import Outcome
from controlplane.mechanisms.usage import Usage
from edgemarket.internal.schema import MAX_AMOUNT, InputError, parse

_MADE_UP_NODES = 8


class Offload(Mechanism[OffloadScenario, OffloadPlan]):
    name = "offload"
    methods = METHODS
    live_methods = METHODS
    scenario_type = OffloadScenario
    plan_type = OffloadPlan
    node_type = OffloadNode
    buyer_type = Application
    buyer_field = "applications"
    part_types = {"users": User}
    generator_type = OffloadSettings

    def load_solvers(self) -> None:
        importlib.import_module(f"{__package__}.solve")

    def solve(
        self,
        scenario: OffloadScenario,
        method: str,
        deadline: Deadline,
        previous: OffloadPlan | None,
    ) -> OffloadPlan:
        from controlplane.mechanisms.offload.solve import solve

        return solve(scenario, method, deadline, previous)

    def verify(self, scenario: OffloadScenario, plan: OffloadPlan) -> list[str]:
        return verify(scenario, plan)

    def outcome(self, scenario: OffloadScenario, plan: OffloadPlan) -> Outcome:
        return report.outcome(scenario, plan)

    def tables(self, scenario: OffloadScenario, plan: OffloadPlan) -> list[Table]:
        return report.tables(scenario, plan)

    def usage(
        self, scenario: OffloadScenario, plan: OffloadPlan, outcome: Outcome
    ) -> dict[str, Usage]:
        return {
            app.id: report.usage(app, plan.applications[app.id], outcome.services[app.id])
            for app in scenario.applications
        }

    def listed_prices(self, plan: Mapping[str, Any]) -> dict[str, list[float]]:
        return {report.FEE: [plan["fee"]]}

    def generate(self, settings: OffloadSettings) -> OffloadScenario:
        return generate(settings)

    def explain_node(
        self, scenario: OffloadScenario, plan: OffloadPlan, node_id: str, deadline: Deadline
    ) -> list[Table]:
        from controlplane.mechanisms.offload.explain import explain_node

        return explain_node(scenario, plan, node_id, deadline)

    def explain_service(
        self, scenario: OffloadScenario, plan: OffloadPlan, service_id: str
    ) -> list[Table]:
        from controlplane.mechanisms.offload.explain import explain_service

        return explain_service(scenario, plan, service_id)

    def frame(self, document: Mapping[str, Any]) -> OffloadScenario:
        empty = {**document, "nodes": [], "applications": [], "users": []}
        if isinstance(policy := document.get("offload"), Mapping):
            empty["offload"] = {"edge_servers": 0, **policy}
        frame = parse(OffloadScenario, empty)
        if frame.edge_servers:
            message = "comes from the live nodes in a running pool; leave it out"
            raise InputError.of("offload.edge_servers", message)
        return frame

    def assemble(self, frame: OffloadScenario, contents: Contents) -> OffloadScenario:
        nodes = tuple(node for node in contents.nodes if isinstance(node, OffloadNode))
        servers = frame.offload.servers_on_all(nodes)
        return frame.model_copy(
            update={
                "offload": frame.offload.model_copy(update={"edge_servers": servers}),
                "nodes": nodes,
                "applications": tuple(contents.buyers),
                "users": tuple(contents.parts.get("users", ())),
            }
        )

    def take_apart(self, scenario: OffloadScenario) -> tuple[OffloadScenario, Contents]:
        nodes = scenario.nodes or _made_up_nodes(scenario.offload, scenario.edge_servers)
        contents = Contents(nodes, scenario.applications, {"users": scenario.users})
        return self.assemble(scenario, Contents((), ())), contents


def _made_up_nodes(policy: OffloadPolicy, servers: int) -> tuple[OffloadNode, ...]:
    """A few nodes that share `servers` evenly."""
    count = min(servers, _MADE_UP_NODES)
    shares = ((servers + index) // count for index in reversed(range(count)))
    return tuple(
        OffloadNode(id=f"edge-{number}", vcpus=min(share * policy.vcpus_per_server, MAX_AMOUNT))
        for number, share in enumerate(shares, start=1)
    )
