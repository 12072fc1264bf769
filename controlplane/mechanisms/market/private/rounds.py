"""The controller's side of one epoch's rounds of private bids, without the transport."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.bundles.clearing import clear
from controlplane.mechanisms.market.bundles.problem import to_bundles, unit_prices
from controlplane.mechanisms.market.exact.clearing import NO_PAIRS, clear_tuned
from controlplane.mechanisms.market.model.eligibility import Eligibility
from controlplane.mechanisms.market.model.pairs import totals
from controlplane.mechanisms.market.model.rationing import prices_of
from controlplane.mechanisms.market.problem import declared_arrays, entries, fixed_spending
from controlplane.mechanisms.market.scenario import NEGLIGIBLE, MarketScenario

SETTLED = 5e-5  # Rounds stop once `step` returns at most this. Less is more exact, but slower.

_WINDOW = 4  # Bids must be still for this many rounds. Fewer may mistake a turn for the end.
_CLEARING_S = 1.0  # The time to clear one round. Less gives rougher prices in a large market.


def within_budget(bids: dict[str, float], budget: float) -> dict[str, float]:
    """The bids, scaled down in proportion if they exceed the budget."""
    if (total := math.fsum(bids.values())) > budget:
        return {node: money / total * budget for node, money in bids.items()}
    return bids


def with_spend(scenario: MarketScenario, spend: Mapping[str, dict[str, float]]) -> MarketScenario:
    """The scenario with new bids for the services that `spend` names."""
    services = tuple(
        s.model_copy(update={"bid": s.bid.model_copy(update={"spend": spend[s.id]})})
        if s.id in spend
        else s
        for s in scenario.services
    )
    return scenario.model_copy(update={"services": services})


class BiddingRounds:
    """One epoch's rounds, starting from the `spend` in the scenario. For one thread at a time."""

    def __init__(
        self, scenario: MarketScenario, last_prices: Mapping[str, float] | None = None
    ) -> None:
        self.rounds = 0
        self.keeps_money = scenario.market.utility == "profit"
        self.vcpus = {node.id: node.vcpus for node in scenario.nodes if node.vcpus >= NEGLIGIBLE}
        """The nodes on sale."""
        self._scenario = scenario
        self._bidders = {s.id: s for s in scenario.services if s.bid.private}
        eligibility = Eligibility(scenario)
        self._closed = {name: eligibility.closed(s) for name, s in self._bidders.items()}
        self._sells_bundles = scenario.sells_bundles
        self._resources = {node.id: node.resources or {} for node in scenario.nodes}
        self._announced: dict[str, float] = {}
        self._resource_prices: dict[str, dict[str, float]] = {}
        self._spend: dict[str, dict[str, float]] = {name: {} for name in self._bidders}
        for name, bids in fixed_spending(scenario).items():
            self._accept(name, bids)
        self._declared = declared_arrays(scenario)
        self._moves = deque([math.inf], maxlen=_WINDOW)
        start = [last_prices.get(node.id, 0.0) for node in scenario.nodes] if last_prices else None
        self._clear(None if start is None else np.array(start))

    def prices(self, service: str | None = None) -> dict[str, float]:
        """What a vCPU costs: by itself, or to a bidder, with its resources and where it can run."""
        bidder = self._bidders.get(service or "")
        closed, per_vcpu = (self._closed[bidder.id], bidder.per_vcpu) if bidder else ((), {})
        return {
            node: price + self._cost(node, per_vcpu) if per_vcpu else price
            for node, price in self._announced.items()
            if node not in closed
        }

    def takings(self, node: str) -> float:
        """What the whole node costs."""
        return self._announced[node] * self.vcpus[node] + self._cost(node, self._resources[node])

    def _cost(self, node: str, resources: Mapping[str, float]) -> float:
        prices = self._resource_prices.get(node)
        return sum(p * resources.get(name, 0.0) for name, p in prices.items()) if prices else 0.0

    def step(self, bids: Mapping[str, Mapping[str, float]]) -> float:
        """Take the bids of those who answered; the others keep their last.

        Returns the most that any bid moved in the last few rounds, as a part of its node's money
        or its bidder's budget. Prices alone would look settled too early, since bidders can swap
        nodes for many rounds without moving one.
        """
        before = dict(self._spend)
        for name, offered in bids.items():
            if name in self._bidders:
                self._accept(name, offered)
        self._clear(self._prices)
        self.rounds += 1
        moves = (self._move(name, before[name]) for name in bids if name in self._bidders)
        self._moves.append(max(moves, default=0.0))
        return max(self._moves)

    def spend(self) -> dict[str, dict[str, float]]:
        """Every private bidder's last bids, for its `Bid.spend`."""
        return {name: dict(bids) for name, bids in self._spend.items()}

    def scenario(self) -> MarketScenario:
        """The scenario with those bids in it, ready to be planned."""
        return with_spend(self._scenario, self._spend)

    def _accept(self, name: str, offered: Mapping[str, float]) -> None:
        """Keep the bids that can be honoured, scaled down if they exceed the budget."""
        bidder = self._bidders[name]
        bids = {
            node: min(money, bidder.bid.budget)
            for node, money in offered.items()
            if NEGLIGIBLE <= money < math.inf
            and node in self.vcpus
            and node not in self._closed[name]
        }
        bids = within_budget(bids, bidder.bid.budget)
        self._spend[name] = {node: money for node, money in bids.items() if money >= NEGLIGIBLE}

    def _clear(self, start: Floats | None) -> None:
        if self._sells_bundles:
            self._clear_bundles()
        else:
            self._clear_vcpus(start)
        by_node = zip(self._scenario.nodes, self._prices.tolist(), strict=True)
        self._announced = {node.id: price for node, price in by_node if node.id in self.vcpus}

    def _clear_bundles(self) -> None:
        market = to_bundles(self.scenario(), self._declared)
        prices = unit_prices(market, clear(market, Deadline(_CLEARING_S)).premiums)
        self._prices = prices[:, 0]
        self._resource_prices = {
            node.id: {name: p for name, p in zip(market.kinds[1:], row, strict=True) if p}
            for node, row in zip(self._scenario.nodes, prices[:, 1:].tolist(), strict=True)
        }

    def _clear_vcpus(self, start: Floats | None) -> None:
        declared = self._declared
        _, nodes, amounts = entries(self._scenario, self._spend.values())
        money = totals(nodes, amounts, len(declared.vcpus))
        if len(declared.value):
            market = declared.with_fixed_spending(money)
            self._prices = clear_tuned(market, Deadline(_CLEARING_S), start, NO_PAIRS).prices
        else:
            self._prices = np.where(money > 0, prices_of(declared, money), declared.reserves)

    def _move(self, name: str, before: Mapping[str, float]) -> float:
        budget, after = self._bidders[name].bid.budget, self._spend[name]
        largest = 0.0
        for node in before.keys() | after.keys():
            old, new = before.get(node, 0.0), after.get(node, 0.0)
            takings = max(self.takings(node), old, new)
            largest = max(largest, abs(new - old) / min(takings, budget))
        return largest
