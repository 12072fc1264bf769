"""Hands a network pool's capacity level and forwarding table to whatever moves the packets."""

import asyncio
import contextlib
import json
import os
import signal
import tempfile

from edgeagent.config import AgentConfig
from edgemarket.internal.files import write_atomically
from edgemarket.v1.agent_pb2 import DesiredState, Forwarding

FILE_VERSION = 1
_SHOWN_OUTPUT_BYTES = 300


class ForwardingError(Exception):
    """The table is not in force. The message is shown to the operator."""


class ForwardingTable:
    def __init__(self, config: AgentConfig) -> None:
        self._settings = config.forwarding
        self._path = config.forwarding.file or config.state_dir / "forwarding.json"
        self._header = {"version": FILE_VERSION, "pool": config.pool, "node": config.id}
        self._written: Forwarding | None = None
        self._reload_due = False

    async def write(self, state: DesiredState) -> None:
        """Write the state's table, unless this run of the agent has written the same one."""
        if state.forwarding == self._written:
            return
        try:
            if not state.HasField("forwarding") and not self._path.exists():
                return
            await asyncio.to_thread(write_atomically, self._path, self._encode(state.forwarding))
        except OSError as error:
            message = f"cannot write the forwarding table to {self._path}: {error.strerror}"
            raise ForwardingError(message) from None
        self._written, self._reload_due = state.forwarding, True

    async def reload(self) -> None:
        """Run the reload command, unless it has succeeded since the last write."""
        if self._reload_due and self._settings.reload:
            try:
                await _run(self._settings.reload, self._settings.reload_timeout_s)
            except OSError as error:
                raise ForwardingError(f"the reload command cannot start: {error}") from None
        self._reload_due = False

    def _encode(self, table: Forwarding) -> bytes:
        rules = [
            {
                "request": rule.request,
                "node": rule.node,
                "path": list(rule.path),
                "next_site": rule.next_site or None,
                "share": rule.share,
                "rate_gbps": rule.rate_gbps,
            }
            for rule in table.rules
        ]
        document = self._header | {"capacity_gbps": table.capacity_gbps, "rules": rules}
        return json.dumps(document, indent=2).encode() + b"\n"


async def _run(argv: tuple[str, ...], timeout_s: float) -> None:
    # Output goes to a file, since a daemon that the command starts would hold a pipe open.
    with tempfile.TemporaryFile() as output:
        process = await asyncio.create_subprocess_exec(
            *argv,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            async with asyncio.timeout(timeout_s):
                status = await process.wait()
        except TimeoutError:
            raise ForwardingError(f"the reload command took over {timeout_s:g} s") from None
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
        if status:
            output.seek(max(0, output.seek(0, os.SEEK_END) - _SHOWN_OUTPUT_BYTES))
            said = output.read(_SHOWN_OUTPUT_BYTES).decode(errors="replace").strip()
            message = f"the reload command exited with status {status}"
            raise ForwardingError(f"{message}: {said}" if said else message)
