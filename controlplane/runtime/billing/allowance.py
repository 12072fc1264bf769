"""Time that a service gets free each day, such as for starting up."""

DAY_S = 86_400


class Allowance:
    """Each service's is full at first, refills evenly over a day, and can be overdrawn."""

    def __init__(self, seconds_a_day: float) -> None:
        self._full_s = seconds_a_day
        self._used: dict[str, tuple[float, float]] = {}
        """How much each had used, and when. It outlasts a withdrawal."""

    def left_s(self, service: str, now: float) -> float:
        used_s, at = self._used.get(service, (0.0, now))
        return self._full_s - max(0.0, used_s - (now - at) * self._full_s / DAY_S)

    def use(self, service: str, seconds: float, now: float) -> None:
        self._used[service] = self._full_s - self.left_s(service, now) + seconds, now

    def use_what_is_left(self, service: str, seconds: float, now: float) -> float:
        """Returns the share of `seconds` that was not covered."""
        free_s = min(seconds, max(0.0, self.left_s(service, now)))
        self.use(service, free_s, now)
        return 1 - free_s / seconds if seconds else 0.0

    def forget_the_refilled(self, now: float) -> None:
        self._used = {s: u for s, u in self._used.items() if self.left_s(s, now) < self._full_s}
