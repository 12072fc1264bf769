"""Standard streams that are closed, full or limited to ASCII must not end in a traceback."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def guarded_streams() -> Iterator[None]:
    """A reader that has gone away ends the command quietly, with status 1."""
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        if getattr(sys, name) is None:
            _discard(descriptor)
            setattr(sys, name, os.fdopen(descriptor, "w"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What is piped becomes a file that is read as UTF-8, whatever the locale.
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        yield
    finally:
        try:
            sys.stdout.flush()
        except OSError as error:
            _discard(1)  # or Python tries again as it exits, and complains
            if isinstance(error, BrokenPipeError):
                sys.exit(1)
            raise


def _discard(descriptor: int) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
