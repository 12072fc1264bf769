"""Keeps asking the driver what runs, and knows when there is no telling."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from typing import NoReturn

from edgeagent.drivers.interface import Driver, DriverError, NodeError, Observation
from edgemarket.internal.tasks import wait_for_event

log = logging.getLogger(__name__)

POLL_S = 1.0
SLOW_S = 3.0
_REST_S = 0.02


def as_driver_error(error: Exception) -> DriverError:
    """Whatever else a driver raises is a fault of the node, and does not end the agent."""
    if isinstance(error, DriverError):
        return error
    log.error("the driver broke down", exc_info=error)
    return NodeError(f"the driver broke down: {error!r}")


class Lookout:
    def __init__(
        self,
        driver: Driver,
        on_sight: Callable[[Mapping[str, Observation], float], None],
        on_outage: Callable[[], None],
    ) -> None:
        """`on_sight` gets what was seen, and the time at which the look began."""
        self._driver = driver
        self._on_sight = on_sight
        self._on_outage = on_outage
        self.due = asyncio.Event()
        """Set it to have the next look sooner."""
        self.error = ""

    async def run(self) -> NoReturn:
        loop = asyncio.get_running_loop()
        while True:
            self.due.clear()
            began_at = time.monotonic()
            slow = f"the {self._driver.name} driver has not answered for {SLOW_S:g} s"
            alarm = loop.call_later(SLOW_S, self._lose_sight, slow)
            try:
                seen = await self._driver.observe()
            except Exception as error:
                self._lose_sight(str(as_driver_error(error)) or "the driver failed")
            else:
                if self.error:
                    log.info("the driver works again")
                self.error = ""
                self._on_sight(seen, began_at)
            finally:
                alarm.cancel()
            await wait_for_event(self.due, POLL_S)
            await asyncio.sleep(_REST_S)

    def _lose_sight(self, error: str) -> None:
        if not self.error:
            log.warning("the driver cannot see the workloads", extra={"error": error})
        self.error = error
        self._on_outage()
