"""The search with quotas: anneal the shadow prices, and try posted prices one or two at a time.

A chain runs `warm_up`, `try_prices` and `cool_down` in that order, and `solution` reads its plan.
Where admission is for profit, each of them also tries services in and out of the plan.
"""

from collections.abc import Sequence

import numpy as np

from controlplane.mechanisms.arrays import Floats, Mask
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.pricing.posted.buy_in_turn import (
    buying_order,
    serve_in_turn,
    within_quotas,
)
from controlplane.mechanisms.pricing.posted.first_plan import Start
from controlplane.mechanisms.pricing.problem import Solution
from controlplane.mechanisms.pricing.response.best_response import Followers
from controlplane.mechanisms.pricing.search.schedule import between, paced
from controlplane.mechanisms.pricing.search.shadow_prices import ShadowPrices

Odds = Sequence[tuple[Floats, Floats]]

_ROUNDS = 100  # Of warming up, and of cooling down. More pack better, but leave less for trials.
_TRIALS_PER_ROUND = 10  # More spend more of the time on prices, judged by staler tolls.
# The atoms over which a margin fades. Wider lets load move more freely, but misjudges the profit.
_WIDEST, _WIDE, _NARROW, _NARROWEST = 60.0, 40.0, 10.0, 0.5
_HOT, _MILD, _COLD = 0.15, 0.02, 0.004  # Hotter escapes poor placements, but undoes good ones.
_LIGHT_FINE, _HEAVY_FINE = 2.0, 100.0  # In margins. Heavier keeps the limits, but blocks detours.
_TOLERATED_LOSS = 0.15  # At the first trial. More escapes poor prices, but drifts from good ones.
_SWAP_SHARE = 0.4  # More swaps match prices to nodes, but leave fewer trials to change the mix.
_LIKELY_SHARE = 0.5  # More jumps to the bound's prices leave fewer single steps along the menu.
_LEAST_CHANCE = 0.05  # Of a price that the bound dislikes. More finds its errors but wastes trials.
_MOST_DRAWS = 50  # For one proposal. More skip fewer trials, but spin where no change is likely.
_SETTLING_PASSES = 5  # More judge a new price more fairly, and make each trial slower.
_PATIENCE = 4  # A trial must be on course to win within this many passes. More is fairer, slower.
_NEW_PAIR_SHARE = 0.1  # Of full nodes that a trial revisits. More is also fairer and slower.
# A round visits one in so many possible placements, or the least. More visits find more, slowly.
_ONE_PAIR_IN, _LEAST_PAIRS = 5, 20
_BULKY = 0.4  # An image over this share of a typical node's storage is tried out of the plan too.
_REVIEWS = (
    4  # Of admissions, during the trials. More follow the prices closer, but take their time.
)
_REVIEW_SHARE = 0.15  # Of a stage's remaining time, for one review. More reach more services.
_FIRM_FROM = (
    0.6  # When cooling down has got this far, the fines are heavy enough for a last review.
)


