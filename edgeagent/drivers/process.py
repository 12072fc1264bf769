"""Runs each replica as a process, from the catalogue in the node's own config."""

import asyncio
import contextlib
import json
import os
import pwd
import secrets
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import Field

from edgeagent.cgroups import WorkloadGroup
from edgeagent.config import AgentConfig, ProcessSettings
from edgeagent.drivers import family, launch, logfiles, replicas
from edgeagent.drivers.interface import Driver, DriverError, Key, NodeError, Observation, Spec
from edgeagent.probes import Rate
from edgeagent.stored import read_stored
from edgemarket.internal.files import write_atomically
from edgemarket.internal.schema import InputError, Model
from edgemarket.internal.settings import Address

RECORD_VERSION = 1
SEARCH_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class _Record(Model):
    """What a later run of the agent needs to adopt a replica."""

    version: int = RECORD_VERSION
    service: str
    replica: int
    image: str
    command: str
    declared_port: int
    host: str
    port: int
    boot_id: str
    pid: Annotated[int, Field(gt=1)]
    started_ticks: int
    mark: str
    cgroup: str | None
    """Where it is confined, unless `no_limit` says why it is not."""
    no_limit: str = ""


@dataclass
class _Run:
    record: _Record
    path: Path
    vcpus: float = 0.0
    child: "subprocess.Popen[bytes] | None" = None
    """None for an adopted one, whose exit status goes to another parent."""
    cpu: Rate = field(default_factory=Rate)

    def __post_init__(self) -> None:
        record = self.record
        self.key = Key(record.service, record.replica)
        self.cgroup = WorkloadGroup(record.cgroup) if record.cgroup else None
        self.family = family.Family(record.pid, record.started_ticks, record.mark, self.cgroup)
        self.readiness = replicas.Readiness(record.host, record.port)

    @property
    def spec(self) -> Spec:
        record = self.record
        return Spec(self.key, self.vcpus, record.image, record.command, record.declared_port)

    def save(self) -> None:
        write_atomically(self.path, self.record.model_dump_json().encode())

    def ending(self) -> str:
        # The child is not reaped yet, which keeps its pid from being reused before `stop`.
        flags = os.WEXITED | os.WNOHANG | os.WNOWAIT
        with contextlib.suppress(ChildProcessError):
            if self.child and (ended := os.waitid(os.P_PID, self.child.pid, flags)):
                how = "exited with status" if ended.si_code == os.CLD_EXITED else "died of signal"
                return f"it {how} {ended.si_status}"
        return "it exited"


