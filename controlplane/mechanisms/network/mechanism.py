"""The network mechanism as the controller sees it. Numeric code is imported on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from controlplane.mechanisms.contents import Contents
from controlplane.mechanisms.interface import Deadline, Mechanism, Table
from controlplane.mechanisms.network import report
from controlplane.mechanisms.network.generate_flags import NetworkSettings
from controlplane.mechanisms.network.plan import LEADER_OPTIMAL, NetworkPlan
from controlplane.mechanisms.network.scenario import (
    LinkChange,
    NetworkNode,
    NetworkScenario,
    Request,
)
from controlplane.mechanisms.outcome import Outcome
from controlplane.mechanisms.usage import Usage

if TYPE_CHECKING:
    from controlplane.scenario.importing.target import Target


class Network(Mechanism[NetworkScenario, NetworkPlan]):
    name = "network"
    methods = ("auto", "alternating", LEADER_OPTIMAL)
    live_methods = ("auto", "alternating")
    scenario_type = NetworkScenario
    plan_type = NetworkPlan
    node_type = NetworkNode
    buyer_type = Request
    buyer_field = "requests"
    part_types = {"links": LinkChange}
    generator_type = NetworkSettings
    importable = True

    def load_solvers(self) -> None:
        from controlplane.mechanisms.network import solve, verify  # noqa: F401

    def solve(
        self,
        scenario: NetworkScenario,
        method: str,
        deadline: Deadline,
        previous: NetworkPlan | None,
    ) -> NetworkPlan:
        from controlplane.mechanisms.network.solve import solve

        return solve(scenario, method, deadline, previous)

    def verify(self, scenario: NetworkScenario, plan: NetworkPlan) -> list[str]:
        from controlplane.mechanisms.network.verify import verify

        return verify(scenario, plan)

    def outcome(self, scenario: NetworkScenario, plan: NetworkPlan) -> Outcome:
        return report.outcome(scenario, plan)

    def tables(self, scenario: NetworkScenario, plan: NetworkPlan) -> list[Table]:
        return report.tables(scenario, plan)

    def usage(
        self, scenario: NetworkScenario, plan: NetworkPlan, outcome: Outcome
    ) -> dict[str, Usage]:
        return {
            r.id: report.usage(r, plan.requests[r.id], outcome.services[r.id])
            for r in scenario.requests
        }

    def listed_prices(self, plan: Mapping[str, Any]) -> dict[str, list[float]]:
        routes = (route for each in plan["requests"].values() for route in each.get("routes", ()))
        return {"Route": [route["price"] for route in routes if route["share"]]}

    def import_target(self) -> "Target":
        from controlplane.mechanisms.network.importing import NetworkTarget

        return NetworkTarget()

    def generate(self, settings: NetworkSettings) -> NetworkScenario:
        from controlplane.mechanisms.network.generate import generate

        return generate(settings)

    def explain_node(
        self, scenario: NetworkScenario, plan: NetworkPlan, node_id: str, deadline: Deadline
    ) -> list[Table]:
        """Why the node is off, or has this level and these prices."""
        from controlplane.mechanisms.network.explain import explain_node

        return explain_node(scenario, plan, node_id, deadline)

    def explain_service(
        self, scenario: NetworkScenario, plan: NetworkPlan, service_id: str
    ) -> list[Table]:
        """Why the request is routed as it is, or refused."""
        from controlplane.mechanisms.network.explain import explain_request

        return explain_request(scenario, plan, service_id)

    def assemble(self, frame: NetworkScenario, contents: Contents) -> NetworkScenario:
        scenario = super().assemble(frame, contents)
        changes = [part for part in contents.parts.get("links", ()) if isinstance(part, LinkChange)]
        return scenario.with_changes(changes) if changes else scenario
