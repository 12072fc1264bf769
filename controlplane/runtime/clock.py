"""The one source of time for a controller's pools. With another, a day can run in seconds."""

import time


class Clock:
    def now(self) -> float:
        """Seconds that only go forward, for durations and deadlines."""
        return time.monotonic()

    def unix_time(self) -> float:
        """Seconds since 1970, for what is stored."""
        return time.time()


class ManualClock(Clock):
    """Stands still until it is moved."""

    def __init__(self, unix_time: float) -> None:
        self._origin, self._seconds = unix_time, 0.0

    def advance(self, seconds: float) -> None:
        self._seconds += seconds

    def now(self) -> float:
        return self._seconds

    def unix_time(self) -> float:
        return self._origin + self._seconds
