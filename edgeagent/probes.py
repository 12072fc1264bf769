"""What the node has, and how much of it is in use."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import psutil

from edgeagent.cgroups import CpuGroup
from edgeagent.config import SimulatedNode

_SHORTEST_SAMPLE_S = 1.0


@dataclass(frozen=True)
class Reading:
    vcpus: float
    storage_gb: float
    load_vcpus: float


class Probe(Protocol):
    def read(self, workload_vcpus: float) -> Reading:
        """`workload_vcpus` is the CPU that the agent's workloads are using."""


class SimulatedProbe:
    def __init__(self, node: SimulatedNode) -> None:
        self._node = node

    def read(self, workload_vcpus: float) -> Reading:
        return Reading(self._node.vcpus, self._node.storage_gb, workload_vcpus)


class HostProbe:
    """This machine: the CPUs that the process may use, within its cgroup's quota."""

    def __init__(
        self,
        disk: Path,
        max_vcpus: float | None = None,
        storage_gb: float | None = None,
        group: CpuGroup | None = None,
    ) -> None:
        self._disk = disk
        self._max_vcpus = max_vcpus
        self._storage_gb = storage_gb
        self._group = group or CpuGroup()
        self._load_vcpus = 0.0
        self._sampled_at = time.monotonic()
        self._vcpus, self._used_s = self._sample()

    def read(self, workload_vcpus: float) -> Reading:
        now = time.monotonic()
        if now - self._sampled_at >= _SHORTEST_SAMPLE_S:
            vcpus, used_s = self._sample()
            if vcpus == self._vcpus:  # Otherwise the two samples are of different counters.
                self._load_vcpus = max(0.0, used_s - self._used_s) / (now - self._sampled_at)
            self._vcpus, self._used_s, self._sampled_at = vcpus, used_s, now
        offered = self._vcpus if self._max_vcpus is None else min(self._vcpus, self._max_vcpus)
        # Other things use the CPUs that are held back before they use any that are on offer.
        others = max(0.0, self._load_vcpus - workload_vcpus - (self._vcpus - offered))
        storage_gb = self._storage_gb
        if storage_gb is None:
            storage_gb = psutil.disk_usage(str(self._disk)).free / 1e9
        return Reading(offered, storage_gb, min(offered, workload_vcpus + others))

    def _sample(self) -> tuple[float, float]:
        """The capacity, and the CPU seconds used of it so far."""
        times = psutil.cpu_times(percpu=True)
        process = psutil.Process()
        allowed = process.cpu_affinity() if hasattr(process, "cpu_affinity") else range(len(times))
        limit = self._group.limit()
        if limit and limit[0] < len(allowed):
            return limit
        mine = [times[cpu] for cpu in allowed if cpu < len(times)]
        return float(len(allowed)), sum(cpu.user + cpu.nice + cpu.system for cpu in mine)
