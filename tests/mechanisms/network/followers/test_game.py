"""The followers' game: best responses, the potential's minimiser, and what a deviation gains."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy import sparse

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.network.followers.dynamics import minimise_potential, respond
from controlplane.mechanisms.network.followers.game import Game, minimise
from controlplane.mechanisms.network.model.traffic import Traffic
from tests.mechanisms.network.scenarios import AMPLE_S, generated, planned, scenario


def random_game(seed, utilization=0.6):
    """Four requests with three routes each over seven queues, and even shares that fit."""
    random = np.random.default_rng(seed)
    crosses = (random.random((7, 12)) < 0.3) | (np.arange(12) % 7 == np.arange(7)[:, None])
    owner, shares = np.repeat(np.arange(4), 3), np.full(12, 1 / 3)
    rate = random.uniform(10, 50, 4)[owner]
    game = Game(
        crosses=crosses.astype(float),
        owner=owner,
        rate=rate,
        price=random.uniform(0.95, 1, 12),
        capacity=crosses @ (rate * shares) / utilization,
        background=np.zeros(7),
        weight=np.full(7, 10.0),
        max_utilization=0.99,
    )
    return game, shares


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_best_response_reaches_the_minimiser_of_the_potential(seed, parallel):
    game, start = random_game(seed)
    deadline = Deadline(AMPLE_S)
    target = minimise_potential(game, deadline)
    reached = respond(game, start, deadline, parallel=parallel, tolerance=1e-5, rounds=500)
    assert game.potential(start) > game.potential(target) + 0.01
    assert game.potential(reached) == pytest.approx(game.potential(target), abs=1e-5)
    assert game.load(reached) == pytest.approx(game.load(target), abs=0.02)


def test_parallel_responses_do_not_all_rush_to_the_empty_node():
    game = Game(
        crosses=np.tile(np.eye(2), 4),
        owner=np.repeat(np.arange(4), 2),
        rate=np.full(8, 12.0),
        price=np.ones(8),
        capacity=np.array([50.0, 20.0]),
        background=np.zeros(2),
        weight=np.full(2, 10.0),
        max_utilization=0.99,
    )
    reached = respond(game, np.tile([1.0, 0.0], 4), Deadline(AMPLE_S), parallel=True)
    assert game.load(reached) == pytest.approx([39, 9], abs=0.01)


@pytest.mark.parametrize("utilization", [0.3, 0.9, 0.989])
@pytest.mark.parametrize("seed", range(4))
def test_newton_agrees_with_cvxpy_on_dense_and_sparse_games(seed, utilization):
    game, start = random_game(seed, utilization)
    deadline = Deadline(AMPLE_S)
    target = game.potential(minimise_potential(game, deadline))
    for form in (game, replace(game, crosses=sparse.csr_array(game.crosses))):
        found = minimise(form, start, deadline)
        assert game.fits(found)
        assert game.potential(found) == pytest.approx(target, rel=1e-6)


def test_a_game_that_cannot_fit_has_no_equilibrium():
    game, start = random_game(0, utilization=5)
    assert minimise(game, start, Deadline(AMPLE_S)) is None
    assert minimise_potential(game, Deadline(AMPLE_S)) is None


def deviations(given, plan):
    """Each request's gain from each shift of traffic between two of its routes that fits."""
    before = Traffic(given, plan)
    for name, request in plan.requests.items():
        for source, target in permutations(range(len(request.routes)), 2):
            for part in (1, 0.3, 0.03, 0.003):
                routes = list(request.routes)
                shift = part * routes[source].share
                for index, change in ((source, -shift), (target, shift)):
                    share = routes[index].share + change
                    routes[index] = routes[index].model_copy(update={"share": share})
                requests = plan.requests | {name: request.model_copy(update={"routes": routes})}
                after = Traffic(given, plan.model_copy(update={"requests": requests}))
                if max(map(after.utilization, after.load)) <= given.network.max_utilization + 1e-9:
                    yield before.disutility(name) - after.disutility(name)


@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("seed", range(2))
def test_no_follower_gains_by_deviating(method, seed):
    given = generated(nodes=5, scale=1.4, seed=seed)
    gains = list(deviations(given, planned(given, method)))
    assert gains
    assert max(gains) < 1e-7


def test_a_follower_would_gain_by_leaving_the_leader_optimal_split():
    given = scenario({"ab": 80}, [("a", 55)])
    assert max(deviations(given, planned(given, "leader-optimal"))) > 1
