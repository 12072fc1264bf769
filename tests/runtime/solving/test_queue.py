"""Which solve gets a worker next."""

import asyncio

from controlplane.runtime.solving.queue import SolveQueue


class Solves:
    def __init__(self, size):
        self.turns, self.running, self.tasks = SolveQueue(size), [], {}

    async def begin(self, **limits):
        for name, limit_s in limits.items():
            self.tasks[name] = asyncio.create_task(self._solve(name, limit_s))
        await self._settle()

    async def end(self, name):
        self.tasks.pop(name).cancel()
        await self._settle()

    async def _solve(self, name, limit_s):
        async with self.turns.take(limit_s):
            self.running.append(name)
            try:
                await asyncio.Future()
            finally:
                self.running.remove(name)

    async def _settle(self):
        for _ in range(5):
            await asyncio.sleep(0)


async def test_equal_solves_take_turns_in_order():
    solves = Solves(2)
    await solves.begin(a=10, b=10, c=10, d=10, e=10)
    assert solves.running == ["a", "b"]
    await solves.end("c")
    await solves.end("a")
    assert solves.running == ["b", "d"]


async def test_a_quick_pool_does_not_wait_out_slow_ones_nor_hold_them_up():
    solves = Solves(1)
    await solves.begin(slow=60, next_slow=60, quick=1, next_quick=1)
    assert solves.running == ["slow", "quick"]
    await solves.end("slow")
    assert solves.running == ["quick", "next_slow"]
    await solves.end("quick")
    assert solves.running == ["next_slow", "next_quick"]
