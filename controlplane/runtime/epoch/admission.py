"""Keeps the promises of a pool that admits for profit, around a mechanism that knows no history.

An epoch is first planned with every change. If that costs a service its place, it is planned again
without the changes that may be to blame: the service's own update, the growth of its measured
demand, and new orders with a priority. A service that this saves keeps its old order, or gets
notice. A service that has come to cost more than it pays gets notice too.
"""

from collections.abc import Awaitable, Callable, Iterator, Set
from dataclasses import dataclass, field, replace

from controlplane.mechanisms.admission import Applicant
from controlplane.runtime.epoch.planning import InForce
from controlplane.runtime.epoch.snapshot import Snapshot
from controlplane.runtime.orders.book import BUYER, Book
from controlplane.runtime.orders.places import ONE_WAY, PLACE, Place, undo_key
from controlplane.runtime.solving.jobs import Solution
from controlplane.store.entries import Documents

AT_A_LOSS = "it pays less than it costs to serve"
DISPLACED = "the operator has given its capacity to a service of higher priority"
_ROUNDING = 1e-6

Planner = Callable[[Book, Set[str]], Awaitable[tuple[Snapshot, Solution]]]
"""Plans a book. The services named keep the demand in force."""


@dataclass(frozen=True)
class Verdict:
    snapshot: Snapshot
    solution: Solution
    judged: Book
    """The book as it stood when the epoch began."""
    refused_updates: dict[str, str] = field(default_factory=dict)
    waiting: Set[str] = frozenset()
    displaced: Set[str] = frozenset()


async def judge(book: Book, plan: Planner, now: float) -> Verdict:
    if not book.config.admits_for_profit:
        return Verdict(*await plan(book, set()), book)
    judged = book.copy()
    first = verdict = Verdict(*await plan(judged, set()), judged)
    undone: dict[str, str] = {}
    steady: set[str] = set()
    waiting: set[str] = set()
    displaced: set[str] = set()
    for last_try in (False, True):
        lost = {n: why for n, why in _refusals(verdict).items() if judged.places.holds(n)}
        blamed = {n: why for n, why in lost.items() if _can_go_back(judged, n) and n not in undone}
        grown = (lost.keys() & judged.measured.keys()) - steady
        unchanged = (lost.keys() & verdict.snapshot.incumbents) - undone.keys() - blamed.keys()
        pushing = set(_new_with_priority(verdict)) if unchanged else set()
        if not (blamed or grown or pushing):
            break
        undone |= blamed
        steady |= grown
        waiting |= pushing
        displaced |= unchanged if pushing else set()
        # A third plan is the last, so it leaves every other update for the next epoch.
        put_off = {n for n in judged.places.unjudged if last_try and _can_go_back(judged, n)}
        trial = judged.copy()
        for name in undone.keys() | put_off:
            trial.apply(_way_back(judged, name))
        trial.apply({(PLACE, name): vars(_waiting(judged, now)) for name in waiting})
        verdict = Verdict(*await plan(trial, steady), judged)
        if put_off := put_off - undone.keys():
            verdict = replace(verdict, judged=_without_changes(judged, put_off))
    refused = _refusals(verdict)
    saved = {name: why for name, why in undone.items() if name not in refused}
    if waiting and displaced <= refused.keys() and not saved:
        return first
    return replace(
        verdict, refused_updates=saved, waiting=waiting, displaced=displaced - refused.keys()
    )


def inherited_places(book: Book, in_force: InForce) -> Documents:
    """When a pool starts to admit for profit, those that it was serving keep their places."""
    config = book.config
    if not config.admits_for_profit or config.mechanism.admits_for_profit(in_force.scenario):
        return {}
    planned = {buyer.id: buyer for buyer in config.mechanism.buyers(in_force.scenario)}
    return {
        (PLACE, name): vars(Place())
        for name, buyer in planned.items()
        if name in book.orders and in_force.outcome.services[name].admitted
        if isinstance(buyer, Applicant) and buyer.seeks_a_place
    }


