"""Runs each replica as a container."""

import asyncio
import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

from edgeagent.config import AgentConfig, ContainerSettings
from edgeagent.drivers import family, images, labels, replicas
from edgeagent.drivers.claims import Claim, setup_of
from edgeagent.drivers.engine import Engine, bare_id, resources
from edgeagent.drivers.image_store import ImageStore
from edgeagent.drivers.interface import Driver, DriverError, Limits, Listener, Observation, Spec
from edgeagent.drivers.labels import Record
from edgeagent.probes import Rate
from edgeagent.stored import read_stored, write_stored
from edgemarket.internal.settings import Address

FILE_VERSION = 1

# What common images need to start as root and then become another user.
_CAPABILITIES = ["CHOWN", "DAC_OVERRIDE", "FOWNER", "KILL", "NET_BIND_SERVICE", "SETGID", "SETUID"]
_MAX_PIDS = 4096
_MAX_LOG_SIZE = "10m"
_ALIVE = ("running", "paused")
_ENDED = ("exited", "stopped")


@dataclass
class _Container:
    id: str
    record: Record
    limits: Limits | None = None
    """Unknown for an adopted one: labels cannot change, and Podman 4 forgets a changed limit."""
    warning: str = ""
    """The engine's word that it does not enforce the limit."""
    ending: str = ""
    cpu: Rate = field(default_factory=Rate)


