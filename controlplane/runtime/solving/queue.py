"""Decides which of the waiting solves runs next."""

import asyncio
import contextlib
from collections.abc import AsyncIterator


class SolveQueue:
    """Lets `size` solves run at once, first come first served.

    So that a quick pool never waits out slow ones, a solve whose limit is at most half that of all
    those running goes ahead in one of `size` further places.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._running: list[float] = []
        self._waiting: dict[asyncio.Event, float] = {}

    def resize(self, size: int) -> None:
        self._size = size
        self._admit()

    @contextlib.asynccontextmanager
    async def take(self, time_limit_s: float) -> AsyncIterator[None]:
        turn = asyncio.Event()
        self._waiting[turn] = time_limit_s
        self._admit()
        try:
            await turn.wait()
            yield
        finally:
            if self._waiting.pop(turn, None) is None:
                self._running.remove(time_limit_s)
            self._admit()

    def _admit(self) -> None:
        for turn, limit_s in list(self._waiting.items()):
            # The longest solves hold the ordinary places, so quick ones cannot crowd those out.
            ordinary = [s for s in self._running if s > limit_s / 2]
            if len(self._running) < 2 * self._size and (
                len(ordinary) < self._size or 2 * limit_s <= min(self._running)
            ):
                del self._waiting[turn]
                self._running.append(limit_s)
                turn.set()
