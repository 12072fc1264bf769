"""The market mechanism. Numeric libraries load inside the methods that need them."""

import importlib

from controlplane.mechanisms.contents import Contents
from controlplane.mechanisms.folder import FolderMechanism
from controlplane.mechanisms.interface import Rounds
from controlplane.mechanisms.market import report
from controlplane.mechanisms.market.generate_flags import MarketSettings
from controlplane.mechanisms.market.plan import KINDS, LIVE_METHODS, MarketPlan
from controlplane.mechanisms.market.scenario import MarketNode, MarketScenario, MarketService


class Market(FolderMechanism[MarketScenario, MarketPlan]):
    name = "market"
    methods = tuple(KINDS)
    live_methods = LIVE_METHODS
    scenario_type = MarketScenario
    plan_type = MarketPlan
    node_type = MarketNode
    buyer_type = MarketService
    generator_type = MarketSettings

    outcome = staticmethod(report.outcome)
    tables = staticmethod(report.tables)
    measures = staticmethod(report.measures)

    def load_solvers(self) -> None:
        for module in ("exact.convex", "solve", "verify"):
            importlib.import_module(f"{__package__}.{module}")

    def assemble(self, frame: MarketScenario, contents: Contents) -> MarketScenario:
        return super().assemble(frame, contents).avoiding_unsited()

    def rounds(
        self, scenario: MarketScenario, last: MarketScenario | None, previous: MarketPlan | None
    ) -> Rounds:
        from controlplane.mechanisms.market.private.epochs import EpochRounds

        return EpochRounds(scenario, last, previous)
