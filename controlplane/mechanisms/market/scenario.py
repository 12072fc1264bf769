"""What a market pool is given."""

from collections.abc import Iterator, Set
from typing import Literal, Self

from controlplane.mechanisms.interface import Buyer
from controlplane.scenario.types import NodeId, Scenario
from edgemarket.internal.schema import Amount, Id, Model, Violation, duplicates, unknown


class MarketPolicy(Model):
    utility: Literal["revenue", "profit"] = "revenue"


class Bid(Model):
    budget: Amount
    values: dict[Id, Amount] = {}

    def problems_in(self, scenario: Scenario, nodes: Set[str]) -> Iterator[Violation]:
        yield from unknown("bid.values", "node", self.values, nodes)

    def limited_to(self, nodes: Set[str]) -> Self:
        values = {node: value for node, value in self.values.items() if node in nodes}
        return self.model_copy(update={"values": values})


class MarketNode(Model):
    id: NodeId
    site: Id | None = None
    vcpus: Amount
    reserve_price: Amount = 0.0


class MarketService(Buyer):
    bid: Bid

    def problems_in(self, scenario: Scenario, nodes: Set[str]) -> Iterator[Violation]:
        yield from unknown("avoid_nodes", "node", self.avoid_nodes, nodes)
        yield from self.bid.problems_in(scenario, nodes)

    def limited_to(self, nodes: Set[str]) -> Self:
        avoided = tuple(node for node in self.avoid_nodes if node in nodes)
        return self.model_copy(update={"bid": self.bid.limited_to(nodes), "avoid_nodes": avoided})


class MarketScenario(Scenario):
    market: MarketPolicy = MarketPolicy()
    nodes: tuple[MarketNode, ...]
    services: tuple[MarketService, ...]

    def problems(self) -> Iterator[Violation]:
        yield from super().problems()
        yield from duplicates("nodes", (node.id for node in self.nodes))
        yield from duplicates("services", (service.id for service in self.services))
        for index, node in enumerate(self.nodes):
            if node.site is not None:
                yield from unknown(f"nodes[{index}].site", "site", [node.site], self.site_ids)
        nodes = {node.id for node in self.nodes}
        for index, service in enumerate(self.services):
            yield from (v.under(f"services[{index}]") for v in service.problems_in(self, nodes))
