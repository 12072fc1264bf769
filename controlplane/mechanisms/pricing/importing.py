"""How `import` builds a pricing scenario. What no file gives takes the paper's figure."""

from collections.abc import Mapping

from controlplane.scenario.edits import Document
from controlplane.scenario.importing.reading import Reading
from controlplane.scenario.importing.target import (
    Demand,
    Filler,
    Target,
    amount_of,
    complete_delays,
)


class ImportTarget(Target):
    name = "pricing"
    node_fields = ("vcpus", "storage_gb", "fixed_cost", "variable_cost", "labels")
    link_weight = "delay_ms"
    demand_unit = "vCPUs"
    default_demand = 10.0
    default_nodes = 10

    def buyers(self, demand: Demand, services: Mapping[str, Document]) -> Document:
        entries = {name: {"id": name, **fields, "demand": {}} for name, fields in services.items()}
        for (service, site), amount in demand.items():
            name = service or "service"
            entries.setdefault(name, {"id": name, "demand": {}})["demand"][site] = amount
        return {"services": list(entries.values())}

    def complete(self, document: Document, reading: Reading) -> None:
        fill = Filler(document, reading)
        complete_delays(document, fill)
        if not any("price_range" in policy for policy in fill.entries("pricing")):
            fill("pricing.prices", [0.01, 0.02, 0.03, 0.04, 0.05])
        fill("pricing.cloud_price", 0.01)
        fill("pricing.cloud_delay_ms", 60)
        share = 0.8 * sum(map(_total_demand, fill.entries("services")))
        share /= max(1, len(fill.entries("nodes")))
        fill("nodes.vcpus", max(1, round(share)), "80% of the demand, shared evenly")
        fill("nodes.storage_gb", 500)
        for cost in ("nodes.fixed_cost", "nodes.variable_cost"):
            fill(cost, lambda node: 0.005 * amount_of(node["vcpus"]), "0.005 for each vCPU")
        fill("services.size_gb", 10)
        fill("services.placement_cost", 0.02)
        fill("services.budget", _total_demand, "1 for each vCPU of demand")
        fill("services.delay_penalty", 0.0005)
        cloud = [
            amount_of(entry.get("cloud_delay_ms"))
            for entry in (*fill.entries("pricing"), *fill.entries("sites"))
        ]
        fill("services.max_delay_ms", max([100, *cloud]))


def _total_demand(service: Document) -> float:
    demand = service.get("demand")
    return sum(map(amount_of, demand.values())) if isinstance(demand, dict) else 0.0
