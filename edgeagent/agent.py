"""The agent: takes desired states from the broker to the reconciler, and reports back."""

import asyncio
import contextlib
import logging
import random
import secrets
from typing import NoReturn

import aiomqtt

from edgeagent import desired
from edgeagent.config import AgentConfig
from edgeagent.drivers.interface import Driver
from edgeagent.probes import Probe
from edgeagent.reconciler import Reconciler
from edgemarket.internal import mqtt, topics
from edgemarket.internal.schema import InputError
from edgemarket.internal.tasks import supervise, wait_for_event
from edgemarket.v1.agent_pb2 import DesiredState, Farewell, Report

log = logging.getLogger(__name__)

_COALESCE_S = 0.02
_FAREWELL_TIMEOUT_S = 1.0


class Agent:
    def __init__(self, config: AgentConfig, driver: Driver, probe: Probe) -> None:
        self._config = config
        self._driver = driver
        self._probe = probe
        self._file = desired.StateFile(config.state_dir, config.pool, config.id)
        self._state = DesiredState()
        self._error = ""
        self._instance = secrets.token_hex(8)
        self._connection = 0
        self._counter = 0
        self._report_due = asyncio.Event()
        self._reconciler = Reconciler(driver, on_change=self._report_due.set)

    async def run(self) -> NoReturn:
        """Run until cancelled. Workloads are left running, for the next start to adopt."""
        if stored := self._file.load():
            self._take_on(stored)
        # The client id is the instance's, so two agents with one node id do not evict each other.
        identifier = f"agent{self._instance}"
        await supervise(
            self._reconciler.run(),
            mqtt.stay_connected(self._config.mqtt, identifier, self._session, self._next_will),
        )

    def _topic(self, kind: str) -> str:
        return str(topics.Topic(self._config.pool, self._config.id, kind))

    def _farewell(self) -> bytes:
        return Farewell(instance=self._instance, connection=self._connection).SerializeToString()

    def _next_will(self) -> aiomqtt.Will:
        self._connection += 1
        return aiomqtt.Will(self._topic(topics.FAREWELL), self._farewell(), qos=1)

    async def _session(self, client: aiomqtt.Client) -> None:
        await mqtt.subscribe(client, self._topic(topics.DESIRED))
        try:
            await supervise(self._listen(client), self._keep_reporting(client))
        except asyncio.CancelledError:
            # A broker discards the will of a client that disconnects in good order.
            with contextlib.suppress(aiomqtt.MqttError):
                topic = self._topic(topics.FAREWELL)
                await client.publish(topic, self._farewell(), qos=1, timeout=_FAREWELL_TIMEOUT_S)
            raise

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            # An empty payload only clears the retained message.
            if message.payload and message.topic.value == self._topic(topics.DESIRED):
                await self._receive(bytes(message.payload))
                self._report_due.set()

    async def _receive(self, payload: bytes) -> None:
        try:
            state = desired.decode(payload)
        except InputError as error:
            self._error = str(error)[:500]
            log.warning("refused a desired state", extra={"error": self._error})
            return
        if state.sequence < self._state.sequence:
            return
        self._error = ""
        if state == self._state:
            return
        try:
            await asyncio.to_thread(self._file.save, state)
        except OSError as error:
            self._error = f"applied, but it will not survive a reboot: {error}"
            log.error("cannot save the desired state", extra={"error": str(error)})
        self._take_on(state)

    def _take_on(self, state: DesiredState) -> None:
        self._state = state
        self._reconciler.desire(desired.specs_of(state))
        assigned = {a.service: a.vcpus for a in state.assignments}
        log.info("took on a desired state", extra={"sequence": state.sequence, "vcpus": assigned})

    async def _keep_reporting(self, client: aiomqtt.Client) -> None:
        await self._reconciler.observed.wait()
        while True:
            self._report_due.clear()
            payload = self._report().SerializeToString()
            await mqtt.publish(client, self._topic(topics.REPORT), payload, qos=0)
            # The jitter spreads out a fleet that connected all at once.
            interval_s = self._config.report_s * random.uniform(0.9, 1.0)
            if await wait_for_event(self._report_due, interval_s):
                await asyncio.sleep(_COALESCE_S)

    def _report(self) -> Report:
        self._counter += 1
        workloads = self._reconciler.statuses()
        reading = self._probe.read(sum(workload.load_vcpus for workload in workloads))
        return Report(
            instance=self._instance,
            connection=self._connection,
            counter=self._counter,
            interval_s=self._config.report_s,
            site=self._config.site or "",
            labels=self._config.labels,
            vcpus=reading.vcpus,
            storage_gb=reading.storage_gb,
            load_vcpus=reading.load_vcpus,
            applied_sequence=self._state.sequence,
            error=self._error,
            driver=self._driver.name,
            workloads=workloads,
        )
