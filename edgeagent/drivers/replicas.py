"""What the real drivers share: a replica's name, port and environment."""

import asyncio
import hashlib
import json
import re
import socket
from collections import deque

from edgeagent.config import AgentConfig
from edgeagent.drivers.interface import Key, NodeError

# A port stays free until its workload binds it, so the kernel may offer it twice.
_recent_ports: deque[int] = deque(maxlen=1000)


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def safe_name(pool: str, node: str, key: Key) -> str:
    """A name for a file, cgroup or container, unique whatever text the ids hold."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", key.service)[:32].strip("-") or "service"
    return f"{readable}-{key.replica}-{digest(pool, node, *key)}"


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
