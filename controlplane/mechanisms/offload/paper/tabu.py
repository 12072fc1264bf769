"""Busani's tabu search, which trades cloud servers for edge servers at the heuristic's fee."""

import random
from collections import deque
from collections.abc import Iterator, Sequence

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.offload.model.assignment import Assignment, Split
from controlplane.mechanisms.offload.problem import Demand

_ITERATIONS = 500  # More steps may find a better plan, but take longer.
_MEMORY = 50  # Recent plans that are barred. More escapes longer cycles, but closes more ways.

_Move = dict[int, Split]
"""The applications that change, and their new splits."""


def tabu(
    demand: Demand, capacity: int, start: Assignment, at_random: bool, deadline: Deadline
) -> Assignment:
    """Steps to the most profitable neighbour not seen lately, or a random one (Algorithm 3.7)."""
    draw = random.Random(0)
    best = current = start
    recent = deque([_signature(start)], maxlen=_MEMORY)
    for _ in range(_ITERATIONS):
        neighbours = []
        for move in _moves(current.splits, capacity, draw):
            if deadline.expired():
                return best
            splits = [move.get(app, split) for app, split in enumerate(current.splits)]
            neighbour = Assignment.of(demand, start.fee, splits)
            if _signature(neighbour) not in recent:
                neighbours.append(neighbour)
        if not neighbours:
            break
        current = draw.choice(neighbours) if at_random else max(neighbours, key=lambda n: n.profit)
        recent.append(_signature(current))
        if current.profit > best.profit:
            best = current
    return best


def _signature(assignment: Assignment) -> list[tuple[int, int, int]]:
    return [(s.edge_servers, s.cloud_servers, len(s.edge)) for s in assignment.splits]


def _cloud_utilization(split: Split) -> float:
    app = split.audience.application
    return len(split.cloud) * app.requests_per_s * app.cloud_time_s / split.cloud_servers


def _moves(splits: Sequence[Split], capacity: int, draw: random.Random) -> Iterator[_Move]:
    """Switches off one server of the least used cloud group that can spare it (Algorithm 3.5)."""
    idle = capacity - sum(split.edge_servers for split in splits)
    in_cloud = [app for app, split in enumerate(splits) if split.cloud_servers]
    for app in sorted(in_cloud, key=lambda app: _cloud_utilization(splits[app])):
        grown = splits[app].with_cloud_servers(splits[app].cloud_servers - 1)
        if grown.edge_servers > capacity:
            continue
        lacking = grown.edge_servers - splits[app].edge_servers - idle
        if lacking <= 0:
            yield {app: grown}
        else:
            yield from ({app: grown} | move for move in _releases(splits, app, lacking, draw))
        return


def _releases(
    splits: Sequence[Split], taker: int, lacking: int, draw: random.Random
) -> Iterator[_Move]:
    """Each way for one other application, or two, to give up edge servers (Algorithm 3.6)."""
    held = {app: s.edge_servers for app, s in enumerate(splits) if app != taker and s.edge_servers}
    for giver, servers in held.items():
        move = {giver: splits[giver].with_edge_servers(max(0, servers - lacking))}
        rest = lacking - servers
        if rest <= 0:
            yield move
        elif able := [app for app in held if app != giver and held[app] >= rest]:
            second = draw.choice(able)
            yield move | {second: splits[second].with_edge_servers(held[second] - rest)}
