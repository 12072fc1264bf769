"""The market mechanism. Numeric libraries load inside the methods that need them."""

import importlib

from controlplane.mechanisms.contents import Contents
from controlplane.mechanisms.interface import Deadline, Mechanism, Rounds, Table
from controlplane.mechanisms.market.generate import generate
from controlplane.mechanisms.market.generate_flags import MarketSettings
from controlplane.mechanisms.market.plan import KINDS, LIVE_METHODS, MarketPlan
from controlplane.mechanisms.market.scenario import MarketNode, MarketScenario, MarketService
from controlplane.mechanisms.outcome import Allocation, NodeOutcome, Outcome, ServiceOutcome


class Market(Mechanism[MarketScenario, MarketPlan]):
    name = "market"
    methods = tuple(KINDS)
    live_methods = LIVE_METHODS
    scenario_type = MarketScenario
    plan_type = MarketPlan
    node_type = MarketNode
    buyer_type = MarketService
    generator_type = MarketSettings

    def load_solvers(self) -> None:
        for module in ("exact.convex", "solve", "verify"):
            importlib.import_module(f"{__package__}.{module}")

    def solve(
        self, scenario: MarketScenario, method: str, deadline: Deadline, previous: MarketPlan | None
    ) -> MarketPlan:
        from controlplane.mechanisms.market.solve import solve

        return solve(scenario, method, deadline, previous)

    def verify(self, scenario: MarketScenario, plan: MarketPlan) -> list[str]:
        from controlplane.mechanisms.market.verify import verify

        return verify(scenario, plan)

    def assemble(self, frame: MarketScenario, contents: Contents) -> MarketScenario:
        return super().assemble(frame, contents).avoiding_unsited()

    def rounds(
        self, scenario: MarketScenario, last: MarketScenario | None, previous: MarketPlan | None
    ) -> Rounds:
        from controlplane.mechanisms.market.private.epochs import EpochRounds

        return EpochRounds(scenario, last, previous)

    def outcome(self, scenario: MarketScenario, plan: MarketPlan) -> Outcome:
        nodes = {
            node.id: NodeOutcome(
                active=True,
                vcpus=node.vcpus,
                spot_price=plan.nodes[node.id].spot_price,
                cost_per_vcpu=node.reserve_price,
            )
            for node in scenario.nodes
        }
        services = {
            name: ServiceOutcome(
                admitted=True,
                allocations={
                    node: Allocation(spot_vcpus=vcpus)
                    for node, vcpus in bundle.spot.items()
                    if vcpus > 0
                },
            )
            for name, bundle in plan.services.items()
        }
        return Outcome(nodes, services)

    def tables(self, scenario: MarketScenario, plan: MarketPlan) -> list[Table]:
        from controlplane.mechanisms.market.report import tables

        return tables(scenario, plan, self.outcome(scenario, plan))

    def measures(
        self, scenario: MarketScenario, plan: MarketPlan, outcome: Outcome
    ) -> dict[str, float | None]:
        from controlplane.mechanisms.market.report import figures

        return figures(scenario, plan)

    def generate(self, settings: MarketSettings) -> MarketScenario:
        return generate(settings)

    def explain_node(
        self, scenario: MarketScenario, plan: MarketPlan, node_id: str, deadline: Deadline
    ) -> list[Table]:
        """Why the node has its price."""
        from controlplane.mechanisms.market.explain import explain_node

        return explain_node(scenario, plan, node_id, deadline)

    def explain_service(
        self, scenario: MarketScenario, plan: MarketPlan, service_id: str
    ) -> list[Table]:
        """Why the service holds what it holds."""
        from controlplane.mechanisms.market.explain import explain_service

        return explain_service(scenario, plan, service_id)
