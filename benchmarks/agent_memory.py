"""The resident memory of an idle agent under each driver, beside that of a bare interpreter.

Each agent is connected to Mosquitto and looks after one workload. Needs root and the Debian
packages of the agent's tests. Exits with status 1 if an agent reaches the limit.

    python -m benchmarks.agent_memory
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from tests.agent import web
from tests.agent.harness import Node, assign, until
from tests.support.brokers import Mosquitto
from tests.support.podman import Podman

LIMIT_MB = 60
IDLE_S = 30


def resident_mb(pid):
    return psutil.Process(pid).memory_info().rss / 1e6


def bare_interpreter_mb():
    command = [sys.executable, "-uc", "import sys; print(); sys.stdin.read()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        return resident_mb(process.pid)


def withdraw(node):
    node.desire()
    until(lambda: node.events("stopped a workload"))


def main():
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker, podman = stack.enter_context(Mosquitto(folder)), stack.enter_context(Podman())
        drivers = {
            "simulated": {},
            "process": {"process": {"commands": {"web": web.COMMAND}, "cgroup": podman.cgroup}},
            "container": {"container": podman.settings()},
        }
        nodes = []
        for driver, settings in drivers.items():
            node = Node(folder / driver, broker, driver, driver=driver, report_s=10, **settings)
            stack.callback(node.close)
            node.start().desire(assign("web", image=podman.image, command="web", port=80))
            node.workloads()
            stack.callback(withdraw, node)
            nodes.append(node)
        time.sleep(IDLE_S)
        sizes_mb = {node.name: resident_mb(node.process.pid) for node in nodes}
    bare_mb = bare_interpreter_mb()
    for name, size_mb in {"bare Python": bare_mb, **sizes_mb}.items():
        print(f"{name:12} {size_mb:5.1f} MB  {size_mb / bare_mb:4.1f} × bare Python")
    return int(max(sizes_mb.values()) >= LIMIT_MB)


if __name__ == "__main__":
    sys.exit(main())