class ProcessDriver(Driver):
    name = "process"

    def __init__(self, config: AgentConfig, settings: ProcessSettings) -> None:
        if sys.platform != "linux":
            raise InputError.of("driver", "the process driver needs Linux")
        self._config = config
        self._settings = settings
        self._user = pwd.getpwnam(settings.user) if settings.user else None
        if self._user and os.geteuid() not in (0, self._user.pw_uid):
            raise InputError.of("process.user", "only an agent run as root can change user")
        self._boot_id = family.boot_id()
        self._records = config.state_dir / "processes"
        self._logs = config.state_dir / "logs"
        self._runs: dict[Key, _Run] = {}
        for path in sorted(self._records.glob("*.json")):
            self._adopt(path)

    def _adopt(self, path: Path) -> None:
        record = read_stored(path, {"version": RECORD_VERSION}, _Record.model_validate)
        if record and record.boot_id != self._boot_id:
            path.unlink()
        elif record:
            run = _Run(record, path)
            self._runs[run.key] = run

    async def observe(self) -> dict[Key, Observation]:
        looks = {key: self._look(run) for key, run in self._runs.items()}
        return dict(zip(looks, await asyncio.gather(*looks.values()), strict=True))

    async def start(self, spec: Spec) -> None:
        if refusal := self._refusal(spec.command):
            raise DriverError(refusal)
        words = self._settings.commands[spec.command]
        program = shutil.which(words[0], path=SEARCH_PATH)
        if program is None:
            raise NodeError(f"the program of the command {spec.command!r} is not installed")
        listens = spec.port or any("{port}" in word for word in words)
        host = self._config.address
        ip, port = await replicas.free_port(host) if listens else (host, 0)
        try:
            run = self._spawn(spec, port)
            argv = [word.replace("{port}", str(port)).replace("{host}", ip) for word in words]
            await self._release(run, program, argv, ip)
        except OSError as error:
            with contextlib.suppress(DriverError):
                await self.stop(spec.key)
            raise NodeError(f"cannot start: {error}") from None

    async def resize(self, spec: Spec) -> None:
        run = self._runs[spec.key]
        if run.cgroup and not run.record.no_limit:
            try:
                run.cgroup.set_limit(spec.vcpus)
            except OSError as error:
                raise NodeError(f"cannot change the CPU limit: {error}") from None
        run.vcpus = spec.vcpus

    async def stop(self, key: Key) -> None:
        if run := self._runs.get(key):
            await run.family.end(self._config.stop_grace_s)
            if run.child:
                run.child.poll()
            if run.cgroup:
                run.cgroup.remove()
            # A record that stays behind is of a dead process, and the next start clears it away.
            with contextlib.suppress(OSError):
                run.path.unlink()
            del self._runs[key]
            logfiles.prune(self._logs, {self._log(other) for other in self._runs})

    def _refusal(self, command: str) -> str | None:
        if not command:
            return "this node runs commands, and the service names none"
        if command not in self._settings.commands:
            return f"the command {command!r} is not in this node's `process.commands`"
        return None

    def _log(self, key: Key) -> Path:
        return self._logs / f"{replicas.safe_name(self._config, key)}.log"

    def _spawn(self, spec: Spec, port: int) -> _Run:
        """Start the launcher, which waits for `_release`."""
        self._records.mkdir(exist_ok=True)
        self._logs.mkdir(exist_ok=True)
        with self._log(spec.key).open("ab") as log:
            child = subprocess.Popen(
                [sys.executable, "-I", "-S", launch.__file__],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd="/",
                start_new_session=True,
            )
        leader = family.look_up(child.pid)
        if leader is None:
            child.communicate()
            raise OSError("/proc does not show the new process")
        name, mark = replicas.safe_name(self._config, spec.key), secrets.token_hex(8)
        parent = self._settings.cgroup
        record = _Record(
            service=spec.key.service,
            replica=spec.key.replica,
            image=spec.image,
            command=spec.command,
            declared_port=spec.port,
            host=self._config.address,
            port=port,
            boot_id=self._boot_id,
            pid=child.pid,
            started_ticks=leader.started_ticks,
            mark=mark,
            cgroup=f"{parent}/{name}-{mark}" if parent else None,
            no_limit="" if parent else "no CPU limit: `process.cgroup` is null",
        )
        run = self._runs[spec.key] = _Run(record, self._records / f"{name}.json", spec.vcpus, child)
        return run

    async def _release(self, run: _Run, program: str, argv: list[str], ip: str) -> None:
        """Record and confine the launcher, then tell it what to become."""
        environment = replicas.environment(self._config, run.key, ip, run.record.port)
        environment |= {"PATH": SEARCH_PATH, family.MARK_VARIABLE: run.record.mark}
        user = None
        if self._user:
            environment |= {"HOME": self._user.pw_dir, "USER": self._user.pw_name}
        if self._user and self._user.pw_uid != os.geteuid():
            user = {"name": self._user.pw_name, "uid": self._user.pw_uid, "gid": self._user.pw_gid}
        orders = {"program": program, "argv": argv, "environment": environment, "user": user}
        assert run.child is not None
        assert run.child.stdin is not None
        with run.child.stdin as pipe:
            await asyncio.to_thread(_record_and_confine, run)
            pipe.write(json.dumps(orders).encode())

    async def _look(self, run: _Run) -> Observation:
        await asyncio.to_thread(logfiles.rotate, self._log(run.key))
        if refusal := self._refusal(run.record.command):
            return Observation(run.spec, alive=False, message=refusal)
        if not run.family.leader_is_alive():
            return Observation(run.spec, alive=False, message=run.ending())
        cgroup = None if run.record.no_limit else run.cgroup
        if run.cpu.due:
            run.cpu.sample(await asyncio.to_thread((cgroup or run.family).used_s))
        ready = await run.readiness.check()
        return Observation(
            run.spec,
            alive=True,
            ready=ready,
            address=str(Address(run.record.host, run.record.port)) if run.record.port else "",
            load_vcpus=run.cpu.per_s,
            limited=cgroup is not None,
            message=run.record.no_limit,
        )


def _record_and_confine(run: _Run) -> None:
    run.save()
    try:
        if run.cgroup:
            run.cgroup.confine(run.record.pid, run.vcpus)
    except OSError as error:
        run.record = run.record.model_copy(update={"no_limit": f"no CPU limit: {error}"})
        run.save()
