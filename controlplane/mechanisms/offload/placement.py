"""Puts edge servers on nodes, as a min-cost flow that restarts as few of them as it can."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from controlplane.mechanisms.offload.plan import OffloadPlan
from controlplane.mechanisms.offload.scenario import OffloadScenario
from controlplane.mechanisms.offload.search import InForce, Room

MAX_EDGE_SERVERS = 10**12
"""No plan uses more, which keeps every count exact in floating point."""

Placement = list[dict[str, int]]
"""For each application, its servers by node."""

_SOURCE, _SINK, _FIRST_APP = 0, 1, 2


class Edge:
    """A scenario's edge servers, and who may use which."""

    def __init__(self, scenario: OffloadScenario) -> None:
        self._apps = scenario.applications
        self._has_nodes = bool(scenario.nodes)
        avoided = [frozenset(app.avoid_nodes) for app in self._apps]
        closed = frozenset.intersection(*avoided) if avoided else frozenset()
        self._sizes = {
            node.id: min(servers, MAX_EDGE_SERVERS)
            for node in scenario.nodes
            if node.id not in closed and (servers := scenario.offload.servers_on(node))
        }
        self._avoided = [frozenset(n for n in names if n in self._sizes) for names in avoided]
        servers = sum(self._sizes.values()) if scenario.nodes else scenario.edge_servers
        # The total already limits an application that avoids nothing, and the bounds on fees are
        # tighter when that limit is not repeated.
        each = [
            servers - sum(self._sizes[name] for name in names) if names else MAX_EDGE_SERVERS
            for names in self._avoided
        ]
        self.room = Room(min(servers, MAX_EDGE_SERVERS), [min(n, MAX_EDGE_SERVERS) for n in each])
        self.contested = sum(map(bool, self._avoided)) > 1
        """Whether servers that fit `room` may still find no nodes."""

    def in_force(self, previous: OffloadPlan) -> InForce:
        if self._has_nodes and any(servers.nodes for servers in previous.applications.values()):
            running = [sum(nodes.values()) for nodes in self._staying(previous)]
        else:
            before = (previous.applications.get(app.id) for app in self._apps)
            running = [servers.edge_servers if servers else 0 for servers in before]
        return InForce(previous.fee, running)

    def share_out(self, wanted: Sequence[int]) -> Room:
        """A room in which every choice finds nodes, and which holds `wanted` if any does.

        Applications that avoid nodes get fixed shares, first those that an edge server relieves
        of most cloud work. The others can use whatever is left.
        """
        if not self.contested:
            return self.room
        network = _Network(self._sizes, self._avoided)
        limited = [app for app, names in enumerate(self._avoided) if names]
        limited.sort(key=lambda app: self._apps[app].edge_time_s / self._apps[app].cloud_time_s)
        arcs = {
            app: (
                network.supply(app, wanted[app], cost=rank),
                network.supply(app, self.room.each[app], cost=len(limited)),
            )
            for rank, app in enumerate(limited)
        }
        network.solve(min(sum(self._sizes.values()), MAX_EDGE_SERVERS * len(limited)))
        each = list(self.room.each)
        for app, pair in arcs.items():
            each[app] = min(each[app], network.flow(pair))
        return Room(self.room.total, each)

    def holds(self, wanted: Sequence[int]) -> bool:
        """Whether servers that fit `room` also find nodes."""
        return all(n <= most for n, most in zip(wanted, self.share_out(wanted).each, strict=True))

    def place(self, wanted: Sequence[int], previous: OffloadPlan | None) -> Placement:
        """Starts the fewest servers; then prefers to keep each application on the nodes it has."""
        if not self._has_nodes or not any(wanted):
            return [{} for _ in wanted]
        start_cost = 4 * (len(wanted) + len(self._sizes))
        network = _Network(self._sizes, self._avoided, new_node_cost=start_cost + 1)
        for app, servers in enumerate(wanted):
            network.supply(app, servers, cost=0)
        arcs = {
            (app, node): (
                network.link(app, node, 1, cost=0),
                network.link(app, node, servers - 1, cost=1),
                network.link(app, node, self._sizes[node] - servers, cost=start_cost),
            )
            for app, nodes in enumerate(self._staying(previous))
            for node, servers in nodes.items()
        }
        network.solve(sum(wanted))
        placement: Placement = [defaultdict(int) for _ in wanted]
        for (app, node), own in arcs.items():
            placement[app][node] += network.flow(own)
        network.add_new_nodes(placement)
        return [{node: n for node, n in sorted(nodes.items()) if n} for nodes in placement]

    def _staying(self, previous: OffloadPlan | None) -> Placement:
        """The previous plan's servers whose nodes are still there for them."""
        before = previous.applications if previous else {}
        return [
            {
                node: min(servers, self._sizes[node])
                for node, servers in (before[app.id].nodes if app.id in before else {}).items()
                if servers and node in self._sizes and node not in avoided
            }
            for app, avoided in zip(self._apps, self._avoided, strict=True)
        ]


