"""What a person sees while a solver runs: a bar on standard error, and a Ctrl-C that works."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from controlplane.cli.terminal.output import printable

_QUIET_S = 1.0


class Progress:
    """Steps with one time limit each. Solvers tell nothing, so a step advances with the clock."""

    def __init__(self, steps: int, limit_s: float) -> None:
        self._steps, self._limit_s = steps, limit_s
        self._done = -1
        self._label = ""
        self._began = self._step_began = time.monotonic()

    def step(self, label: str) -> None:
        self._done, self._label, self._step_began = self._done + 1, label, time.monotonic()

    def __rich__(self) -> Table | str:
        now = time.monotonic()
        if now - self._began < _QUIET_S:
            return ""
        elapsed = now - self._step_began
        done = max(0, self._done) + min(1.0, elapsed / self._limit_s)
        step = f"{self._done + 1}/{self._steps} " if self._steps > 1 else ""
        line = Table.grid(padding=(0, 1))
        line.add_row(
            ProgressBar(self._steps, done, width=24),
            Text(
                f"{step}{printable(self._label)}: {elapsed:.0f} s, limit {self._limit_s:g} s",
                no_wrap=True,
                overflow="ellipsis",
            ),
        )
        return line


@contextlib.contextmanager
def solving(steps: int, limit_s: float) -> Iterator[Progress]:
    """The bar is drawn in a terminal only, after a second, and is gone at the end."""
    progress = Progress(steps, limit_s)
    with _interruptible(), contextlib.ExitStack() as stack:
        if sys.stderr and sys.stderr.isatty():
            console = Console(stderr=True)
            stack.enter_context(
                Live(
                    progress,
                    console=console,
                    transient=True,
                    redirect_stdout=False,
                    redirect_stderr=False,
                )
            )
            console.show_cursor()  # Ctrl-C leaves no time to bring it back
        yield progress


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Python would hold Ctrl-C back until native code returns, which may take the whole limit."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
