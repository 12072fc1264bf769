"""Finds the CPU time of low-priority work, which gives way to tenants.

The kernel's totals set apart only the user time of niced threads. Their system time, the time of
SCHED_IDLE threads and whose the threads are all have to be read thread by thread.
"""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

_SCHED_IDLE = 5


class Spell(NamedTuple):
    """The CPU time that one low-priority thread has had since the last scan."""

    session: int
    cgroups: str
    cpu: int
    seconds: float
    niced_s: float
    """The part that the kernel's `nice` total has too."""


class _Stat(NamedTuple):
    started: int
    session: int
    user: int
    system: int
    nice: int
    threads: int
    cpu: int
    policy: int


class LowPriorityWork:
    def __init__(self, proc: Path = Path("/proc")) -> None:
        self._proc = proc
        self._processes: dict[str, tuple[_Stat, dict[str, _Stat]]] | None = None

    def scan(self) -> list[Spell]:
        """The first scan finds nothing."""
        before, self._processes = self._processes, {}
        spells: list[Spell] = []
        for pid in _numbers(self._proc):
            if not (stat := _stat(self._proc / pid)):
                continue
            last, old = (before or {}).get(pid, (None, {}))
            if last == stat:  # Most processes are asleep, and their threads need not be read.
                threads = old
            elif stat.threads == 1 and len(old) <= 1:
                threads = {pid: stat}
            else:
                folder = self._proc / pid / "task"
                threads = {tid: s for tid in _numbers(folder) if (s := _stat(folder / tid))}
            self._processes[pid] = stat, threads
            if before is not None and threads is not old:
                spells += self._spells(pid, threads, old.get)
        return spells

    def _cgroups_of(self, pid: str) -> str:
        try:
            return (self._proc / pid / "cgroup").read_text(errors="replace")
        except OSError:
            return ""

    def _spells(
        self, pid: str, threads: dict[str, _Stat], earlier: Callable[[str], _Stat | None]
    ) -> Iterator[Spell]:
        tick_s = 1 / os.sysconf("SC_CLK_TCK")
        for tid, now in threads.items():
            if now.nice > 0 or now.policy == _SCHED_IDLE:
                user, system = now.user, now.system
                if (last := earlier(tid)) and last.started == now.started:
                    user, system = max(0, user - last.user), max(0, system - last.system)
                if user or system:
                    seconds, niced_s = (user + system) * tick_s, user * tick_s * (now.nice > 0)
                    yield Spell(now.session, self._cgroups_of(pid), now.cpu, seconds, niced_s)


def _numbers(folder: Path) -> list[str]:
    try:
        return [entry.name for entry in folder.iterdir() if entry.name.isdigit()]
    except OSError:
        return []


def _stat(folder: Path) -> _Stat | None:
    try:
        # The name in brackets may hold anything. The fields after it are in proc(5).
        fields = (folder / "stat").read_bytes().rpartition(b")")[2].split()
        return _Stat(*(int(fields[index]) for index in (19, 3, 11, 12, 16, 17, 36, 38)))
    except (OSError, IndexError, ValueError):
        return None