class _Network:
    """source → applications → hubs → nodes → sink.

    Applications that avoid the same nodes share a hub, which saves an arc for each pair.
    """

    def __init__(
        self, sizes: Mapping[str, int], avoided: Sequence[frozenset[str]], new_node_cost: int = 0
    ) -> None:
        self._solver = SimpleMinCostFlow()
        self._names = list(sizes)
        first_node = _FIRST_APP + len(avoided)
        self._vertex = {name: first_node + index for index, name in enumerate(sizes)}
        for name, size in sizes.items():
            self._arc(self._vertex[name], _SINK, size, 0)
        members = defaultdict(list)
        for app, names in enumerate(avoided):
            members[names].append(app)
        capacity = np.array(list(sizes.values()), np.int64)
        self._hubs = []
        for hub, (names, apps) in enumerate(members.items(), start=first_node + len(sizes)):
            inward = {
                app: self._arc(_FIRST_APP + app, hub, MAX_EDGE_SERVERS, new_node_cost)
                for app in apps
            }
            allowed = np.delete(
                np.arange(len(sizes)), [self._vertex[n] - first_node for n in names]
            )
            outward = self._solver.add_arcs_with_capacity_and_unit_cost(
                np.full_like(allowed, hub), first_node + allowed, capacity[allowed], 0 * allowed
            )
            self._hubs.append((inward, allowed, outward))

    def supply(self, app: int, servers: int, cost: int) -> int:
        return self._arc(_SOURCE, _FIRST_APP + app, servers, cost)

    def link(self, app: int, node: str, servers: int, cost: int) -> int:
        return self._arc(_FIRST_APP + app, self._vertex[node], servers, cost)

    def solve(self, most: int) -> None:
        self._solver.set_node_supply(_SOURCE, most)
        self._solver.set_node_supply(_SINK, -most)
        status = self._solver.solve_max_flow_with_min_cost()
        if status != SimpleMinCostFlow.OPTIMAL:
            raise RuntimeError(f"placing edge servers on nodes ended with {status}")

    def flow(self, arcs: Iterable[int]) -> int:
        return int(sum(map(self._solver.flow, arcs)))

    def add_new_nodes(self, placement: Placement) -> None:
        """Packs what passed through each hub onto the nodes that it reached, largest first."""
        for inward, allowed, outward in self._hubs:
            flows = self._solver.flows(outward)
            spaces = sorted((int(flows[n]), self._names[allowed[n]]) for n in flows.nonzero()[0])
            for app, arc in inward.items():
                left = self.flow([arc])
                while left:
                    space, node = spaces.pop()
                    taken = min(left, space)
                    placement[app][node] += taken
                    left -= taken
                    if space > taken:
                        spaces.append((space - taken, node))

    def _arc(self, tail: int, head: int, capacity: int, cost: int) -> int:
        return int(self._solver.add_arc_with_capacity_and_unit_cost(tail, head, capacity, cost))
