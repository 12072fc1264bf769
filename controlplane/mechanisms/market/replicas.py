"""Turns the vCPUs that services bought into whole replicas that fit."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from controlplane.mechanisms.market.plan import MarketPlan
from controlplane.mechanisms.market.scenario import MarketScenario, MarketService

_ROUNDING = 2e-9  # A purchase may be this much too large, relatively, and still be verified.
_SLACK = 1e-12  # Sums of resources round: three replicas of 0.1 GB fit in 0.3 GB.
_INCUMBENCY = 0.25
"""The lead, in replicas, that a rival needs to take a running replica's room."""


@dataclass(frozen=True)
class _Claim:
    """What is left of a purchase after its whole replicas."""

    service: MarketService
    node: str
    strength: float
    is_first: bool
    """Whether the service has no whole replica on the node."""


class Rounding:
    """Rounds every purchase down, and then up wherever the node has the resources left.

    Rounding up takes no vCPUs, since a service's replicas share those that it bought. Services
    that need more nodes for their spread go first, and then those with no replica yet. Within each
    group, and among the rest, the largest remainder goes first.
    """

    def __init__(
        self,
        scenario: MarketScenario,
        spot: Mapping[str, Mapping[str, float]],
        previous: MarketPlan | None,
    ) -> None:
        self.replicas: dict[str, dict[str, int]] = defaultdict(dict)
        self.reasons: dict[str, str] = {}
        """Why a service that bought something has no replica."""
        self._left = {
            node.id: {name: has * (1 + _SLACK) for name, has in (node.resources or {}).items()}
            for node in scenario.nodes
        }
        claims = [
            claim
            for service in scenario.services
            if service.replica
            for claim in self._round_down(service, spot[service.id], previous)
        ]
        claims.sort(key=lambda claim: (-claim.strength, claim.service.id, claim.node))
        by_service = defaultdict(list)
        for claim in claims:
            by_service[claim.service.id].append(claim)
        granted: set[tuple[str, str]] = set()
        for own in sorted(by_service.values(), key=lambda own: own[0].service.spread == 1):
            granted.update((claim.service.id, claim.node) for claim in self._reach_spread(own))
        for claim in claims:
            settled = claim.service.id in self.reasons or (claim.service.id, claim.node) in granted
            if not settled and not self._short(claim):
                self._add(claim.service, claim.node, 1)

    def _round_down(
        self, service: MarketService, spot: Mapping[str, float], previous: MarketPlan | None
    ) -> list[_Claim]:
        assert service.replica
        before = previous and previous.services.get(service.id)
        claims = []
        for node, vcpus in spot.items():
            bought = vcpus / service.replica.vcpus * (1 - _ROUNDING)
            if whole := math.floor(bought):
                self._add(service, node, whole)
            remainder = round(bought - whole, 6)
            running = bool(before and before.replicas.get(node, 0) > whole)
            # A replica that was bought in full has its room, whoever else is waiting.
            if remainder == 1 and not self._short(_Claim(service, node, 1.0, not whole)):
                self._add(service, node, 1)
            elif bought > whole:
                claims.append(_Claim(service, node, remainder + _INCUMBENCY * running, not whole))
        return claims

    def _reach_spread(self, claims: list[_Claim]) -> list[_Claim]:
        """Gives one service a replica on as many nodes as it needs, or else on none."""
        service = claims[0].service
        held = self.replicas[service.id]
        missing = max(service.spread - len(held), 0)
        granted = [claim for claim in claims if claim.is_first and not self._short(claim)][:missing]
        if len(granted) == missing:
            for claim in granted:
                self._add(service, claim.node, 1)
            return granted
        short = {name for claim in claims if claim.is_first for name in self._short(claim)}
        where = f"on {service.spread} nodes (min_nodes)" if service.spread > 1 else "on any node"
        self.reasons[service.id] = (
            f"its budget does not buy a whole replica {where},"
            f" and too little {' and '.join(sorted(short))} is left to round up"
        )
        for node, count in list(held.items()):
            self._add(service, node, -count)
        held.clear()
        return []

    def _short(self, claim: _Claim) -> list[str]:
        assert claim.service.replica
        left, needs = self._left[claim.node], claim.service.replica.resources
        return [name for name, amount in needs.items() if amount and amount > left[name]]

    def _add(self, service: MarketService, node: str, count: int) -> None:
        assert service.replica
        held = self.replicas[service.id]
        held[node] = held.get(node, 0) + count
        for name, amount in service.replica.resources.items():
            if amount:
                self._left[node][name] -= count * amount
