"""The one source of time for a controller's pools. With another, a day can run in seconds."""

import time


class Clock:
    def now(self) -> float:
        """Seconds that only go forward, for durations and deadlines."""
        return time.monotonic()

    def unix_time(self) -> float:
        """Seconds since 1970, for what is stored."""
        return time.time()
