"""Planning on a real Dask scheduler and two worker processes, all on loopback and over TLS."""

import contextlib
import json
import os
import sys
from pathlib import Path

import psutil
import pytest

from controlplane.cli.provision.authority import Authority
from controlplane.runtime.config import Config
from edgemarket.internal.settings import read_config
from edgemarket.v1 import marketplace_pb2
from tests.support.brokers import Mosquitto, free_port
from tests.support.pools import bidder, market_pool
from tests.support.processes import Controller, Process, run_cli
from tests.support.scripted_node import ScriptedNode
from tests.support.waiting import until

POOLS = ("p1", "p2", "p3", "quick")
# Loaded by every Python process of a Dask worker. A file named after a service says what goes wrong
# in the next solve that has that service; the solver renames it to show who has taken it.
SABOTAGE = """
import os, pathlib, sys, time

if "controlplane.runtime.solving.worker_process" in sys.orig_argv:
    from controlplane.mechanisms.market.mechanism import Market

    honest = Market.solve

    def solve(self, scenario, *arguments):
        plan = honest(self, scenario, *arguments)
        for service in scenario.services:
            order = pathlib.Path(os.environ["FAULTS"], service.id)
            if order.exists():
                fault = order.rename(f"{order}.{os.getpid()}").read_text()
                if fault == "hang":
                    time.sleep(3600)
                return plan.model_copy(update={"profit": 1e6})
        return plan

    Market.solve = solve
"""
# The `dask` command would also open HTTP ports on every interface.
SERVER = """
import asyncio, json, sys
from distributed import Scheduler, Security, Worker

async def main(role, port, tls):
    files = {f"tls_{role}_{name}": tls[name] for name in ("cert", "key")}
    files["tls_ca_file"] = tls["ca"]
    common = {"host": "127.0.0.1", "protocol": "tls", "security": Security(**files)}
    common |= {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    if role == "scheduler":
        server = Scheduler(port=port, **common)
    else:
        server = Worker(f"tls://127.0.0.1:{port}", nthreads=1, local_directory=".", **common)
    async with server:
        await server.finished()

asyncio.run(main(*json.loads(sys.argv[1])))
"""


class Cluster:
    def __init__(self, stack, folder):
        authority = Authority.create()
        issued = authority.issue("dask", ["127.0.0.1"]) | authority.trust()
        tls = {}
        for name, text in issued.items():
            role = "ca" if name == "ca.crt" else "key" if name.endswith(".key") else "cert"
            tls[role] = str(folder / name)
            Path(tls[role]).write_text(text)
        (folder / "sitecustomize.py").write_text(SABOTAGE)
        self._faults, port = folder, free_port()
        env = {"PYTHONPATH": str(folder), "FAULTS": str(folder)}
        self.scheduler, *self.workers = (
            stack.enter_context(
                Process(
                    folder / f"{role}{index}",
                    [sys.executable, "-c", SERVER, json.dumps([role, port, tls])],
                    env,
                )
            )
            for index, role in enumerate(["scheduler", "worker", "worker"])
        )
        broker = stack.enter_context(Mosquitto(folder)).address
        pools = [market_pool(name, epoch_s=600, time_limit_s=600) for name in POOLS[:-1]]
        pools += [market_pool("quick", epoch_s=600, time_limit_s=1, patience={"solver_grace_s": 3})]
        dask = {"scheduler": f"127.0.0.1:{port}", "tls": tls}
        self.controller = stack.enter_context(Controller(folder / "c", pools, broker, dask=dask))
        self.wait_for_workers(2)
        for process in (self.scheduler, *self.workers, self.controller):
            sockets = psutil.Process(process.popen.pid).net_connections()
            assert all(each.laddr.ip.endswith("127.0.0.1") for each in sockets)
        self.controller.wait_until_ready()
        for pool in POOLS:
            stack.enter_context(ScriptedNode(broker, "n1", pool)).report()
        until(lambda: all(self.controller.plan(pool)["nodes"] for pool in POOLS))

    def wait_for_workers(self, count):
        events = self.controller.events
        until(
            lambda: len(events("found a Dask worker")) - len(events("lost a Dask worker")) == count
        )

    def submit(self, pool, service, fault=None):
        """Returns the solver's process, if there is a fault for it to run into."""
        if fault:
            (self._faults / service).write_text(fault)
        request = marketplace_pb2.PutServiceRequest(pool=pool, service=bidder(service, n1=1))
        self.controller.call(request)
        if not fault:
            return None
        (taken,) = until(lambda: list(self._faults.glob(f"{service}.*")))
        return psutil.Process(int(taken.suffix[1:]))

    def worker_of(self, solver):
        return next(worker for worker in self.workers if worker.popen.pid == solver.ppid())

    def wait_for_plan(self, pool, service):
        until(lambda: service in self.controller.plan(pool)["services"])

    def failures(self):
        return self.controller.events("an epoch failed; the last plan stays in force")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("dask"))


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize(("fault", "outcome"), [("hang", "timeout"), ("lie", "rejected")])
def test_deadlines_and_verification_hold_on_the_cluster(cluster, fault, outcome):
    before = len(cluster.failures())
    solver = cluster.submit("quick", fault, fault)
    assert until(lambda: cluster.failures()[before:])[0]["outcome"] == outcome
    assert has_ended(solver) == (fault == "hang")
    cluster.controller.trigger("quick")
    cluster.wait_for_plan("quick", fault)
    assert not cluster.controller.children()


