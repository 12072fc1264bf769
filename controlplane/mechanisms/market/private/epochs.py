"""Carries private bids from one epoch of a running pool to the next."""

from collections.abc import Mapping
from typing import Any

from controlplane.mechanisms.market.plan import MarketPlan
from controlplane.mechanisms.market.private.rounds import (
    SETTLED,
    BiddingRounds,
    with_spend,
    within_budget,
)
from controlplane.mechanisms.market.scenario import MarketScenario

UNCHANGED = 2e-4
"""Bids this close to those in force, as a part of each node's takings, are not a new input."""


class EpochRounds:
    def __init__(
        self, scenario: MarketScenario, last: MarketScenario | None, previous: MarketPlan | None
    ) -> None:
        spent = {service.id: service.bid.spend for service in last.services} if last else {}
        nodes = {node.id for node in scenario.nodes}
        self._budgets = {s.id: s.bid.budget for s in scenario.services if s.bid.private}
        carried = {}
        for name, budget in self._budgets.items():
            kept = {node: money for node, money in spent.get(name, {}).items() if node in nodes}
            carried[name] = within_budget(kept, budget)
        self._start = with_spend(scenario, carried)
        prices = {n: node.spot_price for n, node in previous.nodes.items()} if previous else None
        self._rounds = BiddingRounds(self._start, prices)
        self._first_spend = self._rounds.spend()
        self._is_last = self._start == last

    def announcement(self, buyer_id: str) -> Mapping[str, Any] | None:
        if buyer_id not in self._budgets:
            return None
        prices = self._rounds.prices(buyer_id)
        return {
            "prices": prices,
            "vcpus": {node: self._rounds.vcpus[node] for node in prices},
            "keeps_money": self._rounds.keeps_money,
            "budget": self._budgets[buyer_id],
        }

    def step(self, bids: Mapping[str, Mapping[str, float]]) -> bool:
        return self._rounds.step(bids) <= SETTLED

    def scenario(self) -> MarketScenario:
        return self._start if self._is_last and not self._moved() else self._rounds.scenario()

    def _moved(self) -> bool:
        takings = {node: self._rounds.takings(node) for node in self._rounds.vcpus}
        for name, now in self._rounds.spend().items():
            before = self._first_spend[name]
            for node in now.keys() | before.keys():
                change = abs(now.get(node, 0.0) - before.get(node, 0.0))
                if change > UNCHANGED * min(takings[node], self._budgets[name]):
                    return True
        return False
