"""What runs on a Dask worker: a task that hands one job to a process that can be killed.

Dask cannot stop a task's thread, so a solver that hung in one would hold it for ever.
"""

import asyncio
import concurrent.futures
from importlib.metadata import version

from distributed import get_worker, secede

from controlplane.runtime.errors import PlanningError
from controlplane.runtime.solving.workers import LocalWorkers, Parcel

RELEASE = version("edgemarket")
_POLL_S = 0.25

_processes = LocalWorkers(0)
"""The controller decides whose turn it is. These end when the Dask worker does."""


def answer(parcel: Parcel, release: str) -> bytes | PlanningError:
    if release != RELEASE:
        return PlanningError("crashed", f"a Dask worker has edgemarket {RELEASE}, not {release}")
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    # This thread only waits, so a quick solve need not queue behind it.
    secede()  # type: ignore[no-untyped-call]
    loop = worker.loop.asyncio_loop  # type: ignore[attr-defined]
    solving = asyncio.run_coroutine_threadsafe(_processes.answer(parcel), loop)
    while not concurrent.futures.wait([solving], _POLL_S).done:
        if task.state == "cancelled" or not loop.is_running():
            solving.cancel()
            return PlanningError("crashed", "the solve was cancelled")
    try:
        return solving.result()
    except PlanningError as error:
        return error
