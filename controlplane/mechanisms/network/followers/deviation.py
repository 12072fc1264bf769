"""How much could be saved by splitting requests differently over a plan's routes.

The solvers find a split by Newton's method. This asks the opposite question with a linear program:
each queue's delay is replaced by line segments that never lie above it, so the answer is never
less than the true saving, and near the plan it is at most about twice as much.
"""

from collections.abc import Callable

import numpy as np

from controlplane.mechanisms.linear import Program, Status
from controlplane.mechanisms.network.model.traffic import Queue, Stream, Traffic

_STEPS = np.concatenate(([0.0], 1e-4 * 2.0 ** np.arange(36)))
"""Where the segments start, as the change in a queue's load over its spare capacity."""


def best_deviation(
    traffic: Traffic, unit_cost: Callable[[Stream], float], weight: Callable[[Queue], float]
) -> tuple[float | None, str]:
    """The most that Σ unit_cost × Gbps + Σ weight × delay can fall, and who would move most.

    The saving is None if the linear program fails.
    """
    choices = [s for s in traffic.streams.values() if len(s) > 1 and s[0].request.rate_gbps > 0]
    if not choices:
        return 0.0, ""
    streams = [stream for group in choices for stream in group]
    rates = np.array([stream.request.rate_gbps for stream in streams])
    owners = np.repeat(np.arange(len(choices)), [len(group) for group in choices])
    crossing: dict[Queue, list[int]] = {}
    for index, stream in enumerate(streams):
        for queue in stream.queues:
            crossing.setdefault(queue, []).append(index)
    costs = np.array([unit_cost(stream) for stream in streams]) * rates
    money = float(costs.sum() + sum(weight(q) * traffic.delay(q) for q in crossing)) or 1.0

    program = Program()
    shares = np.array([stream.route.share for stream in streams])
    shifts = program.variables(len(streams), -shares, 1.0, gain=-costs / money)
    program.add(program.rows(len(choices), 0.0, 0.0)[owners], shifts)
    for queue, members in crossing.items():
        reach = min(rates[members].sum(), traffic.capacity[queue])
        row = _delay_change(program, traffic, queue, reach, weight(queue) / money)
        program.add(row, shifts[members], rates[members] / reach)

    result = program.solve(engine="glop")
    if result.status is not Status.OPTIMAL:
        result = program.solve(engine="highs")
    if result.status is not Status.OPTIMAL:
        return None, ""
    mover = streams[int(np.argmax(np.abs(result.values[shifts]) * rates))]
    return result.objective * money, mover.request.id


def _delay_change(
    program: Program, traffic: Traffic, queue: Queue, reach: float, weight: float
) -> int:
    """A row, change in load = Σ rises − Σ falls, in units of `reach`: the most it can change.

    Each segment has the slope of 1 / (capacity − load) at its end nearest the plan.
    """
    capacity, load = traffic.capacity[queue], traffic.load[queue]
    spare = capacity - load
    headroom = max(0.0, traffic.scenario.network.max_utilization * capacity - load)
    row = program.rows(1, 0.0, 0.0)
    for sign, room in ((1.0, min(headroom, reach)), (-1.0, min(load, reach))):
        starts = spare * _STEPS[spare * _STEPS < room]
        widths = np.diff(starts, append=room)
        slopes = weight / (spare - sign * starts) ** 2
        segments = program.variables(len(starts), 0.0, widths / reach, gain=-sign * slopes * reach)
        program.add(row, segments, -sign)
    return int(row[0])
