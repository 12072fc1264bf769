"""Turns the vCPUs that services bought into whole replicas that fit."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from controlplane.mechanisms.market.plan import MarketPlan
from controlplane.mechanisms.market.scenario import MarketScenario

_ROUNDING = 2e-9  # A purchase may be this much too large, relatively, and still be verified.
_SLACK = 1e-12  # Sums of resources round: three replicas of 0.1 GB fit in 0.3 GB.
_INCUMBENCY = 0.25
"""The lead, in replicas, that a rival needs to take a running replica's room."""


class _Claim(NamedTuple):
    """What is left of a purchase after its whole replicas. The lowest rank is served first."""

    rank: float
    service: str
    node: str


class Rounding:
    """Rounds every purchase down, and then up while the node has room, largest remainder first.

    Rounding up takes no vCPUs, since a service's replicas share those that it bought. A service
    with `min_nodes` gets its first replicas on that many nodes together, or runs nowhere.
    """

    def __init__(
        self,
        scenario: MarketScenario,
        spot: Mapping[str, Mapping[str, float]],
        previous: MarketPlan | None,
    ) -> None:
        shaped = [(s, s.replica) for s in scenario.services if s.replica and spot[s.id]]
        self.replicas: dict[str, dict[str, int]] = {s.id: {} for s, _ in shaped}
        self.reasons: dict[str, str] = {}
        """Why a service that bought something has no replica."""
        self._spread = {s.id: s.spread for s, _ in shaped}
        self._needs = {s.id: [(n, r.resources[n]) for n in s.per_vcpu] for s, r in shaped}
        self._left = {
            node.id: {name: has * (1 + _SLACK) for name, has in node.resources.items()}
            for node in scenario.nodes
            if node.resources
        }
        claims = [c for s, r in shaped for c in self._round_down(s.id, r.vcpus, spot, previous)]
        unmet = self._round_up(sorted(claims))
        # Each service that gives up its room may let another reach its spread.
        for service in sorted(filter(self._is_waiting, self.replicas), key=self._nodes_held):
            if self._is_waiting(service) and self._give_up(service, spot[service]):
                unmet = self._round_up([c for c in unmet if c.service not in self.reasons])

    def _round_down(
        self,
        service: str,
        vcpus_each: float,
        spot: Mapping[str, Mapping[str, float]],
        previous: MarketPlan | None,
    ) -> Iterator[_Claim]:
        before = previous.services.get(service) if previous else None
        for node, vcpus in spot[service].items():
            bought = vcpus / vcpus_each * (1 - _ROUNDING)
            if whole := math.floor(bought):
                self._add(service, node, whole)
            remainder = round(bought - whole, 6)
            running = before is not None and before.replicas.get(node, 0) > whole
            if remainder == 1:  # bought in full, but for rounding
                yield _Claim(-math.inf, service, node)
            elif bought > whole:
                yield _Claim(-remainder - _INCUMBENCY * running, service, node)

    def _round_up(self, claims: list[_Claim]) -> list[_Claim]:
        """Meets the claims in turn, and returns the rest."""
        waiting: dict[str, list[_Claim]] = defaultdict(list)
        met = set()
        for claim in claims:
            service = claim.service
            own = *waiting.pop(service, ()), claim
            fitting = [c for c in own if not self._short(service, c.node)]
            nodes = {*self.replicas[service], *(c.node for c in fitting)}
            if len(nodes) < self._spread[service] and claim.rank > -math.inf:
                waiting[service] = fitting
                continue
            for granted in fitting:
                self._add(service, granted.node, 1)
            met.update(fitting)
        return [claim for claim in claims if claim not in met]

    def _nodes_held(self, service: str) -> int:
        return len(self.replicas[service])

    def _is_waiting(self, service: str) -> bool:
        return self._nodes_held(service) < self._spread[service]

    def _give_up(self, service: str, spot: Mapping[str, float]) -> bool:
        """Records why the service runs nowhere. Returns whether that frees any room."""
        held, spread = dict(self.replicas[service]), self._spread[service]
        short = {name for node in spot if node not in held for name in self._short(service, node)}
        bought = f"on fewer than {spread} nodes (min_nodes)" if spread > 1 else "on no node"
        self.reasons[service] = (
            f"its budget buys a whole replica {bought},"
            f" and too little {' and '.join(sorted(short))} is left to round up"
        )
        for node, count in held.items():
            self._add(service, node, -count)
        self.replicas[service] = {}
        return bool(held)

    def _short(self, service: str, node: str) -> list[str]:
        return [name for name, amount in self._needs[service] if amount > self._left[node][name]]

    def _add(self, service: str, node: str, count: int) -> None:
        held = self.replicas[service]
        held[node] = held.get(node, 0) + count
        for name, amount in self._needs[service]:
            self._left[node][name] -= count * amount