def entries_after(verdict: Verdict, book: Book, now: float) -> Documents:
    """What a verdict changes in the book, which may have moved on while it was being reached."""
    changes: Documents = {}
    if not book.config.admits_for_profit:
        for name in {*book.places.by_owner, *book.places.unjudged}:
            changes |= book.places.forget(name)
        return changes
    for name, seen in verdict.judged.places.unjudged.items():
        if name in verdict.snapshot.left_out:
            continue
        undone, current = name in verdict.refused_updates, book.places.unjudged.get(name, {})
        for key, undo in seen.items():
            if current.get(key) is undo:
                changes[undo_key(name, key)] = None
                if undone and key != ONE_WAY:
                    changes[key] = undo.document
            elif key in current and not undone:
                changes[undo_key(name, key)] = {"before": verdict.judged.document(key)}
    for name in verdict.judged.orders.keys() & book.orders.keys():
        if (place := _place(verdict, name, now)) != book.places.by_owner.get(name):
            changes[PLACE, name] = vars(place) if place else None
    return changes


def _place(verdict: Verdict, name: str, now: float) -> Place | None:
    book, outcome = verdict.judged, verdict.solution.outcome
    buyer, place = book.orders[name].buyer, book.places.by_owner.get(name, Place())
    if name in verdict.waiting:
        return _waiting(book, now)
    if name in verdict.snapshot.left_out:
        return None if place.held else place
    if not (isinstance(buyer, Applicant) and outcome.services[name].admitted):
        return None
    if not (buyer.seeks_a_place or name in verdict.refused_updates):
        return None
    if name in book.places.unjudged:
        place = replace(place, refused_update=verdict.refused_updates.get(name, ""))
    kept = Place(refused_update=place.refused_update)
    under_notice = place.review_at is not None and name in verdict.snapshot.incumbents
    review_at = place.review_at if under_notice else now + book.config.terms.notice_s
    if name in verdict.displaced or (under_notice and place.notice == DISPLACED):
        return replace(kept, notice=DISPLACED, review_at=review_at)
    losing = outcome.margin(name) < -_ROUNDING * outcome.payment(name)
    if losing and buyer.priority <= 0 and name in verdict.snapshot.incumbents:
        return replace(kept, notice=AT_A_LOSS, review_at=review_at)
    return kept


def _waiting(book: Book, now: float) -> Place:
    return Place(held=False, waits_until=now + book.config.terms.notice_s)


def _refusals(verdict: Verdict) -> dict[str, str]:
    services = verdict.solution.outcome.services.items()
    return {name: service.reason for name, service in services if not service.admitted}


def _new_with_priority(verdict: Verdict) -> Iterator[str]:
    """Those that have waited out one notice do not wait for another."""
    for name, order in verdict.snapshot.orders.items():
        new = name not in verdict.judged.places.by_owner
        ranked = isinstance(order.buyer, Applicant) and order.buyer.priority > 0
        if new and ranked and verdict.solution.outcome.services[name].admitted:
            yield name


def _can_go_back(book: Book, name: str) -> bool:
    changed, buyer = book.places.unjudged.get(name, {}), book.orders[name].buyer
    is_new = (BUYER, name) in changed and changed[BUYER, name].document is None
    seeks = isinstance(buyer, Applicant) and buyer.seeks_a_place
    return bool(changed.keys() - {ONE_WAY}) and seeks and book.places.holds(name) and not is_new


def _way_back(book: Book, name: str) -> Documents:
    changes: Documents = {}
    for key, undo in book.places.unjudged[name].items():
        if key != ONE_WAY:
            changes |= {key: undo.document, undo_key(name, key): None}
    return changes


def _without_changes(book: Book, names: Set[str]) -> Book:
    book = book.copy()
    for name in names:
        book.apply(_way_back(book, name))
    return book
