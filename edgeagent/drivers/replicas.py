"""What the real drivers share: a replica's name, port, environment and readiness."""

import asyncio
import hashlib
import json
import re
import socket
import time
from collections import deque

from edgeagent.config import AgentConfig
from edgeagent.drivers.interface import Key, NodeError

_CONNECT_TIMEOUT_S = 2.0
_PROXY_HANG_UP_S = 0.25
_RECHECK_S = 5.0

# A port stays free until its workload binds it, so the kernel may offer it twice.
_recent_ports: deque[int] = deque(maxlen=1000)


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def safe_name(config: AgentConfig, key: Key) -> str:
    """A name for a file, cgroup or container, unique whatever text the ids hold."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", key.service)[:32].strip("-") or "service"
    return f"{readable}-{key.replica}-{digest(config.pool, config.id, *key)}"


def environment(config: AgentConfig, key: Key, host: str, port: int) -> dict[str, str]:
    return ({"HOST": host, "PORT": str(port)} if port else {}) | {
        "EDGEMARKET_POOL": config.pool,
        "EDGEMARKET_NODE": config.id,
        "EDGEMARKET_SERVICE": key.service,
        "EDGEMARKET_REPLICA": str(key.replica),
    }


async def free_port(host: str) -> tuple[str, int]:
    """The IP address of `host`, and a port on it that nothing uses."""
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, 0, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        for _attempt in range(100):
            with socket.socket(family) as probe:
                probe.bind(address)
                ip, port = probe.getsockname()[:2]
            if port not in _recent_ports:
                break
    except OSError as error:
        raise NodeError(f"cannot listen on the node's address {host}: {error.strerror}") from None
    _recent_ports.append(port)
    return ip, port


class Readiness:
    """Whether a replica accepts connections. One that does is asked again only now and then."""

    def __init__(self, host: str, port: int, proxied: bool = False) -> None:
        self._host = host
        self._port = port
        self._proxied = proxied
        self._good_until = 0.0

    async def check(self) -> bool:
        if not self._port or time.monotonic() < self._good_until:
            return True
        if ready := await self._accepts():
            self._good_until = time.monotonic() + _RECHECK_S
        return ready

    async def _accepts(self) -> bool:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                reader, writer = await asyncio.open_connection(self._host, self._port)
        except OSError:
            return False
        try:
            if not self._proxied:
                return True
            # An engine's proxy accepts for a dead backend too, and then hangs up without a word.
            async with asyncio.timeout(_PROXY_HANG_UP_S):
                return bool(await reader.read(1))
        except TimeoutError:
            return True
        except OSError:
            return False
        finally:
            writer.close()
