"""Gives each GPU to one run. The drivers' records say who holds which, so nothing is stored."""

from collections.abc import Iterable, Sequence

from edgeagent.drivers.interface import NodeError
from edgeagent.reconciling.run import Run


class GpusBusyError(Exception):
    """The node has enough GPUs, but other runs hold them."""


def pick_gpus(count: int, gpus: Sequence[str], runs: Iterable[Run]) -> tuple[str, ...]:
    if not count:
        return ()
    if count > len(gpus):
        raise NodeError(f"it needs {count} of this node's GPUs, and there are {len(gpus)}")
    held = {gpu for run in runs for gpu in run.gpus}
    if count > len(gpus) - len(held):
        raise GpusBusyError("it waits for a GPU that another replica holds")
    return tuple(gpu for gpu in gpus if gpu not in held)[:count]
