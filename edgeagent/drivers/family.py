"""Finds and ends the processes of one workload, on Linux, without mistaking a recycled pid.

A process is known by its pid and its start time, in clock ticks since boot. Unlike a time of day,
that does not move when the clock is set.
"""

import asyncio
import contextlib
import os
import signal
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from edgeagent.cgroups import WorkloadGroup
from edgeagent.drivers.interface import DriverError

MARK_VARIABLE = "EDGEMARKET_RUN"
_POLL_S = 0.05
_KILL_TIMEOUT_S = 10.0


class Process(NamedTuple):
    pid: int
    started_ticks: int
    group: int
    session: int
    ended: bool


def boot_id() -> str:
    """Empty on a system that has none."""
    path = Path("/proc/sys/kernel/random/boot_id")
    return path.read_text().strip() if path.exists() else ""


def look_up(pid: int) -> Process | None:
    try:
        # The name in brackets may hold anything. The fields after it are in proc(5).
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        ended = fields[0] in b"ZX" and int(fields[17]) <= 1  # Other threads may outlive the first.
        return Process(pid, int(fields[19]), int(fields[2]), int(fields[3]), ended)
    except (OSError, IndexError):
        return None


class Family:
    """A session's leader, the rest of its session, and anything else in its cgroup."""

    def __init__(
        self, pid: int, started_ticks: int, mark: str, cgroup: WorkloadGroup | None
    ) -> None:
        self._pid = pid
        self._started_ticks = started_ticks
        self._mark = f"{MARK_VARIABLE}={mark}".encode()
        self._cgroup = cgroup
        self._known = {(pid, started_ticks)}

    def leader_is_alive(self) -> bool:
        leader = look_up(self._pid)
        return bool(leader and leader.started_ticks == self._started_ticks and not leader.ended)

    def used_s(self) -> float:
        """CPU seconds so far of the leader and its descendants, for want of a cgroup's count."""
        total = 0.0
        with contextlib.suppress(psutil.Error):
            leader = psutil.Process(self._pid)
            for process in (leader, *leader.children(recursive=True)):
                with contextlib.suppress(psutil.Error):
                    total += sum(process.cpu_times()[:4])
        return total

    async def end(self, grace_s: float) -> None:
        """SIGTERM to all, and SIGKILL to what is left after the grace."""
        members = await asyncio.to_thread(self._members)
        self._signal(members, signal.SIGTERM)
        kill_at = time.monotonic() + grace_s
        while members:
            if time.monotonic() > kill_at + _KILL_TIMEOUT_S:
                raise DriverError(f"process {members[0].pid} does not end")
            if time.monotonic() > kill_at:
                self._signal(members, signal.SIGKILL)
            await asyncio.sleep(_POLL_S)
            members = await asyncio.to_thread(self._members)

    def _members(self) -> list[Process]:
        everything = [process for pid in psutil.pids() if (process := look_up(pid))]
        session = [process for process in everything if process.session == self._pid]
        # A session's id is not reused while it has a member, so one of ours vouches for all.
        if not any(self._is_ours(process) for process in session):
            session = []
        self._known |= {(process.pid, process.started_ticks) for process in session}
        confined = self._cgroup.pids() if self._cgroup else set()
        members = {*session, *(process for process in everything if process.pid in confined)}
        return [process for process in members if not process.ended]

    def _is_ours(self, process: Process) -> bool:
        if (process.pid, process.started_ticks) in self._known:
            return True
        try:
            return self._mark in Path(f"/proc/{process.pid}/environ").read_bytes().split(b"\0")
        except OSError:
            return False

    def _signal(self, members: list[Process], number: int) -> None:
        # A negative pid is the whole group, which includes whatever was forked a moment ago.
        for target in {-self._pid if m.group == self._pid else m.pid for m in members}:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(target, number)