def test_a_worker_killed_in_mid_solve_costs_no_epoch(cluster):
    before = cluster.failures()
    solver = cluster.submit("p1", "killed", "hang")
    worker = cluster.worker_of(solver)
    worker.kill()
    for pool in POOLS[1:]:
        cluster.submit(pool, "killed")
    for pool in POOLS:
        cluster.wait_for_plan(pool, "killed")
    assert cluster.failures() == before
    until(lambda: has_ended(solver))
    worker.start()
    cluster.wait_for_workers(2)


def test_a_worker_that_goes_silent_costs_no_epoch_and_its_solve_is_ended(cluster):
    before = cluster.failures()
    solver = cluster.submit("p1", "silent", "hang")
    worker = cluster.worker_of(solver)
    worker.pause()
    cluster.wait_for_plan("p1", "silent")
    worker.resume()
    assert cluster.failures() == before
    until(lambda: has_ended(solver))
    cluster.wait_for_workers(2)


def test_a_quick_pool_is_planned_while_long_solves_hold_every_thread(cluster):
    solvers = [cluster.submit(pool, f"long-{pool}", "hang") for pool in ("p1", "p2")]
    assert len({solver.ppid() for solver in solvers}) == 2
    cluster.submit("quick", "nimble")
    cluster.wait_for_plan("quick", "nimble")
    for solver in solvers:
        solver.kill()


def test_unchanged_input_needs_no_cluster_and_planning_resumes_with_it(cluster):
    planned_in, before = cluster.controller.trigger("quick").planned_in, len(cluster.failures())
    cluster.submit("p3", "patient", "hang")
    cluster.scheduler.kill()
    cluster.wait_for_workers(0)
    for worker in cluster.workers:
        worker.kill()
    assert cluster.controller.trigger("quick").planned_in == planned_in
    failures = until(lambda: [e for e in cluster.failures()[before:] if e["pool"] == "p3"])
    assert "no Dask worker at tls://127.0.0.1" in failures[0]["error"]
    cluster.scheduler.start()
    cluster.workers[0].start()
    cluster.wait_for_plan("p3", "patient")


def config_with(folder, scheduler):
    path = folder / "edgemarket.json"
    listen = {name: {"listen": "127.0.0.1:0"} for name in ("grpc", "http")}
    settings = {"mqtt": {"broker": f"127.0.0.1:{free_port()}"}, "dask": {"scheduler": scheduler}}
    path.write_text(json.dumps({"version": 1, "pools": [market_pool()], **listen, **settings}))
    return path


def test_without_the_extra_the_error_names_it(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['distributed'] = None")
    config = config_with(tmp_path, f"127.0.0.1:{free_port()}")
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert "edgemarket[dask]" in run_cli("serve", "--config", config, status=2, env=env).stderr


def test_a_scheduler_beyond_loopback_needs_tls(tmp_path):
    config = read_config(Config, config_with(tmp_path, "scheduler.invalid:8786"))  # Only read.
    assert [violation.field for violation in config.exposures()] == ["dask.scheduler"]
