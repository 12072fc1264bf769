"""Quotes and dry runs: a pool planned with a change that is never stored."""

from collections.abc import Sequence
from dataclasses import replace

from controlplane.runtime.epoch.pool import Pool
from controlplane.runtime.errors import OverLimitError
from controlplane.runtime.orders.bidders import Bidders
from controlplane.runtime.orders.book import Book
from controlplane.runtime.solving.jobs import Planner, Solution

MAX_WAITING = 8
MAX_PER_CALLER = 4
QUOTE_TIME_LIMIT_S = 3.0


class Quotes:
    """Has a planner of its own, so that no number of questions can delay an epoch."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._callers: list[str] = []

    async def plan(
        self, pool: Pool, caller: str, books: Sequence[Book], time_limit_s: float
    ) -> list[Solution]:
        """A plan for each version of the pool's book, all as of this moment."""
        if len(self._callers) >= MAX_WAITING or self._callers.count(caller) >= MAX_PER_CALLER:
            raise OverLimitError("too many quotes are waiting; try again shortly")
        in_force = pool.in_force
        snapshots = [pool.snapshot(book) for book in books]
        limit_s = min(pool.config.time_limit_s, time_limit_s)
        self._callers.append(caller)
        try:
            jobs = [
                pool.job((await pool.with_private_bids(snapshot, Bidders())).scenario)
                for snapshot in snapshots
            ]
            return [
                in_force.solution
                if in_force and job.scenario == in_force.scenario
                else await self._planner.solve(replace(job, time_limit_s=limit_s))
                for job in jobs
            ]
        finally:
            self._callers.remove(caller)