class ContainerDriver(Driver):
    name = "container"

    def __init__(self, config: AgentConfig, settings: ContainerSettings, claim: Claim) -> None:
        self._config = config
        self._settings = settings
        self._claim = claim
        self._setup = setup_of(config)
        self._engine = Engine(settings.socket)
        self._images = ImageStore(self._engine, config.state_dir)
        self._containers: dict[str, _Container] = {}
        self._sampling: asyncio.Task[None] | None = None
        self._path = config.state_dir / "containers.json"
        self._header = {"version": FILE_VERSION, "boot_id": family.boot_id(), "claim": claim.mark}
        self._remembered = read_stored(self._path, {"version": FILE_VERSION}, self._from_document)

    @property
    def images_gb(self) -> float:
        return self._images.size_gb

    @property
    def is_fetching(self) -> bool:
        return self._images.is_fetching

    def owns(self, session: int, cgroups: str) -> bool:
        return any(container.id in cgroups for container in self._containers.values())

    async def close(self) -> None:
        if self._sampling:
            self._sampling.cancel()
            await asyncio.gather(self._sampling, return_exceptions=True)
        await self._engine.close()

    async def observe(self) -> dict[str, Observation]:
        before, entries = set(self._containers), {}
        for entry in await self._engine.containers(labels.selector(self._claim)):
            if record := labels.record_of(entry, self._claim):
                run_id = record.run_id or entry["Id"]
                self._containers.setdefault(run_id, _Container(entry["Id"], record))
                entries[run_id] = entry
        for run_id in before - entries.keys():
            del self._containers[run_id]
        states = {run_id: entry["State"] for run_id, entry in entries.items()}
        alive = [self._containers[run_id] for run_id in states if states[run_id] in _ALIVE]
        await asyncio.gather(
            *(self._ask_why(self._containers[i]) for i in states if states[i] in _ENDED)
        )
        await self._images.follow(bare_id(entry.get("ImageID", "")) for entry in entries.values())
        await self._remember({container.id: container.record for container in alive})
        if self._sampling is None or self._sampling.done():
            self._sampling = asyncio.create_task(self._sample(alive))
        return {i: self._look(self._containers[i], state) for i, state in states.items()}

    def recall(self) -> dict[str, Observation]:
        return {
            record.run_id or container_id: self._look(_Container(container_id, record), "running")
            for container_id, record in (self._remembered or {}).items()
        }

    async def start(self, run_id: str, spec: Spec) -> None:
        image, address = spec.workload.image, self._config.address
        if refusal := images.refusal(image, self._settings.images):
            raise DriverError(refusal)
        async with self._images.holding(image):
            ip, port = await replicas.free_port(address) if spec.workload.port else ("", 0)
            record = Record(
                service=spec.key.service,
                replica=spec.key.replica,
                workload=spec.workload,
                host=address,
                port=port,
                published=self._settings.network == "bridge",
                run_id=run_id,
                ip=ip,
                claim=self._claim.mark,
                setup=self._setup,
            )
            body = self._definition(record, spec.limits)
            container_id, warning = await self._engine.create(record.name(self._claim), body)
        await self._engine.start(container_id)
        self._containers[run_id] = _Container(container_id, record, spec.limits, warning)

    async def resize(self, run_id: str, limits: Limits) -> None:
        if container := self._containers.get(run_id):
            container.warning = await self._engine.set_limits(container.id, limits)
            container.limits = limits

    async def stop(self, run_id: str) -> None:
        if container := self._containers.get(run_id):
            await self._engine.end(container.id, math.ceil(self._config.stop_grace_s))

    def _definition(self, record: Record, limits: Limits) -> dict[str, Any]:
        inner_port = record.workload.port
        listen = ("0.0.0.0", inner_port) if record.published else (record.ip, record.port)
        environment = replicas.environment(self._config, record.key, *listen)
        bindings = {f"{inner_port}/tcp": [{"HostIp": record.ip, "HostPort": str(record.port)}]}
        ports = bindings if record.published and record.port else {}
        return {
            "Image": record.workload.image,
            "Env": [f"{name}={value}" for name, value in environment.items()],
            "Labels": record.labels(self._claim),
            "ExposedPorts": {name: {} for name in ports},
            "HostConfig": {
                **resources(limits),
                "CgroupParent": self._settings.cgroup or "",
                "NetworkMode": self._settings.network,
                "PortBindings": ports,
                "CapDrop": ["ALL"],
                "CapAdd": _CAPABILITIES,
                "SecurityOpt": ["no-new-privileges"],
                "PidsLimit": _MAX_PIDS,
                "LogConfig": {"Type": "json-file", "Config": {"max-size": _MAX_LOG_SIZE}},
            },
        }

    def _look(self, container: _Container, state: str) -> Observation:
        record = container.record
        ended = Observation(record.key, record.workload, alive=False)
        if refusal := images.refusal(record.workload.image, self._settings.images):
            return replace(ended, message=refusal)
        if state not in _ALIVE:
            return replace(ended, message=container.ending or f"its container is {state}")
        listener = Listener(record.ip or record.host, record.port, record.published)
        return replace(
            ended,
            alive=True,
            limits=container.limits,
            limited=bool(container.limits) and not container.warning,
            address=str(Address(record.host, record.port)) if record.port else "",
            listener=listener if record.port else None,
            paused=state == "paused",
            load_vcpus=container.cpu.per_s,
            message=container.warning,
            outdated=self._is_outdated(record),
            health_unknown=not record.run_id,
        )

    def _is_outdated(self, record: Record) -> bool:
        place = self._config.address, self._settings.network == "bridge"
        setup = record.setup or self._claim.first_setup
        return setup != self._setup or (record.host, record.published) != place

    async def _ask_why(self, container: _Container) -> None:
        if not container.ending:
            with contextlib.suppress(DriverError):
                status = await self._engine.exit_status(container.id)
                container.ending = f"it exited with status {status}"

    async def _sample(self, containers: list[_Container]) -> None:
        """Apart from `observe`, since an engine can take a second over each answer."""

        async def sample(container: _Container) -> None:
            container.cpu.sample(await self._engine.used_s(container.id))

        await asyncio.gather(*(sample(c) for c in containers if c.cpu.due), return_exceptions=True)

    async def _remember(self, alive: dict[str, Record]) -> None:
        if self._remembered is None or alive.keys() != self._remembered.keys():
            self._remembered = alive
            records = {container_id: record.document() for container_id, record in alive.items()}
            await asyncio.to_thread(write_stored, self._path, self._header | {"alive": records})

    def _from_document(self, document: dict[str, Any]) -> dict[str, Record] | None:
        if any(document[name] != value for name, value in self._header.items()):
            return None
        return {name: Record.model_validate(each) for name, each in dict(document["alive"]).items()}
