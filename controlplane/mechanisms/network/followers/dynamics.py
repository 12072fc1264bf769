"""The paper's ways to the followers' equilibrium: best responses, and the potential's minimiser."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.elementwise.inv_pos import inv_pos
from scipy import sparse

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.network.followers.game import Game, minimise


def best_response(game: Game, shares: Floats, request: int, deadline: Deadline) -> Floats:
    """The shares after one request has made its best split, given everyone else's."""
    own = game.owner == request
    crosses = game.crosses[:, own]
    crosses = crosses.toarray() if sparse.issparse(crosses) else crosses
    queues = crosses.any(axis=1)
    alone = replace(
        game,
        crosses=crosses[queues],
        owner=np.zeros(own.sum(), dtype=np.intp),
        rate=game.rate[own],
        price=game.price[own],
        capacity=game.capacity[queues],
        background=game.load(np.where(own, 0.0, shares))[queues],
        weight=game.weight[queues],
    )
    answer = minimise(alone, shares[own], deadline)
    changed = shares.copy()
    if answer is not None:
        changed[own] = answer
    return changed


def respond(
    game: Game,
    shares: Floats,
    deadline: Deadline,
    *,
    parallel: bool = False,
    tolerance: float = 1e-4,
    rounds: int = 30,
) -> Floats:
    """Rounds of best responses from shares that fit, until none moves by more than `tolerance`."""
    for _ in range(rounds):
        before, moves = shares, np.zeros_like(shares)
        for request in range(game.owner.max() + 1):
            if deadline.expired():
                return shares
            if parallel:
                moves += best_response(game, before, request, deadline) - before
            else:
                shares = best_response(game, shares, request, deadline)
        if parallel:
            shares = _damped(game, before, moves)
        if np.abs(shares - before).max() <= tolerance:
            break
    return shares


def _damped(game: Game, shares: Floats, moves: Floats) -> Floats:
    """Followers who all move at once can overload a queue or swap places for ever.

    So they go only part of the way. The mean of their moves is always safe, by convexity.
    """
    players = game.owner.max() + 1
    fractions = [f for f in 0.5 ** np.arange(20) if f > 1 / players] + [1 / players]
    steps: list[Floats] = [shares + fraction * moves for fraction in fractions]
    return min(filter(game.fits, steps), key=game.potential, default=shares)


def minimise_potential(game: Game, deadline: Deadline) -> Floats | None:
    """The potential's minimiser on CVXPY, to Clarabel's accuracy. None if it finds none."""
    routes = len(game.owner)
    members = sparse.csr_array((np.ones(routes), (game.owner, np.arange(routes))))
    shares = cp.Variable(routes, nonneg=True)
    load = game.background + game.crosses @ multiply(game.rate, shares)
    utilization = multiply(1 / game.capacity, load)
    payments = (game.above_least(game.price) * game.rate) @ shares
    waiting = (game.weight / game.capacity) @ inv_pos(1 - utilization)
    program = cp.Problem(
        cp.Minimize(payments + waiting),
        [members @ shares == 1, utilization <= game.max_utilization],
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            program.solve(solver=cp.CLARABEL, time_limit=max(deadline.remaining(), 1e-3))
    except cp.SolverError:
        return None
    return game.normalised(np.asarray(shares.value)) if program.status == cp.OPTIMAL else None
