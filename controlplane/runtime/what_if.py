"""Quotes and dry runs: a pool planned with a change that is never stored."""

from collections.abc import Callable
from dataclasses import replace

from controlplane.runtime.book import Book
from controlplane.runtime.errors import OverLimitError
from controlplane.runtime.jobs import Planner, Solution
from controlplane.runtime.pool import Pool

MAX_WAITING = 8
MAX_PER_CALLER = 4
QUOTE_TIME_LIMIT_S = 3.0


class WhatIf:
    """Has a planner of its own, so that no number of questions can delay an epoch."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._callers: list[str] = []

    async def plan(
        self, pool: Pool, caller: str, edit: Callable[[Book], None], time_limit_s: float
    ) -> Solution:
        if len(self._callers) >= MAX_WAITING or self._callers.count(caller) >= MAX_PER_CALLER:
            raise OverLimitError("too many quotes are waiting; try again shortly")
        book = pool.book.copy()
        edit(book)
        job = pool.job(pool.snapshot(book).scenario)
        if pool.in_force and job.scenario == pool.in_force.scenario:
            return pool.in_force.solution
        self._callers.append(caller)
        try:
            limit_s = min(job.time_limit_s, time_limit_s)
            return await self._planner.solve(replace(job, time_limit_s=limit_s))
        finally:
            self._callers.remove(caller)
