"""The leading controller: its pools, their link to the broker, and the clock that ages nodes."""

import asyncio
import logging
import secrets
import time
from typing import NoReturn

import aiomqtt

from controlplane.runtime.epoch.pool import Pool, Shared
from controlplane.runtime.errors import NotFoundError
from controlplane.runtime.mqtt.reader import Intake
from controlplane.runtime.mqtt.router import Inbox
from controlplane.store import calls, history
from controlplane.store.errors import StoreError
from edgemarket.internal import mqtt, topics
from edgemarket.internal.schema import InputError, suggestion
from edgemarket.internal.tasks import supervise

log = logging.getLogger(__name__)

TICK_S = 0.25
STALL_S = 5.0
"""A tick this late means that the controller, and not the fleet, was silent."""
OUTAGE_LEAD_S = 2.0
"""A broker that shuts down publishes wills just before it drops the controller."""
PRUNE_S = 60.0
_DAY_S = 86_400


class Controller:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self.pools = {pool.name: Pool(pool, shared) for pool in shared.config.pools}
        self.broker_connected = False
        self._deaf_since = time.monotonic()
        inbox = Inbox(self.pools, shared.telemetry)
        self._intake = Intake(inbox.receive, shared.dispatcher.is_sending)

    async def load(self) -> None:
        for pool in self.pools.values():
            await pool.load()

    def pool(self, name: str) -> Pool:
        """An empty name is the only pool."""
        if name in self.pools:
            return self.pools[name]
        if name:
            raise NotFoundError(f"pool: no pool {name[:128]!r}; {suggestion(name, self.pools)}")
        if len(self.pools) > 1:
            raise InputError.of("pool", f"is required; {suggestion('', self.pools)}")
        return next(iter(self.pools.values()))

    async def run(self, may_plan: asyncio.Event) -> NoReturn:
        identifier = f"control{secrets.token_hex(8)}"
        await supervise(
            mqtt.stay_connected(self._shared.config.mqtt, identifier, self._session),
            self._keep_time(),
            self._prune(),
            self._plan(may_plan),
        )

    async def close(self) -> None:
        for pool in self.pools.values():
            try:
                await pool.close()
            except StoreError as error:
                fields = {"pool": pool.name, "error": str(error)}
                log.error("charges since the last epoch were not written", extra=fields)

    async def _plan(self, may_plan: asyncio.Event) -> None:
        await may_plan.wait()
        # Pools that shared one rhythm would all want the workers and the store at the same moment.
        pools = self.pools.values()
        await supervise(*(pool.run(index / len(pools)) for index, pool in enumerate(pools)))

    async def _session(self, client: aiomqtt.Client) -> None:
        await supervise(self._intake.run(client), self._subscribe_and_send(client))

    async def _subscribe_and_send(self, client: aiomqtt.Client) -> None:
        for kind in (topics.FAREWELL, topics.REPORT):
            await mqtt.subscribe(client, str(topics.Topic("+", "+", kind)))
        self._forgive(self._deaf_since - OUTAGE_LEAD_S)
        for pool in self.pools.values():  # The broker may have forgotten what it retained.
            pool.fleet.publish(pool.fleet.rollout.desired)
        self.broker_connected = True
        try:
            await self._shared.dispatcher.run(client)
        finally:
            self.broker_connected, self._deaf_since = False, time.monotonic()

    def _forgive(self, since: float) -> None:
        """Agents may be waiting out their own backoff, so they get that long on top."""
        now, grace_s = time.monotonic(), self._shared.config.mqtt.max_backoff_s
        for pool in self.pools.values():
            pool.fleet.forgive(now, since, grace_s)

    async def _keep_time(self) -> None:
        while True:
            before = time.monotonic()
            await asyncio.sleep(TICK_S)
            now = time.monotonic()
            if now - before > STALL_S:
                self._forgive(before)
            elif self.broker_connected:
                for pool in self.pools.values():
                    pool.tick(now)

    async def _prune(self) -> None:
        term, retention = self._shared.term, self._shared.config.retention
        while True:
            try:
                for name in self.pools:
                    before = time.time() - retention.days * _DAY_S
                    while await term.write(history.prune, name, before, retention.plans):
                        pass
                await term.write(calls.prune, time.time() - retention.audit_days * _DAY_S)
            except StoreError as error:
                log.warning("cannot prune history", extra={"error": str(error)})
            await asyncio.sleep(PRUNE_S)
