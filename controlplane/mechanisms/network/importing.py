"""How `import` builds a network scenario. What no file gives takes the paper's figure."""

from collections import Counter
from collections.abc import Mapping

from controlplane.scenario.edits import Document
from controlplane.scenario.importing.reading import Reading
from controlplane.scenario.importing.target import Demand, Filler, Target
from edgemarket.internal.schema import InputError


class ImportTarget(Target):
    name = "network"
    node_fields = ("max_gbps", "compute_cost")
    link_weight = "bandwidth_gbps"
    demand_unit = "Gbps"
    default_demand = 5.0
    default_nodes = 100

    def buyers(self, demand: Demand, services: Mapping[str, Document]) -> Document:
        if services:
            raise InputError.of("--services", "a network scenario has only requests: see --demand")
        sites = Counter(service for service, _ in demand)
        return {
            "requests": [
                {
                    "id": name if name and sites[name] == 1 else f"{name or 'request'}-{site}",
                    "site": site,
                    "rate_gbps": rate,
                }
                for (name, site), rate in demand.items()
            ]
        }

    def complete(self, document: Document, reading: Reading) -> None:
        fill = Filler(document, reading)
        if not document.get("links"):
            raise InputError.of("--links", "a network scenario needs links, from it or --graphml")
        for link in fill.entries("links"):
            link.pop("length_km", None)
        fill("links.bandwidth_gbps", 100)
        fill("network.levels_gbps", [30, 40, 50])
        fill("network.budget_gbps", 50 * len(fill.entries("nodes")), "50 for each node")
        fill("network.compute_cost", 0.25)
        fill("network.link_cost", 0.5)
        fill("network.min_price", 0.1)
        fill("network.max_price", 1)
        fill("network.processing_weight", 10)
        fill("network.link_weight", 10)
        fill("network.max_utilization", 0.99)
