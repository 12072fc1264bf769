"""Plans on the workers of a Dask cluster. Importing this needs the `dask` extra.

The controller picks the worker for each solve and watches its heartbeat, because Dask waits minutes
before it gives up on one that has gone silent.
"""

import asyncio
import contextlib
import logging
import time
import uuid
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import dask.config
from distributed import Client, Security

from controlplane.runtime.config import DaskSettings
from controlplane.runtime.errors import PlanningError
from controlplane.runtime.solving import dask_task
from controlplane.runtime.solving.jobs import Job, Solution
from controlplane.runtime.solving.queue import SolveQueue
from controlplane.runtime.solving.workers import LOAD_TIMEOUT_S, Parcel, solution_in
from edgemarket.internal.settings import ClientTls
from edgemarket.internal.tasks import first_of, wait_for_event

log = logging.getLogger(__name__)

SILENCE_S = 8.0
"""A worker or scheduler that has not been heard from for this long is lost."""
ATTEMPTS = 2
_POLL_S = 0.5


@dataclass
class _Machine:
    """A Dask worker, as the scheduler last described it."""

    client: Any
    address: str
    threads: int
    heartbeat: float
    heard_at: float
    solving: int = 0
    lost: asyncio.Event = field(default_factory=asyncio.Event)


class DaskWorkers:
    """Runs one solve for each thread of the cluster's workers."""

    def __init__(self, settings: DaskSettings) -> None:
        self._address = f"{'tls' if settings.tls else 'tcp'}://{settings.scheduler}"
        self._security = _security(settings)
        self._queue = SolveQueue(1)
        self._machines: dict[str, _Machine] = {}
        self._staffed = asyncio.Event()
        self._trouble = "it has not answered yet"
        self._watching = asyncio.create_task(self._stay_connected())
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})

    def warm_up(self, mechanisms: Collection[str]) -> None:
        """The cluster's processes stay loaded from one leader to the next."""

    async def solve(self, job: Job) -> Solution:
        for _ in range(ATTEMPTS):
            if not await wait_for_event(self._staffed, SILENCE_S):
                message = f"no Dask worker at {self._address}: {self._trouble}"
                raise PlanningError("crashed", message)
            async with self._queue.take(job.time_limit_s):
                answer = await self._attempt(await Parcel.of(job))
            if answer is not None:
                return await solution_in(answer)
        raise PlanningError("crashed", f"{ATTEMPTS} Dask workers were lost during the solve")

    async def close(self) -> None:
        self._watching.cancel()
        await asyncio.wait([self._watching])

    async def _attempt(self, parcel: Parcel) -> bytes | None:
        """None if the worker is lost."""
        if not (machines := self._live()):
            return None
        machine = min(machines, key=lambda m: m.solving / m.threads)
        answers: list[bytes | PlanningError] = []

        async def ask() -> None:
            answers.append(await _submit(machine, parcel))

        machine.solving += 1
        try:
            await first_of(ask(), machine.lost.wait())
        finally:
            machine.solving -= 1
        answer = answers[0] if answers else None
        if isinstance(answer, PlanningError):
            raise answer
        return answer

    def _live(self) -> list[_Machine]:
        return [machine for machine in self._machines.values() if not machine.lost.is_set()]

    async def _stay_connected(self) -> NoReturn:
        while True:
            try:
                await self._follow()
            except Exception as error:  # Dask's errors have no common base.
                trouble = str(error).partition("\n")[0] or type(error).__name__
                if trouble != self._trouble:
                    fields = {"scheduler": self._address, "error": trouble}
                    log.warning("no connection to the Dask scheduler", extra=fields)
                self._trouble = trouble
            await asyncio.sleep(_POLL_S)

    async def _follow(self) -> None:
        client: Any = Client(  # type: ignore[no-untyped-call]
            self._address,
            security=self._security,
            timeout=SILENCE_S / 2,
            asynchronous=True,
            set_as_default=False,
            direct_to_workers=False,
        )
        try:
            async with asyncio.timeout(SILENCE_S):
                await client
            log.info("connected to the Dask scheduler", extra={"scheduler": self._address})
            self._trouble, stream = "the scheduler has none", client.scheduler_comm
            while client.scheduler_comm is stream and not stream.closed():
                async with asyncio.timeout(SILENCE_S):
                    cluster = await client.scheduler.identity(n_workers=-1)
                self._take_stock(client, cluster["workers"])
                await asyncio.sleep(_POLL_S)
            raise ConnectionError("the scheduler closed the connection")
        finally:
            self._take_stock(client, {})
            with contextlib.suppress(Exception):
                async with asyncio.timeout(SILENCE_S):
                    await client.close()

    def _take_stock(self, client: Any, workers: Mapping[str, Mapping[str, Any]]) -> None:
        now = time.monotonic()
        for address, machine in list(self._machines.items()):
            if address in workers and workers[address]["last_seen"] != machine.heartbeat:
                machine.heartbeat, machine.heard_at = workers[address]["last_seen"], now
                if machine.lost.is_set():  # It is back, and counts as new.
                    del self._machines[address]
            elif address not in workers or now - machine.heard_at > SILENCE_S:
                if not machine.lost.is_set():
                    log.warning("lost a Dask worker", extra={"worker": address})
                machine.lost.set()
                if address not in workers:
                    del self._machines[address]
        for address, worker in workers.items():
            if address not in self._machines:
                threads, heartbeat = worker["nthreads"], worker["last_seen"]
                self._machines[address] = _Machine(client, address, threads, heartbeat, now)
                log.info("found a Dask worker", extra={"worker": address, "threads": threads})
        threads = sum(machine.threads for machine in self._live())
        self._queue.resize(max(1, threads))
        if threads:
            self._staffed.set()
        else:
            self._staffed.clear()


async def _submit(machine: _Machine, parcel: Parcel) -> bytes | PlanningError:
    """The worker enforces the deadline. The one here is for a task that Dask never starts."""
    timeout_s = LOAD_TIMEOUT_S + parcel.time_limit_s + parcel.grace_s
    key, future = f"edgemarket-{uuid.uuid4().hex}", None
    try:
        future = machine.client.submit(
            dask_task.answer, parcel, dask_task.RELEASE, key=key, workers=[machine.address]
        )
        async with asyncio.timeout(timeout_s):
            answer: bytes | PlanningError = await future
    except TimeoutError:
        return PlanningError("timeout", f"the Dask worker gave no plan in {timeout_s:g} s")
    except Exception as error:
        await asyncio.sleep(2 * _POLL_S)  # If the cause is a loss, that shows by then.
        hint = "the scheduler and its workers need this release of edgemarket"
        return PlanningError("crashed", f"Dask raised {type(error).__name__}; {hint}")
    finally:
        if future is not None:
            future.release()
    return answer


def _security(settings: DaskSettings) -> Any:
    if not (tls := settings.tls):
        return None
    ClientTls(ca=tls.ca, cert=tls.cert, key=tls.key).context("dask.tls")  # Names a bad file.
    return Security(  # type: ignore[no-untyped-call]
        require_encryption=True,
        tls_ca_file=str(tls.ca),
        tls_client_cert=str(tls.cert),
        tls_client_key=str(tls.key),
    )
