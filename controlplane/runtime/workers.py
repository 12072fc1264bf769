"""Runs solves in spawned processes that can be killed, so no solver can stall the controller."""

import asyncio
import contextlib
import os
import pickle
import signal
import sys
from collections.abc import AsyncIterator
from typing import Any

from controlplane.runtime import worker_process
from controlplane.runtime.errors import PlanningError
from controlplane.runtime.jobs import Job, Solution

LOAD_TIMEOUT_S = 180.0


class _Worker:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process
        self.loaded: set[str] = set()

    @classmethod
    async def spawn(cls) -> "_Worker":
        command = (sys.executable, "-P", "-m", worker_process.__name__, str(os.getpid()))
        pipe = asyncio.subprocess.PIPE
        try:
            # Its own session keeps Ctrl-C in a terminal from looking like a crash.
            process = await asyncio.create_subprocess_exec(
                *command, stdin=pipe, stdout=pipe, start_new_session=True
            )
        except OSError as error:
            raise PlanningError("crashed", f"cannot start a worker: {error}") from None
        return cls(process)

    @property
    def alive(self) -> bool:
        return self._process.returncode is None

    async def solve(self, job: Job) -> Solution | PlanningError:
        """Returns the solver's own failure. Raises one that leaves the process unusable."""
        mechanism = job.scenario.mechanism
        if mechanism not in self.loaded:
            if failure := await self._ask(mechanism, LOAD_TIMEOUT_S):
                raise failure
            self.loaded.add(mechanism)
        answer: Solution | PlanningError = await self._ask(job, job.time_limit_s + job.grace_s)
        return answer

    async def kill(self) -> None:
        if self.alive:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
        await self._process.communicate()

    async def _ask(self, request: Job | str, timeout_s: float) -> Any:
        stdin, stdout = self._process.stdin, self._process.stdout
        assert stdin is not None
        assert stdout is not None
        try:
            async with asyncio.timeout(timeout_s):
                stdin.write(worker_process.frame(request))
                await stdin.drain()
                header = await stdout.readexactly(worker_process.LENGTH.size)
                body = await stdout.readexactly(worker_process.LENGTH.unpack(header)[0])
        except TimeoutError:
            raise PlanningError("timeout", f"the solver gave no plan in {timeout_s:g} s") from None
        except (asyncio.IncompleteReadError, ConnectionError):
            status = await self._process.wait()
            raise PlanningError("crashed", f"the worker exited with status {status}") from None
        return pickle.loads(body)


class Turns:
    """Lets `size` solves run at once, first come first served.

    So that a quick pool never waits out slow ones, a solve whose limit is at most half that of all
    those running goes ahead in one of `size` further places.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._running: list[float] = []
        self._waiting: dict[asyncio.Event, float] = {}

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


class LocalWorkers:
    """Worker processes on this machine. They start when first needed, and stay loaded."""

    def __init__(self, size: int) -> None:
        self._turns = Turns(size)
        self._idle: list[_Worker] = []

    async def solve(self, job: Job) -> Solution:
        async with self._turns.take(job.time_limit_s):
            self._idle = [worker for worker in self._idle if worker.alive]
            self._idle.sort(key=lambda worker: job.scenario.mechanism in worker.loaded)
            worker = self._idle.pop() if self._idle else await _Worker.spawn()
            try:
                answer = await worker.solve(job)
            except BaseException:
                await worker.kill()
                raise
            self._idle.append(worker)
        if isinstance(answer, PlanningError):
            raise answer
        return answer

    async def close(self) -> None:
        """End the idle workers. Cancelling a solve ends the one that was running it."""
        while self._idle:
            await self._idle.pop().kill()
