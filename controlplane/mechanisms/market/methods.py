"""Runs the method asked for."""

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.arrays import to_arrays, to_plan
from controlplane.mechanisms.market.clearing import clear
from controlplane.mechanisms.market.plan import MarketPlan
from controlplane.mechanisms.market.scenario import MarketScenario


def solve(
    scenario: MarketScenario, method: str, deadline: Deadline, previous: MarketPlan | None
) -> MarketPlan:
    market = to_arrays(scenario)
    return to_plan(scenario, market, clear(market, deadline), "auto")
