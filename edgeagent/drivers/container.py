"""Runs each replica as a container. All that adoption needs is kept in the container's labels."""

import asyncio
import contextlib
import json
import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

from edgeagent.cgroups import PERIOD_US, quota_us
from edgeagent.config import AgentConfig, ContainerSettings
from edgeagent.drivers import images, replicas
from edgeagent.drivers.engine import Engine
from edgeagent.drivers.interface import Driver, DriverError, Key, Observation, Spec
from edgeagent.probes import Rate
from edgemarket.internal.settings import Address

OWNER_LABEL = "edgemarket.owner"
RECORD_LABEL = "edgemarket.replica"
RECORD_VERSION = 1

# What common images need to start as root and then become another user.
_CAPABILITIES = ["CHOWN", "DAC_OVERRIDE", "FOWNER", "KILL", "NET_BIND_SERVICE", "SETGID", "SETUID"]
_MAX_PIDS = 4096
_MAX_LOG_SIZE = "10m"


@dataclass
class _Container:
    id: str
    spec: Spec
    address: Address
    readiness: replicas.Readiness
    warning: str = ""
    """The engine's word that it does not enforce the limit."""
    cpu: Rate = field(default_factory=Rate)


class ContainerDriver(Driver):
    name = "container"

    def __init__(self, config: AgentConfig, settings: ContainerSettings) -> None:
        self._config = config
        self._settings = settings
        self._engine = Engine(settings.socket)
        self._owner = replicas.digest(config.pool, config.id)
        self._containers: dict[Key, _Container] = {}

    async def close(self) -> None:
        await self._engine.close()

    async def observe(self) -> dict[Key, Observation]:
        before = dict(self._containers)
        looks = {}
        for entry in await self._engine.containers(f"{OWNER_LABEL}={self._owner}"):
            if container := self._recognise(entry):
                looks[container.spec.key] = self._look(container, entry["State"])
        for key, container in before.items():
            if key not in looks and self._containers.get(key) is container:
                del self._containers[key]
        return dict(zip(looks, await asyncio.gather(*looks.values()), strict=True))

    async def start(self, spec: Spec) -> None:
        if refusal := images.refusal(spec.image, self._settings.images):
            raise DriverError(refusal)
        ip, port = await replicas.free_port(self._config.address) if spec.port else ("", 0)
        body = self._definition(spec, ip, port)
        container_id, warnings = await self._engine.create(self._name(spec.key), body)
        try:
            await self._engine.start(container_id)
        except DriverError:
            with contextlib.suppress(DriverError):
                await self._engine.remove(container_id)
            raise
        container = self._from_labels(container_id, body["Labels"])
        container.spec, container.warning = spec, _about_limits(warnings)
        self._containers[spec.key] = container

    async def resize(self, spec: Spec) -> None:
        if container := self._containers.get(spec.key):
            warnings = await self._engine.set_limit(container.id, spec.vcpus)
            container.spec, container.warning = spec, _about_limits(warnings)

    async def stop(self, key: Key) -> None:
        if container := self._containers.get(key):
            # Some states cannot be stopped gently. Removal is by force, and does report failure.
            with contextlib.suppress(DriverError):
                await self._engine.stop(container.id, math.ceil(self._config.stop_grace_s))
            await self._engine.remove(container.id)

    def _name(self, key: Key) -> str:
        return f"edgemarket-{replicas.safe_name(self._config, key)}"

    def _definition(self, spec: Spec, ip: str, port: int) -> dict[str, Any]:
        published = self._settings.network == "bridge"
        listen = ("0.0.0.0", spec.port) if published else (ip, port)
        environment = replicas.environment(self._config, spec.key, *listen)
        record = {
            "version": RECORD_VERSION,
            "service": spec.key.service,
            "replica": spec.key.replica,
            "workload": {"image": spec.image, "command": spec.command, "port": spec.port},
            "host": self._config.address,
            "port": port,
            "published": published,
        }
        bindings = {f"{spec.port}/tcp": [{"HostIp": ip, "HostPort": str(port)}]}
        ports = bindings if published and port else {}
        return {
            "Image": spec.image,
            "Env": [f"{name}={value}" for name, value in environment.items()],
            "Labels": {OWNER_LABEL: self._owner, RECORD_LABEL: json.dumps(record)},
            "ExposedPorts": {name: {} for name in ports},
            "HostConfig": {
                "CpuQuota": quota_us(spec.vcpus),
                "CpuPeriod": PERIOD_US,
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

    def _recognise(self, entry: dict[str, Any]) -> _Container | None:
        """The replica that a listed container is, if this node's agent made it."""
        try:
            found = self._from_labels(entry["Id"], entry["Labels"])
        except (ValueError, KeyError, TypeError):
            return None
        key = found.spec.key
        # Containers inherit the labels of their image, so labels alone prove nothing.
        if f"/{self._name(key)}" not in entry["Names"]:
            return None
        if key not in self._containers or self._containers[key].id != found.id:
            self._containers[key] = found
        return self._containers[key]

    def _from_labels(self, container_id: str, labels: dict[str, str]) -> _Container:
        record = json.loads(labels[RECORD_LABEL])
        if record["version"] != RECORD_VERSION:
            raise ValueError("made by another release")
        # Labels cannot change, and Podman 4 forgets a changed limit, so it has to be set again.
        spec = Spec(Key(record["service"], record["replica"]), vcpus=0.0, **record["workload"])
        address = Address(record["host"], record["port"])
        readiness = replicas.Readiness(*address, proxied=record["published"])
        return _Container(container_id, spec, address, readiness)

    async def _look(self, container: _Container, state: str) -> Observation:
        ended = Observation(container.spec, alive=False, message=f"its container is {state}")
        if refusal := images.refusal(container.spec.image, self._settings.images):
            return replace(ended, message=refusal)
        if state not in ("running", "paused"):
            with contextlib.suppress(DriverError):
                status = await self._engine.exit_status(container.id)
                return replace(ended, message=f"it exited with status {status}")
            return ended
        if container.cpu.due:
            with contextlib.suppress(DriverError):
                container.cpu.sample(await self._engine.used_s(container.id))
        ready = state == "running" and await container.readiness.check()
        return Observation(
            container.spec,
            alive=True,
            ready=ready,
            address=str(container.address) if container.address.port else "",
            load_vcpus=container.cpu.per_s,
            limited=bool(container.spec.vcpus) and not container.warning,
            message=container.warning,
        )


def _about_limits(warnings: list[str]) -> str:
    found = [text for text in warnings if re.search(r"cpu|cfs|resource limits", text, re.I)]
    return f"no CPU limit: {found[0]}" if found else ""
