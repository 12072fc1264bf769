"""The pricing mechanism as the controller sees it. Numeric code is imported on first use."""

from collections.abc import Sequence
from typing import get_args

from controlplane.mechanisms.folder import FolderMechanism
from controlplane.mechanisms.pricing import report
from controlplane.mechanisms.pricing.generate_flags import PricingSettings
from controlplane.mechanisms.pricing.plan import METHODS, PricingPlan
from controlplane.mechanisms.pricing.scenario import (
    PricingNode,
    PricingScenario,
    PricingService,
    Scheme,
)


class Pricing(FolderMechanism[PricingScenario, PricingPlan]):
    name = "pricing"
    methods = METHODS
    live_methods = METHODS
    scenario_type = PricingScenario
    plan_type = PricingPlan
    node_type = PricingNode
    buyer_type = PricingService
    generator_type = PricingSettings
    importable = True

    outcome = staticmethod(report.outcome)
    tables = staticmethod(report.tables)
    measures = staticmethod(report.measures)
    usage = staticmethod(report.usage)

    def load_solvers(self) -> None:
        from controlplane.mechanisms.pricing import solve, warm_up  # noqa: F401

        warm_up.warm_up()

    def baselines(self, scenario: PricingScenario) -> tuple[str, Sequence[str]]:
        return "pricing.scheme", list(dict.fromkeys([scenario.pricing.scheme, *get_args(Scheme)]))
