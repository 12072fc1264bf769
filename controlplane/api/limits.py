"""Limits on what one caller can ask of the controller."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator, Mapping

from google.protobuf.message import Message

from controlplane.runtime.config import Limits
from controlplane.runtime.errors import OverLimitError

BURST_S = 5
"""A caller may use up this many seconds' worth of calls at once."""


class Limiter:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._paid_until: dict[str, float] = {}
        self._streams: Counter[str] = Counter()

    def admit_call(self, caller: str) -> None:
        now, rate = time.monotonic(), self._limits.calls_per_s
        paid_until = max(now, self._paid_until.get(caller, now))
        if paid_until - now >= BURST_S:
            raise OverLimitError(f"over the limit of {rate:g} calls a second (limits.calls_per_s)")
        self._paid_until[caller] = paid_until + 1 / rate

    @contextlib.contextmanager
    def stream(self, caller: str) -> Iterator[None]:
        if self._streams[caller] >= (most := self._limits.streams):
            raise OverLimitError(f"over the limit of {most} open streams (limits.streams)")
        self._streams[caller] += 1
        try:
            yield
        finally:
            self._streams[caller] -= 1

    def check_lists(self, message: Message) -> None:
        """Refuse long lists before any of them becomes Python objects.

        The entries of lists within lists count together, or the limit could be multiplied.
        """
        self._count(message, "", 0)

    def _count(self, message: Message, path: str, so_far: int) -> int:
        most = self._limits.list_length
        for descriptor, value in message.ListFields():
            name = path + descriptor.name
            if isinstance(value, Message):
                so_far = self._count(value, f"{name}.", so_far)
            elif descriptor.is_repeated:
                so_far += len(value)
                if so_far > most:
                    limit = f"the limit of {most} list entries in a call (limits.list_length)"
                    raise OverLimitError(f"{name}: over {limit}")
                for item in value.values() if isinstance(value, Mapping) else value:
                    if not isinstance(item, Message):
                        break
                    so_far = self._count(item, f"{name}.", so_far)
        return so_far
