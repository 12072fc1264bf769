"""Long-lived tasks: they run together, an exit of one is loud, and a signal ends them cleanly."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")


async def first_of(*coroutines: Coroutine[Any, Any, object]) -> None:
    """Run until one returns or raises. The others are cancelled, and have ended on return."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


async def supervise(*coroutines: Coroutine[Any, Any, object]) -> NoReturn:
    """Run tasks that should never end. If one does, stop the others and raise."""
    await first_of(*coroutines)
    raise RuntimeError("a long-lived task ended unexpectedly")


async def wait_for_event(event: asyncio.Event, timeout_s: float) -> bool:
    """Whether the event was set within the time."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    return event.is_set()


async def to_the_end(work: Coroutine[Any, Any, T]) -> T:
    """Finish the work even if the caller is cancelled, such as a write and its echo in memory."""
    task = asyncio.create_task(work)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.wait([task])
        if not task.cancelled():
            task.exception()
        raise


def run_until_signal(main: Coroutine[Any, Any, object]) -> None:
    """Run `main`, and cancel it on SIGTERM or SIGINT."""

    async def run() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await first_of(main, stop.wait())

    asyncio.run(run())
