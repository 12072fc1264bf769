"""A real pool and database on a clock that the test moves, with no gRPC, MQTT or sleeping."""

import contextlib
from dataclasses import dataclass, field

from controlplane.api import views
from controlplane.runtime.clock import Clock
from controlplane.runtime.config import Config
from controlplane.runtime.epoch.pool import Pool, Shared
from controlplane.runtime.solving import jobs
from controlplane.runtime.telemetry import Telemetry
from controlplane.store import ledger
from controlplane.store.calls import Call
from controlplane.store.database import Database
from edgemarket.internal.messages import to_document
from edgemarket.internal.schema import parse
from edgemarket.v1.agent_pb2 import (
    WORKLOAD_STATE_FAILED,
    WORKLOAD_STATE_RUNNING,
    WORKLOAD_STATE_STARTING,
    DesiredState,
    Report,
)

HOUR = 3600
MIDNIGHT = 1_800_057_600
"""16 January 2027, UTC."""


class ManualClock(Clock):
    def __init__(self):
        self._seconds = 0.0

    def advance(self, seconds):
        self._seconds += seconds

    def now(self):
        return self._seconds

    def unix_time(self):
        return MIDNIGHT + self._seconds


class InlinePlanner:
    async def solve(self, job):
        return jobs.run(job)


@dataclass
class ModelNode:
    """An agent that runs whatever it is told to, at once. An image's name says how it fares."""

    name: str
    vcpus: float
    up: bool = True
    engine_up: bool = True
    boots: int = 0
    desired: DesiredState = field(default_factory=DesiredState)
    counter: int = 0
    reported: int = 0

    def report(self, interval_s):
        self.counter, self.reported = self.counter + 1, self.desired.sequence
        report = Report(
            instance=f"{self.name}-{self.boots}",
            counter=self.counter,
            interval_s=interval_s,
            vcpus=self.vcpus,
            storage_gb=100,
            applied_sequence=self.desired.sequence,
        )
        for held in self.desired.assignments:
            status = report.workloads.add(service=held.service, state=WORKLOAD_STATE_FAILED)
            if not self.engine_up:
                status.node_fault = True
            elif held.workload.image != "crashes":
                deaf = held.workload.image == "deaf"
                status.state = WORKLOAD_STATE_STARTING if deaf else WORKLOAD_STATE_RUNNING
                status.vcpus = held.vcpus
                status.address = f"{self.name}:{held.workload.port}" if held.workload.port else ""
        return report


class Simulation:
    def __init__(self, config, database, step_s):
        self.config, self.database, self.step_s = config, database, step_s
        self.clock, self.nodes = ManualClock(), {}

    async def start(self):
        """Also as after a crash: only what is in the database is left."""
        await self.database.claim("simulation", lease_s=1)
        term, planner = self.database.term, InlinePlanner()
        shared = Shared(
            self.config, self.database, term, planner, self._deliver, Telemetry(), self.clock
        )
        self.pool = Pool(self.config.pools[0], shared)
        await self.pool.load()

    def _deliver(self, pool, node, state):
        self.nodes[node].desired = state or DesiredState()

    def add_node(self, name, vcpus=10):
        self.nodes[name] = ModelNode(name, vcpus)

    async def change(self, make_edit):
        await self.pool.change(
            Call("test", "Change"), lambda: make_edit(self.pool.book), early=True
        )

    async def put(self, service, by_operator=False):
        document, nodes = to_document(service), self.pool.known_nodes()
        await self.change(lambda book: book.put_order(document, nodes, by_operator))

    async def withdraw(self, name):
        await self.change(lambda book: book.withdraw_order(name, by_operator=False))

    def placement(self, name):
        return views.placement(self.pool, name)

    async def run(self, seconds):
        for _ in range(round(seconds / self.step_s)):
            self.clock.advance(self.step_s)
            self._report()
            self.pool.tick()
            if self.pool.timer.due_at <= self.clock.now():
                await self.pool.run_epoch()
                assert not self.pool.error
                self._report(only_news=True)

    def _report(self, only_news=False):
        for node in self.nodes.values():
            if node.up and not (only_news and node.reported == node.desired.sequence):
                self.pool.fleet.on_report(node.name, node.report(self.step_s))

    async def totals(self):
        """By account, in whole units of money."""
        page = await self.database.read(ledger.read, self.pool.name, "", "", 0)
        return {account.name: micros / 1e6 for account, micros in page.totals.items()}


@contextlib.asynccontextmanager
async def simulated(folder, pool, step_s=10, nodes=(), vcpus=10, **settings):
    config = parse(Config, {"version": 2, "pools": [pool], **settings})
    with contextlib.closing(Database(str(folder / "simulation.db"))) as database:
        await database.migrate()
        simulation = Simulation(config, database, step_s)
        await simulation.start()
        for name in nodes:
            simulation.add_node(name, vcpus)
        await simulation.run(step_s)
        yield simulation
