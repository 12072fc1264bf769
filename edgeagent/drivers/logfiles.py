"""Keeps the process driver's log files small, and few.

A workload appends to its file directly, so it does not depend on the agent being there to read.
"""

import contextlib
import os
from collections.abc import Collection
from pathlib import Path

MAX_LOG_BYTES = 5 * 2**20
MAX_ENDED_LOGS = 20


def rotate(path: Path) -> None:
    """Move the end of a full log to NAME.log.1, and empty the log in place."""
    with contextlib.suppress(OSError):
        if path.stat().st_size > MAX_LOG_BYTES:
            with path.open("r+b") as log:
                log.seek(-MAX_LOG_BYTES, os.SEEK_END)
                tail = log.read(MAX_LOG_BYTES)
                log.truncate(0)
            path.with_suffix(".log.1").write_bytes(tail)


def prune(folder: Path, in_use: Collection[Path]) -> None:
    """Delete all but the newest logs of workloads that have ended."""
    with contextlib.suppress(OSError):
        ended = [path for path in folder.glob("*.log") if path not in in_use]
        for path in sorted(ended, key=lambda path: path.stat().st_mtime)[:-MAX_ENDED_LOGS]:
            path.with_suffix(".log.1").unlink(missing_ok=True)
            path.unlink()
