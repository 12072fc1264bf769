"""Makes what runs match what is desired, and keeps it so.

Each pass compares the driver's observations with the specs and begins one action for each replica
that differs. Actions run side by side, so a slow image holds up nothing else.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NoReturn

from edgeagent.drivers.interface import Driver, DriverError, Key, NodeError, Observation, Spec
from edgemarket.internal.backoff import Backoff
from edgemarket.internal.tasks import wait_for_event
from edgemarket.v1 import agent_pb2
from edgemarket.v1.agent_pb2 import WorkloadStatus

log = logging.getLogger(__name__)

POLL_S = 1.0
STARTING_POLL_S = 0.1
READY_TIMEOUT_S = 120.0
STEADY_S = 60.0
EAGER_S = 5.0
MAX_MESSAGE_LENGTH = 500
STOPPING_VCPUS = 0.25
"""The most that a replica keeps while it shuts down. Its capacity is another's by then."""


@dataclass
class _History:
    """How one program has fared on this node."""

    failures: int = 0
    error: str = ""
    node_fault: bool = False
    retry_at: float = 0.0
    started_at: float = field(default_factory=time.monotonic)
    ready_at: float = field(default_factory=time.monotonic)
    """When it was last seen ready, or else when it started."""
    expected: bool = False
    """Whether it should be there: this agent started it or saw it alive, and has not stopped it."""
    backoff: Backoff = field(default_factory=lambda: Backoff(1.0, 60.0, STEADY_S))

    def fail(self, key: Key, error: str | DriverError, lasted_s: float = 0.0) -> None:
        self.failures += 1
        self.error, self.node_fault = str(error), isinstance(error, NodeError)
        self.retry_at = time.monotonic() + self.backoff.after_failure(lasted_s)
        log.warning("a workload failed", extra={"service": key.service, "error": self.error})