class QuotaSearch:
    """One chain of the search. Temperatures are in units of what moving one atom can earn."""

    def __init__(self, start: Start, prices: Floats, seed: int) -> None:
        """It keeps the promised services that `start` admits, and chooses among the others."""
        problem, self._random = start.solution.problem, np.random.default_rng(seed)
        self._followers = Followers(problem)
        admitted = start.solution.admitted | (problem.optional & start.candidates)
        self.state = ShadowPrices(problem, admitted, self._random)
        for node, price in enumerate(prices):
            self.state.set_price(node, price)
        large = problem.size_gb > _BULKY * np.median(problem.storage_gb)
        self._bulky = large & problem.for_profit & ~problem.promised
        self._on_trial = np.flatnonzero(admitted & (problem.optional | self._bulky))
        for service in self._on_trial.tolist():
            # Large images are hard to add later, and hard to get rid of, so chains differ in this.
            if (self._bulky[service] and seed % 2 == 0) or not self._can_serve(service):
                self.state.set_present(service, False)

    def warm_up(self, deadline: Deadline) -> None:
        """Fill the nodes at the prices as they are."""
        for progress in paced(_ROUNDS, deadline):
            self.state.set_softness(between(_WIDEST, _WIDE, progress), _LIGHT_FINE)
            self._round(between(_HOT, _COLD, progress))
        self._review(deadline)

    def try_prices(self, odds: Odds, trials: int, deadline: Deadline) -> None:
        reviews = 0
        for progress in paced(trials // _TRIALS_PER_ROUND, deadline):
            self.state.set_softness(between(_WIDE, _NARROW, progress), _LIGHT_FINE)
            self._round(_COLD)
            if progress * _REVIEWS >= reviews:
                reviews += 1
                self._review(deadline.share(_REVIEW_SHARE))
            score = self.state.score()
            for _ in range(_TRIALS_PER_ROUND):
                if deadline.expired():
                    return
                if changes := self._propose(odds):
                    loss = _TOLERATED_LOSS * (1 - progress) * self.state.stake
                    tolerance = loss * self._random.exponential()
                    score = self._trial(changes, score, tolerance)

    def cool_down(self, deadline: Deadline) -> None:
        reviewed = False
        for progress in paced(_ROUNDS, deadline):
            self.state.set_softness(
                between(_NARROW, _NARROWEST, progress), between(_LIGHT_FINE, _HEAVY_FINE, progress)
            )
            self._round(between(_MILD, _COLD / 2, progress))
            if progress >= _FIRM_FROM and not reviewed:
                reviewed = True
                self._review(deadline.share(0.5))

    def solution(self, deadline: Deadline) -> Solution:
        """The services' true responses to the quotas."""
        problem, state = self.state.problem, self.state
        stock = within_quotas(self._followers, state.prices.copy(), state.quotas(), deadline)
        # The search does not see spread, so such a service may have been left with nothing.
        again = [
            s for s in buying_order(problem) if not stock.purchases[s] or problem.min_nodes[s] > 1
        ]
        return serve_in_turn(stock, again, deadline)

    def _can_serve(self, service: int) -> bool:
        """Whether it could meet its limits at the current prices, if it had the pool to itself."""
        problem, prices = self.state.problem, self.state.prices
        nodes = np.flatnonzero(problem.placeable[service] & ~np.isnan(prices))
        terms = (nodes, prices[nodes], problem.most_alone(service)[nodes], np.ones(len(nodes)))
        return self._followers.least_need(service, *terms) is not None

    def _review(self, deadline: Deadline) -> None:
        """Try each service that is on trial out of the plan if it is in, and in if it is out."""
        state = self.state
        for service in self._random.permutation(self._on_trial).tolist():
            if deadline.expired():
                return
            if state.present[service] or self._can_serve(service):
                before, score = state.snapshot(), state.score()
                if not self._switch(service, score):
                    state.restore(before)

    def _switch(self, service: int, score: float) -> bool:
        """Take the service out or in, and let the others settle. Returns whether that gains."""
        state, random = self.state, self._random
        own = np.arange(len(state.present)) == service
        touched, last = state.placed[service], -np.inf
        state.set_present(service, not state.present[service])
        wanted = state.wanted
        first = wanted & (own[:, None] | (touched & ~self._bulky[:, None]))
        state.visit(random.permutation(np.flatnonzero(first)), _COLD)
        for _ in range(_SETTLING_PASSES):
            if (reached := state.score()) > score:
                return True
            if reached + _PATIENCE * (reached - last) < score:
                return False
            last, placed = reached, state.placed
            touched = touched | placed[service]
            concerned = own | placed[:, touched].any(axis=1)
            nearby = (placed | state.has_room | touched) & wanted & concerned[:, None]
            state.visit(random.permutation(np.flatnonzero(nearby)), _COLD)
        return state.score() > score

    def _round(self, temperature: float) -> None:
        """Visit every placement, and a sample of the pairs that could become one."""
        state, random = self.state, self._random
        wanted = np.flatnonzero(state.wanted)
        placed = np.flatnonzero(state.placed)
        if wanted.size:
            others = random.choice(
                wanted, max(len(placed), len(wanted) // _ONE_PAIR_IN, _LEAST_PAIRS)
            )
            state.visit(random.permutation(np.append(placed, others)), temperature)
            state.adjust_tolls()

    def _propose(self, odds: Odds) -> dict[int, float]:
        """New prices for one node, or for two that trade places. Likely prices come up more."""
        random, prices = self._random, self.state.prices
        for _ in range(_MOST_DRAWS):
            node, other = random.integers(len(prices), size=2).tolist()
            if random.random() < _SWAP_SHARE:
                changes = {node: prices[other], other: prices[node]}
            else:
                changes = {node: self._nearby_price(node, odds[node][0])}
            if not _same(changes[node], prices[node]):
                chance = min(self._chance(odds, *change) for change in changes.items())
                if random.random() < chance:
                    return changes
        return {}

    def _nearby_price(self, node: int, likely: Floats) -> float:
        menu, price = self.state.problem.menus[node], self.state.prices[node]
        if np.isnan(price) or self._random.random() < _LIKELY_SHARE:
            return float(self._random.choice(likely))
        level = np.searchsorted(menu, price) + self._random.choice((-1, 1))
        return float(menu[np.clip(level, 0, len(menu) - 1)])

    def _chance(self, odds: Odds, node: int, price: float) -> float:
        likely, weights = odds[node]
        if np.isnan(price):
            return float(weights[-1]) + _LEAST_CHANCE
        if price not in self.state.problem.menus[node]:
            return 0.0
        band = np.searchsorted(likely[:-1], price, "right") - 1
        if band < 0:
            return _LEAST_CHANCE * bool(self.state.problem.dependent.any())
        return float(weights[band]) + _LEAST_CHANCE

    def _trial(self, changes: dict[int, float], score: float, tolerance: float) -> float:
        """Post the new prices, let the services concerned settle, and undo it all if it loses."""
        state, random = self.state, self._random
        before, changed = state.snapshot(), np.zeros(len(state.prices), dtype=bool)
        changed[list(changes)] = True
        concerned: Mask = np.asarray(state.placed[:, changed].any(axis=1))
        for node, price in changes.items():
            state.set_price(node, price)
        wanted = state.wanted
        newcomers, last = np.flatnonzero(wanted & changed), -np.inf
        for _ in range(_SETTLING_PASSES):
            state.visit(random.permutation(newcomers), _COLD)
            placed = state.placed
            concerned |= placed[:, changed].any(axis=1)
            nearby = placed | state.has_room | (random.random(placed.shape) < _NEW_PAIR_SHARE)
            state.visit(
                random.permutation(np.flatnonzero(nearby & wanted & concerned[:, None])), _COLD
            )
            reached = state.score()
            if reached > score - tolerance:
                return reached
            if reached + _PATIENCE * (reached - last) < score:
                break
            last = reached
        state.restore(before)
        return score


def _same(price: float, other: float) -> bool:
    return bool(price == other or (np.isnan(price) and np.isnan(other)))
