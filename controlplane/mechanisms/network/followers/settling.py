"""Finds the split that results from a design: the followers' equilibrium, or the operator's."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.network.followers.dynamics import minimise_potential
from controlplane.mechanisms.network.followers.game import DENSE_ROUTES, Game, minimise
from controlplane.mechanisms.network.followers.steering import Steering
from controlplane.mechanisms.network.problem import OVERLOAD, Design, Offer, Problem

_UNUSED_SHARE = 1e-7  # A route with less is withdrawn. More would drop real traffic.

Approach = Callable[[Game, Floats], Floats]


class Split(Enum):
    FOLLOWERS = auto()
    """The equilibrium at the prices offered."""
    STEERED = auto()
    """The equilibrium at the best prices that the operator can find."""
    OPERATOR = auto()
    """What the operator would choose if followers had no say."""


class Settler:
    def __init__(
        self, problem: Problem, split: Split, deadline: Deadline, approach: Approach | None = None
    ) -> None:
        """`approach` moves followers towards their equilibrium before Newton's method ends it."""
        self.problem = problem
        self.split = split
        self.deadline = deadline
        self._approach = approach
        self._solved: dict[object, list[Offer]] = {}

    def settle(self, design: Design) -> Design:
        """A valid design. It leaves out requests that do not fit or that time ran out for."""
        capacity = self.problem.capacity(design.levels)
        bound = [o[0]._replace(share=1.0) for o in design.by_request.values() if len(o) == 1]
        offers = self._fitting(bound, capacity)
        background = self.problem.load(offers)
        for group in _groups([o for o in design.by_request.values() if len(o) > 1]):
            queues = sorted({queue for offer in group for queue in offer.route.queues})
            asked = tuple(
                o.route if self.split is Split.STEERED else (o.route, o.price) for o in group
            )
            key = (asked, capacity[queues].tobytes(), background[queues].tobytes())
            if key not in self._solved and not self.deadline.expired():
                self._solved[key] = self._solve(group, capacity, background)
            offers += self._solved.get(key, [])
        return design.offering(offers)

    def _fitting(self, offers: list[Offer], capacity: Floats) -> list[Offer]:
        """Of requests with one route each, those that fit, the smallest first."""
        problem = self.problem
        room = ((problem.policy.max_utilization + OVERLOAD / 2) * capacity).tolist()
        kept = []
        for offer in sorted(offers, key=lambda offer: problem.rate[offer.route.request]):
            rate, queues = float(problem.rate[offer.route.request]), offer.route.queues
            if all(room[queue] >= rate for queue in queues):
                for queue in queues:
                    room[queue] -= rate
                kept.append(
                    problem.offer(offer.route, 1.0) if self.split is Split.STEERED else offer
                )
        return kept

    def _solve(self, offers: list[Offer], capacity: Floats, background: Floats) -> list[Offer]:
        problem = self.problem
        if self.split is Split.STEERED:
            offers = [problem.offer(offer.route, offer.share) for offer in offers]
        followers, operator = games(problem, offers, capacity, background)
        game = operator if self.split is Split.OPERATOR else followers
        prices, shares = followers.price, self._equilibrium(game, offers)
        if shares is None:
            return []
        if self.split is Split.STEERED:
            lowest = np.array([problem.price_range(offer.route)[0] for offer in offers])
            steered = Steering(followers, operator, lowest, prices, self.deadline).best(shares)
            prices, shares = steered.prices, steered.shares
        routes = [offer.route for offer in offers]
        settled = list(map(Offer, routes, shares.tolist(), prices.tolist()))
        used = [offer for offer in settled if offer.share > _UNUSED_SHARE]
        if len(used) == len(settled):
            return settled
        # An interior point leaves a trace on every route. Withdraw those, and settle the rest.
        game = games(problem, used, capacity, background)[self.split is Split.OPERATOR]
        shares = _no_worse(game, used, minimise(game, _shares(used), self.deadline))
        if shares is None:
            return settled
        return [o._replace(share=share) for o, share in zip(used, shares.tolist(), strict=True)]

    def _equilibrium(self, game: Game, offers: list[Offer]) -> Floats | None:
        start = game.normalised(_shares(offers) + 1e-300)
        possible = game.fits(start)
        if self._approach and possible:
            start = self._approach(game, start)
        shares = minimise(game, start, self.deadline)
        if shares is None and possible and not self.deadline.expired():
            shares = minimise_potential(game, self.deadline)
        return _no_worse(game, offers, shares if shares is not None and game.fits(shares) else None)


def games(
    problem: Problem, offers: list[Offer], capacity: Floats, background: Floats
) -> tuple[Game, Game]:
    """The game on these offers as the followers see it, and as the operator does."""
    crossed = [queue for offer in offers for queue in offer.route.queues]
    queues, rows = np.unique(crossed, return_inverse=True)
    columns = np.repeat(np.arange(len(offers)), [len(offer.route.queues) for offer in offers])
    crosses = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    requests = [offer.route.request for offer in offers]
    followers = Game(
        crosses=crosses if len(offers) > DENSE_ROUTES else crosses.toarray(),
        owner=np.unique(requests, return_inverse=True)[1],
        rate=problem.rate[requests],
        price=np.array([offer.price for offer in offers], dtype=float),
        capacity=capacity[queues],
        background=background[queues],
        weight=problem.follower_weight[queues],
        max_utilization=problem.policy.max_utilization,
    )
    return followers, replace(
        followers,
        price=np.array([problem.route_cost(offer.route) for offer in offers]),
        weight=np.full(len(queues), float(problem.policy.operator_latency_weight)),
    )


def _shares(offers: list[Offer]) -> Floats:
    return np.array([offer.share for offer in offers], dtype=float)


def _no_worse(game: Game, offers: list[Offer], found: Floats | None) -> Floats | None:
    """Keeps the proposed shares if they are as good, since indifferent followers do as asked."""
    proposed = game.normalised(_shares(offers) + 1e-300)
    if found is None or not game.fits(proposed):
        return found
    relative = replace(game, price=game.above_least(game.price))
    as_good = relative.potential(proposed) <= relative.potential(found) * (1 + 1e-13)
    return proposed if as_good else found


def _groups(choices: list[list[Offer]]) -> Iterator[list[Offer]]:
    """The offers of requests that are linked by shared queues."""
    linked = DisjointSet(range(len(choices)))
    first_user: dict[int, int] = {}
    for index, offers in enumerate(choices):
        for queue in {queue for offer in offers for queue in offer.route.queues}:
            linked.merge(index, first_user.setdefault(queue, index))
    for members in linked.subsets():
        yield sorted(offer for index in members for offer in choices[index])
