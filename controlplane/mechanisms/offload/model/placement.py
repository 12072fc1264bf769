"""Puts edge servers on nodes, as a min-cost flow that restarts as few of them as it can."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from controlplane.mechanisms.offload.plan import OffloadPlan
from controlplane.mechanisms.offload.scenario import OffloadScenario

MAX_EDGE_SERVERS = 10**12
"""No plan uses more, which keeps every count exact in floating point."""

Placement = list[dict[str, int]]
"""For each application, its servers by node."""

_SOURCE, _SINK, _FIRST_APP = 0, 1, 2


@dataclass(frozen=True)
class Room:
    """How many edge servers there are, and the most that each application may have."""

    total: int
    each: Sequence[int]

    def free_for(self, app: int, used: int) -> int:
        """The servers that it can surely have, wherever the `used` ones run."""
        return max(0, min(self.total, self.each[app]) - used)


@dataclass(frozen=True)
class RunningServers:
    """How many edge servers of each application could stay, and the fee that they run at."""

    fee: float
    counts: Sequence[int]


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

    def running(self, previous: OffloadPlan) -> RunningServers:
        if self._has_nodes and any(servers.nodes for servers in previous.applications.values()):
            running = [sum(nodes.values()) for nodes in self._staying(previous)]
        else:
            before = (previous.applications.get(app.id) for app in self._apps)
            running = [servers.edge_servers if servers else 0 for servers in before]
        return RunningServers(previous.fee, running)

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
        network.solve(self.room.total)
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
    """source → applications → a binary tree over the nodes → sink.

    An application reaches the nodes that it does not avoid through a few subtrees, which saves an
    arc for each pair. Branch i has the children 2i and 2i + 1, and the last branches are nodes.
    """

    def __init__(
        self, sizes: Mapping[str, int], avoided: Sequence[frozenset[str]], new_node_cost: int = 0
    ) -> None:
        self._solver = SimpleMinCostFlow()
        self._leaf = {name: branch for branch, name in enumerate(sizes, start=len(sizes))}
        self._tree = tree = _FIRST_APP + len(avoided)
        for name, size in sizes.items():
            self._arc(tree + self._leaf[name], _SINK, size, 0)
        self._into = {
            branch: self._arc(tree + branch // 2, tree + branch, MAX_EDGE_SERVERS, 0)
            for branch in range(2, 2 * len(sizes))
        }
        self._entries = {
            (app, at): self._arc(_FIRST_APP + app, tree + at, MAX_EDGE_SERVERS, new_node_cost)
            for app, names in enumerate(avoided)
            for at in self._subtrees(names)
        }

    def supply(self, app: int, servers: int, cost: int) -> int:
        return self._arc(_SOURCE, _FIRST_APP + app, servers, cost)

    def link(self, app: int, node: str, servers: int, cost: int) -> int:
        return self._arc(_FIRST_APP + app, self._tree + self._leaf[node], servers, cost)

    def solve(self, most: int) -> None:
        self._solver.set_node_supply(_SOURCE, most)
        self._solver.set_node_supply(_SINK, -most)
        status = self._solver.solve_max_flow_with_min_cost()
        if status != SimpleMinCostFlow.OPTIMAL:
            raise RuntimeError(f"placing edge servers on nodes ended with {status}")

    def flow(self, arcs: Iterable[int]) -> int:
        return int(sum(map(self._solver.flow, arcs)))

    def add_new_nodes(self, placement: Placement) -> None:
        """Follows the servers down the tree, dividing at most one batch at each branch."""
        batches = defaultdict(list)
        for (app, branch), arc in self._entries.items():
            if servers := self._solver.flow(arc):
                batches[branch].append((app, servers))
        for branch, arc in self._into.items():
            above, left = batches[branch // 2], self._solver.flow(arc)
            while left:
                app, servers = above.pop()
                taken = min(left, servers)
                batches[branch].append((app, taken))
                left -= taken
                if servers > taken:
                    above.append((app, servers - taken))
        for node, branch in self._leaf.items():
            for app, servers in batches[branch]:
                placement[app][node] += servers

    def _subtrees(self, avoided: frozenset[str]) -> Iterator[int]:
        """The branches whose leaves are exactly the other nodes."""
        if not avoided and self._leaf:
            yield 1
            return
        count = len(self._leaf)
        gaps = sorted(self._leaf[name] for name in avoided)
        for before, high in pairwise([count - 1, *gaps, 2 * count]):
            low = before + 1
            while low < high:
                if low % 2:
                    yield low
                if high % 2:
                    yield high - 1
                low, high = (low + 1) // 2, high // 2

    def _arc(self, tail: int, head: int, capacity: int, cost: int) -> int:
        return int(self._solver.add_arc_with_capacity_and_unit_cost(tail, head, capacity, cost))
