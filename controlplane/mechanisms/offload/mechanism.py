"""The offload mechanism. Numeric libraries load inside the methods that need them."""

from collections.abc import Mapping
from typing import Any

from controlplane.mechanisms.contents import Contents
from controlplane.mechanisms.folder import FolderMechanism
from controlplane.mechanisms.offload import report
from controlplane.mechanisms.offload.generate_flags import OffloadSettings
from controlplane.mechanisms.offload.plan import METHODS, OffloadPlan
from controlplane.mechanisms.offload.scenario import (
    Application,
    OffloadNode,
    OffloadPolicy,
    OffloadScenario,
    User,
)
from edgemarket.internal.schema import MAX_AMOUNT, InputError, parse

_MADE_UP_NODES = 8


class Offload(FolderMechanism[OffloadScenario, OffloadPlan]):
    name = "offload"
    methods = METHODS
    live_methods = METHODS
    scenario_type = OffloadScenario
    plan_type = OffloadPlan
    node_type = OffloadNode
    buyer_type = Application
    buyer_field = "applications"
    part_types = {"users": User}
    generator_type = OffloadSettings

    outcome = staticmethod(report.outcome)
    tables = staticmethod(report.tables)
    usage = staticmethod(report.usage)

    def listed_prices(self, plan: Mapping[str, Any]) -> dict[str, list[float]]:
        return {report.FEE: [plan["fee"]]}

    def frame(self, document: Mapping[str, Any]) -> OffloadScenario:
        empty = {**document, "nodes": [], "applications": [], "users": []}
        if isinstance(policy := document.get("offload"), Mapping):
            empty["offload"] = {"edge_servers": 0, **policy}
        frame = parse(OffloadScenario, empty)
        if frame.edge_servers:
            message = "comes from the live nodes in a running pool; leave it out"
            raise InputError.of("offload.edge_servers", message)
        return frame

    def assemble(self, frame: OffloadScenario, contents: Contents) -> OffloadScenario:
        nodes = tuple(node for node in contents.nodes if isinstance(node, OffloadNode))
        servers = frame.offload.servers_on_all(nodes)
        return frame.model_copy(
            update={
                "offload": frame.offload.model_copy(update={"edge_servers": servers}),
                "nodes": nodes,
                "applications": tuple(contents.buyers),
                "users": tuple(contents.parts.get("users", ())),
            }
        )

    def take_apart(self, scenario: OffloadScenario) -> tuple[OffloadScenario, Contents]:
        nodes = scenario.nodes or _made_up_nodes(scenario.offload, scenario.edge_servers)
        contents = Contents(nodes, scenario.applications, {"users": scenario.users})
        return self.assemble(scenario, Contents((), ())), contents


def _made_up_nodes(policy: OffloadPolicy, servers: int) -> tuple[OffloadNode, ...]:
    """A few nodes that share `servers` evenly."""
    count = min(servers, _MADE_UP_NODES)
    shares = ((servers + index) // count for index in reversed(range(count)))
    nodes = (policy.node_for(f"edge-{n}", share) for n, share in enumerate(shares, start=1))
    return tuple(
        OffloadNode(
            id=node.id,
            vcpus=min(node.vcpus, MAX_AMOUNT),
            resources=node.resources and {k: min(n, MAX_AMOUNT) for k, n in node.resources.items()},
        )
        for node in nodes
    )
