"""Rounds with the private bidders that are connected. One that is slow is not waited for."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any, TypeVar

from controlplane.mechanisms.interface import Rounds
from controlplane.runtime.clock import Clock
from controlplane.runtime.errors import NotNowError, PlanningError
from controlplane.scenario.types import Scenario
from edgemarket.internal.tasks import wait_for_event

T = TypeVar("T")

PROMPT_S = 0.5
"""A bidder that takes longer to answer is not waited for again until it is prompt."""


class Line:
    """The controller's end of one bidder's stream."""

    def __init__(self, on_answer: Callable[[], None]) -> None:
        self.asked = asyncio.Event()
        self.prompt = True
        self.bids: Mapping[str, float] | None = None
        self.asked_at: float | None = None
        """Set while an announcement is unanswered."""
        self._on_answer = on_answer
        self._announcement: Mapping[str, Any] | None = None
        self._replaced = False

    def ask(self, announcement: Mapping[str, Any]) -> None:
        self._announcement, self.asked_at = announcement, time.monotonic()
        self.asked.set()

    def take(self) -> Mapping[str, Any] | None:
        if self._replaced:
            raise NotNowError("a newer stream now bids for this service")
        self.asked.clear()
        announcement, self._announcement = self._announcement, None
        return announcement

    def answer(self, bids: Mapping[str, float]) -> None:
        self.prompt = time.monotonic() - (self.asked_at or 0.0) <= PROMPT_S
        self.bids, self.asked_at = bids, None
        self._on_answer()

    def replace(self) -> None:
        self._replaced = True
        self.asked.set()


class Bidders:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._heard_at: dict[str, float] = {}
        self._lines: dict[str, Line] = {}
        self._news = asyncio.Event()

    @contextlib.contextmanager
    def connect(self, service: str) -> Iterator[Line]:
        if service in self._lines:
            self._lines[service].replace()

        def on_answer() -> None:
            self._heard_at[service] = self._clock.now()
            self._news.set()

        line = self._lines[service] = Line(on_answer)
        on_answer()
        try:
            yield line
        finally:
            if self._lines.get(service) is line:
                del self._lines[service]
            self._news.set()

    def silent_s(self, service: str) -> float:
        """How long a bidder has been gone, or has owed an answer. It counts from the first call."""
        line, now = self._lines.get(service), self._clock.now()
        if line and line.asked_at is None:
            self._heard_at[service] = now
        return now - self._heard_at.setdefault(service, now)

    def keep_only(self, services: Container[str]) -> None:
        self._heard_at = {name: time for name, time in self._heard_at.items() if name in services}

    async def negotiate(self, open_rounds: Callable[[], Rounds], limit_s: float) -> Scenario:
        """Run rounds until the bids settle or the time is up."""
        rounds = await _in_thread(open_rounds)
        until = time.monotonic() + limit_s
        while time.monotonic() < until:
            for service, line in self._lines.items():
                free = line.asked_at is None and line.bids is None
                if free and (announcement := rounds.announcement(service)):
                    line.ask(announcement)
            await self._wait_for_answers(until)
            bids = self._collect()
            if not bids or await _in_thread(rounds.step, bids):
                break
        return rounds.scenario()

    async def _wait_for_answers(self, until: float) -> None:
        limit = min(until, time.monotonic() + PROMPT_S)
        while awaited := [x for x in self._lines.values() if x.prompt and x.asked_at is not None]:
            self._news.clear()
            if not await wait_for_event(self._news, limit - time.monotonic()):
                for line in awaited:
                    line.prompt = limit == until
                return

    def _collect(self) -> dict[str, Mapping[str, float]]:
        bids = {name: line.bids for name, line in self._lines.items() if line.bids is not None}
        for name in bids:
            self._lines[name].bids = None
        return bids


async def _in_thread(work: Callable[..., T], *arguments: object) -> T:
    try:
        return await asyncio.to_thread(work, *arguments)
    except Exception as error:
        raise PlanningError("crashed", f"the bidding raised {type(error).__name__}") from error
