"""Picks one split for each application, at least total cost, so that the edge servers fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.offload.exact.menu import Frontier

NOISE = 1e-13
"""The share of a sum that may be rounding error."""

_MAX_RENT_STEPS = 60  # Stopping sooner gives a looser bound, though still a true one.
_PAIRS_PER_STEP = 50_000
"""Larger steps are quicker, but take more memory and see the deadline later."""


class Selection(NamedTuple):
    picks: list[int]
    edge: float
    cost: float


def select(frontiers: Sequence[Frontier], picks: list[int]) -> Selection:
    edge = cost = 0.0
    for frontier, pick in zip(frontiers, picks, strict=True):
        edge += frontier.edge.item(pick)
        cost += frontier.cost.item(pick)
    return Selection(picks, edge, cost)


def find_rent(
    frontiers: Sequence[Frontier], capacity: int, deadline: Deadline
) -> tuple[float, Selection]:
    """The rent with the highest lower bound, and a good selection that fits.

    It holds one selection that fits and one that does not, and tries the rent at which they tie.
    """

    def cheapest(rent: float) -> Selection:
        return select(frontiers, [int((f.cost + rent * f.edge).argmin()) for f in frontiers])

    rent, over = 0.0, cheapest(0.0)
    if over.edge <= capacity:
        return rent, over
    under = select(frontiers, [0] * len(frontiers))
    for _ in range(_MAX_RENT_STEPS):
        rent = max(0.0, (under.cost - over.cost) / (over.edge - under.edge))
        found = cheapest(rent)
        tie = under.cost + rent * under.edge
        if found.cost + rent * found.edge >= tie * (1 - NOISE) or deadline.expired():
            break
        if found.edge <= capacity:
            under = found
        else:
            over = found
    return rent, _fill(frontiers, under, over, capacity)


def _fill(
    frontiers: Sequence[Frontier], under: Selection, over: Selection, capacity: int
) -> Selection:
    """Hands out the servers that `under` leaves idle, first to those with more in `over`."""
    picks, idle = list(under.picks), capacity - under.edge
    for app in sorted(range(len(picks)), key=lambda app: over.picks[app] <= picks[app]):
        if not idle:
            break
        frontier = frontiers[app]
        reach = idle + frontier.edge[picks[app]]
        picks[app] = int(frontier.cost[: frontier.edge.searchsorted(reach, "right")].argmin())
        idle = reach - frontier.edge[picks[app]]
    return select(frontiers, picks)


class _States(NamedTuple):
    """Partial selections. `regret` is what they cost, rent included, above the cheapest picks."""

    edge: Floats
    cost: Floats
    regret: Floats
    moves: Floats
    parent: Indices
    pick: Indices

    def take(self, which: Indices) -> "_States":
        return _States._make(column[which] for column in self)

    def plus(self, more: "_States") -> "_States":
        return _States._make(map(np.concatenate, zip(self, more, strict=True)))


def solve(
    frontiers: Sequence[Frontier],
    capacity: int,
    rent: float,
    max_cost: float,
    running: Sequence[int] | None,
    deadline: Deadline,
) -> Selection | None:
    """The cheapest selection, or None if it costs more than `max_cost`.

    cost = lower bound + Σ regret + rent × idle servers, so no regret can exceed the allowance.
    Of equally cheap selections, it takes the nearest to the edge servers now `running`.
    """
    rented = [frontier.cost + rent * frontier.edge for frontier in frontiers]
    floors = [float(costs.min()) for costs in rented]
    noise = NOISE * (sum(floors) + rent * capacity)
    allowance = max_cost - sum(floors) + rent * capacity + noise
    options = []
    for app, frontier in enumerate(frontiers):
        regret = rented[app] - floors[app]
        picks = ((regret <= allowance) & (frontier.edge <= capacity)).nonzero()[0]
        if not len(picks):
            return None
        edge = frontier.edge[picks]
        moves = 0 * edge if running is None else abs(edge - running[app])
        options.append(_States(edge, frontier.cost[picks], regret[picks], moves, picks, picks))

    least_to_come = sum(option.edge.item(0) for option in options)
    most_to_come = sum(option.edge.item(-1) for option in options)
    zero, first = np.zeros(1), np.zeros(1, np.intp)
    states, trail = _States(zero, zero, zero, zero, first, first), []
    for app, option in sorted(enumerate(options), key=lambda entry: len(entry[1].edge)):
        least_to_come -= option.edge[0]
        most_to_come -= option.edge[-1]
        window = _Window(capacity - most_to_come, capacity - least_to_come, rent, allowance)
        states = _extend(states, option, window, deadline)
        if not len(states.edge):
            return None
        trail.append((app, states.parent, states.pick))

    cheapest = (states.cost <= states.cost.min() * (1 + NOISE)).nonzero()[0]
    state = cheapest[states.moves[cheapest].argmin()]
    chosen = [0] * len(options)
    for app, parents, picks in reversed(trail):
        chosen[app], state = int(picks[state]), parents[state]
    return select(frontiers, chosen)


class _Window(NamedTuple):
    """Below `low` edge servers a state must leave some idle, and above `high` it cannot fit."""

    low: float
    high: float
    rent: float
    allowance: float


def _extend(states: _States, option: _States, window: _Window, deadline: Deadline) -> _States:
    """Each state with each pick of one more application, in steps of bounded time and memory."""
    low, high, rent, allowance = window
    rows = max(1, _PAIRS_PER_STEP // len(option.edge))
    kept = states
    for start in range(0, len(states.edge), rows):
        if deadline.expired():
            raise TimeoutError
        edge = states.edge[start : start + rows, None] + option.edge
        regret = states.regret[start : start + rows, None] + option.regret
        at_least = regret + rent * np.maximum(low - edge, 0)
        row, column = ((edge <= high) & (at_least <= allowance)).nonzero()
        parent = row + start
        found = _States(
            edge[row, column],
            states.cost[parent] + option.cost[column],
            regret[row, column],
            states.moves[parent] + option.moves[column],
            parent,
            option.pick[column],
        )
        kept = _undominated(kept.plus(found) if start else found)
    return kept


def _undominated(states: _States) -> _States:
    """Drops a state if a cheaper one has no more edge servers, or its equal has fewer moves."""
    if len(states.edge) < 2:
        return states
    order = np.lexsort((states.cost, states.edge))
    cost = states.cost[order]
    order = order[cost <= np.minimum.accumulate(cost) * (1 + NOISE)]
    order = order[np.lexsort((states.moves[order], states.edge[order]))]
    edge = states.edge[order]
    first = np.ones(len(order), bool)
    first[1:] = edge[1:] > edge[:-1]
    return states.take(order[first])
