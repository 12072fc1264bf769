"""Leads when it holds the lease, and stands by when it does not.

A controller is built afresh from the store for each term, so nothing from an earlier term survives
in memory. With SQLite there is one controller, and the lease is always its own.
"""

import asyncio
import contextlib
import logging
import math
import time
from typing import NoReturn

from controlplane.runtime.config import Config
from controlplane.runtime.controller import Controller
from controlplane.runtime.dispatch import Dispatcher
from controlplane.runtime.errors import StandbyError
from controlplane.runtime.jobs import Planner
from controlplane.runtime.pool import Shared
from controlplane.runtime.telemetry import Telemetry
from controlplane.store import lease
from controlplane.store.database import Database, transact
from controlplane.store.errors import StoreError
from edgemarket.internal.tasks import first_of

log = logging.getLogger(__name__)

_POLLS_PER_LEASE = 10
_RENEWALS_PER_LEASE = 4


class Seat:
    def __init__(
        self, config: Config, database: Database, planner: Planner, telemetry: Telemetry
    ) -> None:
        self.config = config
        self.database = database
        self.telemetry = telemetry
        self._planner = planner
        self._controller: Controller | None = None
        self._leader = ""
        self._valid_until = 0.0
        self.term_ended = asyncio.Event()
        """Set when the present term ends, so that calls made in it can end too."""
        self.may_plan = asyncio.Event()
        """Clear it before `run` to hold back the first epoch."""
        self.may_plan.set()

    @property
    def leading(self) -> bool:
        return self._controller is not None and time.monotonic() < self._valid_until

    @property
    def controller(self) -> Controller:
        if self._controller is None or not self.leading:
            raise StandbyError(self._leader)
        return self._controller

    async def run(self, address: str) -> NoReturn:
        """`address` is where clients reach this controller."""
        while True:
            try:
                if await self._claim(address):
                    await self._serve_term()
            except StoreError as error:
                if not self.database.is_shared:
                    raise
                log.warning("not leading", extra={"error": str(error)})
            await asyncio.sleep(self.config.lease_s / _POLLS_PER_LEASE)

    async def _claim(self, address: str) -> bool:
        lease_s, asked = self.config.lease_s, time.monotonic()
        claim = await asyncio.to_thread(
            transact, self.database.engine, lambda c: lease.claim(c, address, lease_s)
        )
        self._leader = "" if claim.leader == address else claim.leader
        self.database.term = claim.term
        if claim.term is not None:
            self._valid_until = asked + lease_s if self.database.is_shared else math.inf
        return claim.term is not None

    async def _serve_term(self) -> None:
        self.database.deposed.clear()
        self.term_ended = asyncio.Event()
        shared = Shared(self.config, self.database, self._planner, Dispatcher(), self.telemetry)
        controller = Controller(shared)
        try:
            await first_of(self._lead(controller), self._keep_lease(), self.database.deposed.wait())
            log.warning("lost the lease", extra={"term": self.database.term})
        except asyncio.CancelledError:
            self._step_down()
            await controller.close()
            if self.database.is_shared:
                with contextlib.suppress(StoreError):
                    await self._renew(0)
            raise
        finally:
            self._step_down()

    def _step_down(self) -> None:
        self._controller = None
        self.term_ended.set()

    async def _lead(self, controller: Controller) -> None:
        await controller.load()
        self._controller = controller
        log.info("leading", extra={"term": self.database.term})
        await controller.run(self.may_plan)

    async def _keep_lease(self) -> None:
        """Returns once the lease has run out or gone to another controller."""
        if not self.database.is_shared:
            await asyncio.Future()
        while time.monotonic() < self._valid_until:
            asked = time.monotonic()
            with contextlib.suppress(StoreError, TimeoutError):
                async with asyncio.timeout(self._valid_until - asked):
                    if not await self._renew(self.config.lease_s):
                        return
                self._valid_until = asked + self.config.lease_s
            await asyncio.sleep(self.config.lease_s / _RENEWALS_PER_LEASE)

    async def _renew(self, lease_s: float) -> bool:
        term = self.database.term or 0
        return await asyncio.to_thread(
            transact, self.database.engine, lambda c: lease.renew(c, term, lease_s)
        )
