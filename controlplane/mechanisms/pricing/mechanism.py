"""The pricing mechanism as the controller sees it. Numeric code is imported on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, get_args

from controlplane.mechanisms.interface import Deadline, Mechanism, Table
from controlplane.mechanisms.outcome import Outcome
from controlplane.mechanisms.pricing import report
from controlplane.mechanisms.pricing.generate_flags import PricingSettings
from controlplane.mechanisms.pricing.plan import METHODS, PricingPlan
from controlplane.mechanisms.pricing.scenario import (
    PricingNode,
    PricingScenario,
    PricingService,
    Scheme,
)
from controlplane.mechanisms.usage import Usage

if TYPE_CHECKING:
    from controlplane.scenario.importing.target import Target


class Pricing(Mechanism[PricingScenario, PricingPlan]):
    name = "pricing"
    methods = METHODS
    live_methods = METHODS
    scenario_type = PricingScenario
    plan_type = PricingPlan
    node_type = PricingNode
    buyer_type = PricingService
    generator_type = PricingSettings
    importable = True

    def load_solvers(self) -> None:
        from controlplane.mechanisms.pricing import solve, warm_up  # noqa: F401

        warm_up.warm_up()

    def solve(
        self,
        scenario: PricingScenario,
        method: str,
        deadline: Deadline,
        previous: PricingPlan | None,
    ) -> PricingPlan:
        from controlplane.mechanisms.pricing.solve import solve

        return solve(scenario, method, deadline, previous)

    def verify(self, scenario: PricingScenario, plan: PricingPlan) -> list[str]:
        from controlplane.mechanisms.pricing.verify import verify

        return verify(scenario, plan)

    def outcome(self, scenario: PricingScenario, plan: PricingPlan) -> Outcome:
        return report.outcome(scenario, plan)

    def tables(self, scenario: PricingScenario, plan: PricingPlan) -> list[Table]:
        return report.tables(scenario, plan)

    def usage(
        self, scenario: PricingScenario, plan: PricingPlan, outcome: Outcome
    ) -> dict[str, Usage]:
        return report.usage(scenario, outcome)

    def baselines(self, scenario: PricingScenario) -> tuple[str, Sequence[str]]:
        return "pricing.scheme", list(dict.fromkeys([scenario.pricing.scheme, *get_args(Scheme)]))

    def import_target(self) -> "Target":
        from controlplane.mechanisms.pricing.importing import PricingTarget

        return PricingTarget()

    def generate(self, settings: PricingSettings) -> PricingScenario:
        from controlplane.mechanisms.pricing.generate import generate

        return generate(settings)

    def explain_node(
        self, scenario: PricingScenario, plan: PricingPlan, node_id: str, deadline: Deadline
    ) -> list[Table]:
        """Why the node is off or has its price. Raises InputError for an unknown node."""
        from controlplane.mechanisms.pricing.explain import explain_node

        return explain_node(scenario, plan, node_id, deadline)

    def explain_service(
        self, scenario: PricingScenario, plan: PricingPlan, service_id: str
    ) -> list[Table]:
        """Why the service is where it is, or refused. Raises InputError for an unknown service."""
        from controlplane.mechanisms.pricing.explain import explain_service

        return explain_service(scenario, plan, service_id)
