"""A real pool and database on a clock that the test moves, with no gRPC, MQTT or sleeping."""

import contextlib
from dataclasses import dataclass, field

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
from edgemarket.v1.agent_pb2 import WORKLOAD_STATE_RUNNING, DesiredState, Report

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
    """An agent that runs whatever it is told to, at once."""

    name: str
    vcpus: float
    up: bool = True
    desired: DesiredState = field(default_factory=DesiredState)
    counter: int = 0

    def report(self, interval_s):
        self.counter += 1
        report = Report(
            instance=self.name,
            counter=self.counter,
            interval_s=interval_s,
            vcpus=self.vcpus,
            storage_gb=100,
            applied_sequence=self.desired.sequence,
        )
        for held in self.desired.assignments:
            report.workloads.add(
                service=held.service,
                state=WORKLOAD_STATE_RUNNING,
                vcpus=held.vcpus,
                address=f"{self.name}:{held.workload.port}" if held.workload.port else "",
            )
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

    async def put(self, service):
        pool, document = self.pool, to_document(service)
        await pool.change(
            Call("tenant", "PutService"),
            lambda: pool.book.put_order(document, pool.known_nodes(), by_operator=False),
            early=True,
        )

    async def run(self, seconds):
        for _ in range(round(seconds / self.step_s)):
            self.clock.advance(self.step_s)
            for node in self.nodes.values():
                if node.up:
                    self.pool.fleet.on_report(node.name, node.report(self.step_s))
            self.pool.tick()
            if self.pool.timer.due_at <= self.clock.now():
                await self.pool.run_epoch()
                assert not self.pool.error

    async def totals(self):
        """By account, in whole units of money."""
        page = await self.database.read(ledger.read, self.pool.name, "", "", 0)
        return {account.name: micros / 1e6 for account, micros in page.totals.items()}


@contextlib.asynccontextmanager
async def simulated(folder, pool, step_s=10, **settings):
    config = parse(Config, {"version": 1, "pools": [pool], **settings})
    with contextlib.closing(Database(str(folder / "simulation.db"))) as database:
        await database.migrate()
        simulation = Simulation(config, database, step_s)
        await simulation.start()
        yield simulation