class Reconciler:
    def __init__(self, driver: Driver, on_change: Callable[[], None]) -> None:
        """`on_change` is called when there is something to report before the next timer."""
        self._driver = driver
        self._on_change = on_change
        self._specs: Mapping[Key, Spec] | None = None
        self._seen: Mapping[Key, Observation] = {}
        self._histories: dict[Key, _History] = {}
        self._actions: dict[Key, asyncio.Task[None]] = {}
        self._changing: set[Key] = set()
        """Replicas that are being started or stopped, whatever the driver shows of them."""
        self._wake = asyncio.Event()
        self.observed = asyncio.Event()
        """Set once `statuses` rests on a look at the node."""

    def desire(self, specs: Mapping[Key, Spec]) -> None:
        """Until this is first called nothing is stopped, since nothing is known to be unwanted."""
        for key, old in (self._specs or {}).items():
            if key not in specs or not old.same_program(specs[key]):
                self._histories.pop(key, None)
        self._specs = specs
        self._wake.set()

    def statuses(self) -> list[WorkloadStatus]:
        return [self._status(spec) for spec in (self._specs or {}).values()]

    async def run(self) -> NoReturn:
        reported: object = None
        try:
            while True:
                self._wake.clear()
                await self._pass()
                self.observed.set()
                now = [
                    (s.service, s.state, s.address, s.vcpus, s.limited, s.failures)
                    for s in self.statuses()
                ]
                if now != reported:
                    reported = now
                    self._on_change()
                await wait_for_event(self._wake, STARTING_POLL_S if self._eager() else POLL_S)
        finally:
            for action in self._actions.values():
                action.cancel()
            await asyncio.gather(*self._actions.values(), return_exceptions=True)

    def _eager(self) -> bool:
        """Whether a replica has only just started, and may be ready at any moment."""
        return any(
            seen.alive and not seen.ready and time.monotonic() - history.started_at < EAGER_S
            for key, seen in self._seen.items()
            if (history := self._histories.get(key))
        )

    async def _pass(self) -> None:
        for key in [key for key, action in self._actions.items() if action.done()]:
            self._actions.pop(key).result()
        # What is observed of a key while an action on it is under way may be out of date.
        busy = set(self._actions)
        try:
            self._seen = await self._driver.observe()
        except DriverError as error:
            self._seen = {}
            for key, spec in (self._specs or {}).items():
                history = self._history(key)
                if spec.runs_something and time.monotonic() >= history.retry_at:
                    history.fail(key, NodeError(error))
            return
        self._changing &= busy
        if self._specs is not None:
            for key in sorted({*self._specs, *self._seen} - busy):
                self._reconcile(key, self._specs.get(key), self._seen.get(key))

    def _reconcile(self, key: Key, spec: Spec | None, seen: Observation | None) -> None:
        if seen is None and (spec is None or not spec.runs_something):
            return
        history = self._history(key)
        if time.monotonic() < history.retry_at:
            return
        if seen is None and history.expected:
            history.expected = False
            history.fail(key, "it was removed", time.monotonic() - history.started_at)
        elif seen is None:
            assert spec is not None
            self._changing.add(key)
            self._begin(key, self._start(spec, history))
        elif spec is None or not spec.same_program(seen.spec):
            self._stop(key, history)
        else:
            self._tend(spec, seen, history)

    def _tend(self, spec: Spec, seen: Observation, history: _History) -> None:
        age_s = time.monotonic() - history.started_at
        history.expected |= seen.alive
        if seen.ready:
            history.ready_at = time.monotonic()
        if not seen.alive:
            # What was dead when the agent started, as after a reboot, is only cleared away.
            if history.expected:
                history.fail(spec.key, seen.message or "it exited", age_s)
            self._stop(spec.key, history)
        elif time.monotonic() - history.ready_at > READY_TIMEOUT_S:
            history.fail(spec.key, f"it accepted no connection for {READY_TIMEOUT_S:.0f} s")
            self._stop(spec.key, history)
        elif seen.spec.vcpus != spec.vcpus:
            self._begin(spec.key, self._driver.resize(spec))
        elif seen.ready and age_s > STEADY_S:
            history.failures, history.error = 0, ""

    async def _start(self, spec: Spec, history: _History) -> None:
        await self._driver.start(spec)
        history.started_at = history.ready_at = time.monotonic()
        history.expected = True
        log.info("started a workload", extra={"service": spec.key.service, "vcpus": spec.vcpus})

    def _stop(self, key: Key, history: _History) -> None:
        history.expected = False
        self._changing.add(key)
        self._begin(key, self._retire(key))

    async def _retire(self, key: Key) -> None:
        seen = self._seen.get(key)
        if seen and seen.alive and not 0 < seen.spec.vcpus <= STOPPING_VCPUS:
            with contextlib.suppress(DriverError):
                await self._driver.resize(replace(seen.spec, vcpus=STOPPING_VCPUS))
        await self._driver.stop(key)
        if key not in (self._specs or {}):
            self._histories.pop(key, None)
        log.info("stopped a workload", extra={"service": key.service})

    def _begin(self, key: Key, action: Awaitable[None]) -> None:
        history = self._history(key)

        async def act() -> None:
            try:
                await action
            except DriverError as error:
                history.fail(key, error)
            finally:
                self._wake.set()

        self._actions[key] = asyncio.create_task(act())

    def _history(self, key: Key) -> _History:
        if key not in self._histories:
            self._histories[key] = _History()
        return self._histories[key]

    def _status(self, spec: Spec) -> WorkloadStatus:
        status = WorkloadStatus(service=spec.key.service, replica=spec.key.replica)
        if not spec.runs_something:
            status.state, status.vcpus = agent_pb2.WORKLOAD_STATE_RUNNING, spec.vcpus
            return status
        history, seen = self._history(spec.key), self._seen.get(spec.key)
        status.failures, message = history.failures, history.error
        status.state = agent_pb2.WORKLOAD_STATE_STARTING
        if seen and seen.alive and seen.spec.same_program(spec) and spec.key not in self._changing:
            status.vcpus, status.load_vcpus = seen.spec.vcpus or spec.vcpus, seen.load_vcpus
            status.address, status.limited = seen.address, seen.limited
            if seen.ready:
                status.state, message = agent_pb2.WORKLOAD_STATE_RUNNING, seen.message or message
        elif history.failures:
            status.state, status.node_fault = agent_pb2.WORKLOAD_STATE_FAILED, history.node_fault
        status.message = message[:MAX_MESSAGE_LENGTH]
        return status
