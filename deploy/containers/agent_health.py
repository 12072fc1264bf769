"""The agent image's health check: the agent holds its state folder and is connected to a broker."""

import contextlib
import os
import sys
from pathlib import Path

import psutil

from edgeagent.config import AgentConfig
from edgemarket.internal.settings import Address, read_config


def main() -> str | None:
    config = read_config(AgentConfig, Path(os.environ["EDGEAGENT_CONFIG"]))
    lock, port = str((config.state_dir / "lock").resolve()), Address.parse(config.mqtt.broker).port
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if any(file.path == lock for file in process.open_files()):
                peers = (c.raddr for c in process.net_connections() if c.status == "ESTABLISHED")
                is_connected = any(peer.port == port for peer in peers)
                return None if is_connected else f"no connection to {config.mqtt.broker}"
    return "the agent is not running"


if __name__ == "__main__":
    sys.exit(main())
