"""The agent's own state files, which may be damaged or come from another release."""

import json
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from edgemarket.internal.files import write_atomically
from edgemarket.internal.schema import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")


def read_stored(
    path: Path, header: Mapping[str, object], build: Callable[[dict[str, Any]], T]
) -> T | None:
    """What `build` makes of a JSON file, or None if it is absent or damaged.

    A damaged file is set aside. One whose fields differ from `header` is somebody else's: it is
    left as it is, and InputError is raised.
    """
    try:
        document = json.loads(path.read_bytes())
        wrong = next((name for name in header if document[name] != header[name]), None)
        if wrong is None:
            return build(document)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError.of("", f"cannot read: {error.strerror}", str(path)) from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        kept = path.with_suffix(".damaged")
        log.error("a state file is damaged", extra={"error": repr(error), "kept": str(kept)})
        try:
            path.replace(kept)
        except OSError as cause:
            raise InputError.of("", f"cannot set aside: {cause.strerror}", str(path)) from None
        return None
    message = f"is {document[wrong]!r}, and this agent needs {header[wrong]!r}"
    raise InputError.of(wrong, message, str(path))


def write_stored(path: Path, document: Mapping[str, object]) -> None:
    """For a file that the agent can run without, as it must when the disk is full."""
    try:
        write_atomically(path, json.dumps(document).encode())
    except OSError as error:
        log.error("cannot write a state file", extra={"path": str(path), "error": error.strerror})
