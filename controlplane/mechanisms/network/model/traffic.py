"""The loads, delays and money that follow from a plan, worked out from the plan alone.

Reports and the verifier use this. The solvers keep their own books, so each checks the other.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from controlplane.mechanisms.network.plan import NetworkPlan, RoutePlan
from controlplane.mechanisms.network.scenario import NetworkScenario, Request

Queue = str | tuple[str, str]
"""A node's id, or one direction of a link as (from, to)."""


@dataclass(frozen=True)
class Stream:
    """The part of a request that takes one route."""

    request: Request
    route: RoutePlan

    @property
    def rate_gbps(self) -> float:
        return self.route.share * self.request.rate_gbps

    @property
    def payment(self) -> float:
        return self.route.price * self.rate_gbps

    @property
    def queues(self) -> list[Queue]:
        return [self.route.node, *pairwise(self.route.path)]


class Traffic:
    """For a plan whose routes exist in the scenario."""

    def __init__(self, scenario: NetworkScenario, plan: NetworkPlan) -> None:
        self.scenario = scenario
        self.arcs = scenario.arcs()
        self.streams = {
            request.id: [Stream(request, route) for route in plan.requests[request.id].routes]
            for request in scenario.requests
        }
        self.capacity: dict[Queue, float] = {n: p.capacity_gbps for n, p in plan.nodes.items()}
        self.capacity.update((ends, arc.bandwidth_gbps) for ends, arc in self.arcs.items())
        self.load: dict[Queue, float] = dict.fromkeys(self.capacity, 0.0)
        self.users: dict[Queue, list[Stream]] = defaultdict(list)
        for stream in self.all_streams():
            for queue in stream.queues:
                self.load[queue] += stream.rate_gbps
                self.users[queue].append(stream)

    def all_streams(self) -> list[Stream]:
        return [stream for streams in self.streams.values() for stream in streams]

    def utilization(self, queue: Queue) -> float:
        return self.load[queue] / self.capacity[queue] if self.capacity[queue] else 0.0

    def delay(self, queue: Queue) -> float:
        """In seconds per gigabit."""
        return 1 / (self.capacity[queue] - self.load[queue])

    def weight(self, queue: Queue) -> float:
        """What a follower would pay to be rid of one unit of this queue's delay."""
        policy = self.scenario.network
        return policy.processing_weight if isinstance(queue, str) else policy.link_weight

    def route_delay(self, stream: Stream) -> float:
        return sum(self.delay(queue) for queue in stream.queues)

    def expected_delay(self, request: str) -> float:
        return sum(s.route.share * self.route_delay(s) for s in self.streams[request])

    def disutility(self, request: str) -> float:
        """Its payment, plus the weighted delay of each queue on any of its routes."""
        streams = self.streams[request]
        queues = dict.fromkeys(queue for stream in streams for queue in stream.queues)
        return sum(s.payment for s in streams) + sum(self.weight(q) * self.delay(q) for q in queues)

    def link_cost(self, route: RoutePlan) -> float:
        """For each Gbps on the route."""
        return sum(self.arcs[ends].cost for ends in pairwise(route.path))

    def revenue(self) -> float:
        return sum(stream.payment for stream in self.all_streams())

    def cost(self) -> float:
        scenario = self.scenario
        compute = sum(scenario.compute_cost(n) * self.capacity[n.id] for n in scenario.nodes)
        return compute + sum(self.link_cost(s.route) * s.rate_gbps for s in self.all_streams())

    def total_delay(self) -> float:
        """Of the queues that carry traffic."""
        return sum(self.delay(queue) for queue, load in self.load.items() if load > 0)


def describe(queue: Queue) -> str:
    return f"node {queue}" if isinstance(queue, str) else f"link {queue[0]} → {queue[1]}"
