"""What the node has beside CPU and storage. The agent finds it out once, when it starts."""

import importlib
import logging
import math
import platform
from dataclasses import dataclass

import psutil

from edgeagent.cgroups import GB, MemoryGroup
from edgeagent.config import AgentConfig
from edgemarket.internal.resources import GPU, MEMORY

log = logging.getLogger(__name__)

_IMAGE_NAMES = {
    "x86_64": "amd64",
    "aarch64": "arm64",
    "armv6l": "arm",
    "armv7l": "arm",
    "armv8l": "arm",
    "i386": "386",
    "i686": "386",
    "loongarch64": "loong64",
}


@dataclass(frozen=True)
class Hardware:
    resources: dict[str, float]
    gpus: tuple[str, ...]
    """The device ids of those that are for sale."""
    architecture: str = ""


def hardware_of(config: AgentConfig) -> Hardware:
    if config.simulated:
        resources = config.simulated.resources | config.resources
        return Hardware(resources, _numbered(int(resources.get(GPU, 0))))
    found = () if config.resources.get(GPU) == 0 else _nvidia_gpus()
    resources = {MEMORY: _memory_gb(config.reserved_memory_gb)}
    resources |= ({GPU: len(found)} if found else {}) | config.resources
    count, machine = int(resources.get(GPU, 0)), platform.machine().lower()
    gpus = found[:count] if count <= len(found) else _numbered(count)
    return Hardware(resources, gpus, _IMAGE_NAMES.get(machine, machine))


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def _memory_gb(reserved_gb: float) -> float:
    group = MemoryGroup.of("self")
    total = min(psutil.virtual_memory().total, group.tightest_limit() if group else math.inf)
    return max(0.0, math.floor((total / GB - reserved_gb) * 1000) / 1000)


def _nvidia_gpus() -> tuple[str, ...]:
    """Their UUIDs, which unlike their numbers stay the same when a card is added or lost."""
    try:
        nvml = importlib.import_module("pynvml")
    except ImportError:
        return ()
    found = []
    try:
        nvml.nvmlInit()
        try:
            for index in range(nvml.nvmlDeviceGetCount()):
                try:
                    uuid = nvml.nvmlDeviceGetUUID(nvml.nvmlDeviceGetHandleByIndex(index))
                except nvml.NVMLError as error:
                    log.warning("a GPU does not answer", extra={"gpu": index, "error": str(error)})
                else:  # Older releases of the library give bytes.
                    found.append(uuid.decode() if isinstance(uuid, bytes) else uuid)
        finally:
            nvml.nvmlShutdown()
    except nvml.NVMLError as error:
        log.warning("cannot look for GPUs", extra={"error": str(error)})
    return tuple(found)
