"""A simulated agent. It has its own connection, and says on it what a real one does."""

import asyncio
import random
import secrets

from benchmarks.load import wire
from edgemarket.internal import topics
from edgemarket.v1.agent_pb2 import WORKLOAD_STATE_RUNNING, DesiredState, Farewell, Report

REPORT_S = 10


class Agent:
    def __init__(self, broker, pool, node, **hardware):
        self.pool, self.node = pool, node
        self.desired = DesiredState()
        self.received = 0
        """Desired states, repeats included."""
        self._broker = broker
        self._link = self._timer = None
        self._report_topic = self.topic(topics.REPORT)
        self._report = Report(
            instance=secrets.token_hex(8),
            interval_s=REPORT_S,
            driver="container",
            labels={"arch": "amd64", "rack": node},
            **{"vcpus": 16, "storage_gb": 100} | hardware,
        )

    def topic(self, kind):
        return str(topics.Topic(self.pool, self.node, kind))

    @property
    def connected(self):
        return self._link is not None and not self._link.transport.is_closing()

    async def connect(self):
        self._report.connection += 1
        farewell = Farewell(instance=self._report.instance, connection=self._report.connection)
        self._link = await wire.Link.open(
            self._broker,
            f"agent{self._report.instance}",
            self.topic(topics.DESIRED),
            self._receive,
            will=(self.topic(topics.FAREWELL), farewell.SerializeToString()),
        )
        self._send_report()
        self._report_in(random.uniform(0, REPORT_S))  # As in a fleet that has run for a while.

    def drop(self):
        """Lose the connection, so that the broker publishes the will."""
        if self._link:
            self._timer.cancel()
            self._link.transport.abort()
            self._link = None

    def _receive(self, payload):
        self.received += 1
        state = DesiredState.FromString(payload)
        if state.sequence > self.desired.sequence:
            self.desired, self._report.applied_sequence = state, state.sequence
            del self._report.workloads[:]
            for port, assignment in enumerate(state.assignments, 20_000):
                self._report.workloads.add(
                    service=assignment.service,
                    state=WORKLOAD_STATE_RUNNING,
                    address=f"{self.node}.invalid:{port}",
                    vcpus=assignment.vcpus,
                    limited=True,
                )
        self._send_report()

    def _report_in(self, wait_s):
        self._timer = asyncio.get_running_loop().call_later(wait_s, self._on_timer)

    def _on_timer(self):
        self._send_report(then=wire.packet(wire.PING))
        self._report_in(REPORT_S * random.uniform(0.9, 1.0))

    def _send_report(self, then=b""):
        if not self.connected:
            return
        report = self._report
        report.counter += 1
        for workload in report.workloads:
            workload.load_vcpus = workload.vcpus * random.uniform(0.3, 0.9)
        report.load_vcpus = sum(w.load_vcpus for w in report.workloads) + random.uniform(0, 0.02)
        payload = report.SerializeToString()
        self._link.transport.write(wire.publication(self._report_topic, payload) + then)
