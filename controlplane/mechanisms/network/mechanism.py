"""The network mechanism as the controller sees it. Numeric code is imported on first use."""

from controlplane.mechanisms.interface import Contents, Deadline, Mechanism, Table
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
