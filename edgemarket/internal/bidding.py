"""The service's side of private bidding: from announced prices to its next bids.

This is proportional response: each node's share of the money is multiplied by the value for money
that the node gave. Alone, that takes thousands of rounds to drain a node that is only just second
best. So a share also carries on in the direction it was already moving (Nesterov's momentum, on
its logarithm), and loses that momentum whenever the prices turn against it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

_MOMENTUM = 0.97
_SPENDING_STEP = 0.3
"""How far spending moves towards the cost of the cap. A whole step makes prices swing."""
_LONGEST_STEP = 3.0
_DUST = 1e-5
"""A bid is withheld if it is less than this part of both the bidder's money and the node's."""
_DORMANT = 1e-7
"""No share falls further than this, so that a node which gets cheap again is soon picked up."""
_LEAST_SHARE = 1e-40
_LEAST_MONEY = 1e-25
_NOTHING = 1e-30

_KEEP = ""
"""Stands for keeping money. No node has an empty id."""


@dataclass
class _Choice:
    log_share: float
    velocity: float = 0.0


class Bidder:
    """Holds a service's budget and values, and gives out only bids.

    `values` is per vCPU-hour of each node, and `max_value` is the most value that the service can
    use. All three may be changed between rounds.
    """

    def __init__(
        self, budget: float, values: Mapping[str, float], max_value: float | None = None
    ) -> None:
        self.budget = budget
        self.values = dict(values)
        self.max_value = max_value
        self._choices: dict[str, _Choice] = {}
        self._spending = 0.0
        self._streak = 0

    def respond(
        self, prices: Mapping[str, float], vcpus: Mapping[str, float], keeps_money: bool
    ) -> dict[str, float]:
        """The money to bid on each node, which sums to at most the budget.

        `prices` and `vcpus` cover the nodes that it may buy now. `keeps_money` is true when the
        pool's utility is `profit`.
        """
        wanted = [n for n in prices if min(self.values.get(n, 0), vcpus.get(n, 0)) >= _NOTHING]
        cap = math.inf if self.max_value is None else self.max_value
        if not wanted or min(self.budget, cap) < _NOTHING:
            self._choices, self._spending = {}, 0.0
            return {}
        if not self._choices.keys() & wanted:
            self._open({node: self.values[node] * vcpus[node] for node in wanted}, keeps_money)
        self._track([*wanted, _KEEP] if keeps_money else wanted)
        shares = self._shares()
        # Its own bid lifts a price to at least this, even if the controller has yet to hear it.
        takings = {
            node: max(prices[node] * vcpus[node], shares[node] * self._spending, _LEAST_MONEY**2)
            for node in wanted
        }
        gains = {node: self.values[node] * vcpus[node] / takings[node] for node in wanted}
        if keeps_money:
            gains[_KEEP], takings[_KEEP] = 1.0, self.budget
        value_for_money = sum(shares[choice] * gain for choice, gain in gains.items())
        self._adjust_spending(cap / value_for_money)
        sizes = {choice: min(money / self._spending, 1.0) for choice, money in takings.items()}
        self._move(
            {c: math.log(gain / value_for_money) for c, gain in gains.items()}, shares, sizes
        )
        shares = {c: share for c, share in self._shares().items() if share >= _DUST * sizes[c]}
        # The last digits are given up so that no order of adding the bids exceeds the budget.
        money = min(self._spending, self.budget) * (1 - 1e-13) / sum(shares.values())
        return {node: share * money for node, share in shares.items() if node != _KEEP}

    def _open(self, worth: Mapping[str, float], keeps_money: bool) -> None:
        """First bids: in proportion to what the whole of each node is worth."""
        self._choices = {node: _Choice(math.log(value)) for node, value in worth.items()}
        if keeps_money:
            self._choices[_KEEP] = _Choice(math.log(max(self.budget, sum(worth.values()))))
        self._spending, self._streak = self.budget, 0

    def _track(self, choices: list[str]) -> None:
        """Forget the nodes that have gone, and give each new one a small share to grow from."""
        if self._choices.keys() != set(choices):
            largest = max(self._choices[c].log_share for c in choices if c in self._choices)
            seed = largest + math.log(1e-3)
            self._choices = {c: self._choices.get(c) or _Choice(seed) for c in choices}
            self._streak = 0

    def _adjust_spending(self, enough: float) -> None:
        """The whole budget, unless less buys all the value that the service can use."""
        spending = self._spending * (enough / self._spending) ** _SPENDING_STEP
        self._spending = max(min(spending, self.budget), _LEAST_MONEY)

    def _shares(self) -> dict[str, float]:
        largest = max(choice.log_share for choice in self._choices.values())
        weights = {name: math.exp(c.log_share - largest) for name, c in self._choices.items()}
        total = sum(weights.values())
        return {name: weight / total for name, weight in weights.items()}

    def _move(
        self,
        log_gains: Mapping[str, float],
        shares: Mapping[str, float],
        sizes: Mapping[str, float],
    ) -> None:
        """One step of proportional response, and the momentum on top of it."""
        choices = self._choices
        momentum = min(self._streak / (self._streak + 3), _MOMENTUM)
        drift = sum(shares[name] * choice.velocity for name, choice in choices.items())
        self._streak += 1
        for name, choice in choices.items():
            gain, velocity = log_gains[name], choice.velocity - drift
            velocity = momentum * velocity + gain
            if velocity * gain < 0:
                velocity = 0.0
            choice.velocity = max(-_LONGEST_STEP, min(velocity, _LONGEST_STEP))
            lowest = math.log(max(_DORMANT * sizes[name], _LEAST_SHARE))
            log_share = (
                math.log(max(shares[name], _LEAST_SHARE)) + gain + momentum * choice.velocity
            )
            if log_share < lowest:
                log_share, choice.velocity = lowest, 0.0
            choice.log_share = log_share
