"""Which nodes a service can use at all, and why it cannot use the others."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping

from controlplane.mechanisms.market.scenario import (
    NEGLIGIBLE,
    VCPUS,
    MarketNode,
    MarketScenario,
    MarketService,
)


class Eligibility:
    def __init__(self, scenario: MarketScenario) -> None:
        self._nodes = scenario.nodes
        self._known: dict[Hashable, dict[str, str]] = {}
        self.on_sale = {node.id for node in scenario.nodes if node.vcpus >= NEGLIGIBLE}

    def unfit(self, service: MarketService) -> Mapping[str, str]:
        """What each node lacks, if it lacks a required label or room for one replica."""
        replica = service.replica
        if not (replica or service.requires):
            return {}
        needs = {VCPUS: replica.vcpus, **replica.resources} if replica else {}
        key = tuple(needs.items()), tuple(service.requires.items())
        if key not in self._known:
            lacks = ((node.id, _lack(node, service.requires, needs)) for node in self._nodes)
            self._known[key] = {node: lack for node, lack in lacks if lack}
        return self._known[key]

    def closed(self, service: MarketService) -> Collection[str]:
        """The nodes that are unfit for it, or that it avoids."""
        unfit = self.unfit(service)
        return {*unfit, *service.avoid_nodes} if service.avoid_nodes else unfit

    def refusal(self, service: MarketService, values: Mapping[str, float]) -> str:
        """Why too few of the nodes that it values can serve it; empty if enough can."""
        wanted = {node for node, value in values.items() if value >= NEGLIGIBLE}
        wanted = (wanted & self.on_sale).difference(service.avoid_nodes)
        unfit = self.unfit(service)
        able = len(wanted.difference(unfit))
        if able >= service.spread or not (wanted or service.spread > 1):
            return ""
        lacks = Counter(lack for node, lack in unfit.items() if node in wanted)
        counts = ", ".join(f"{count} with {lack}" for lack, count in lacks.most_common())
        if service.spread == 1:
            return f"no node that it values can run it: {counts}"
        why = f"min_nodes is {service.spread}, but {able} of the nodes that it values can run it"
        return f"{why}: {counts}" if counts else why


def _lack(node: MarketNode, requires: Mapping[str, str], needs: Mapping[str, float]) -> str:
    for label, value in requires.items():
        if node.labels.get(label) != value:
            return f"no label {label}={value}"
    has = node.amounts
    short = [name for name, amount in needs.items() if amount > has.get(name, 0.0)]
    return f"too little {' and '.join(short)} for one replica" if short else ""
