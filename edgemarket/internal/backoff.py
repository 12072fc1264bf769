"""Waits between retries that grow, and are random so that a fleet does not retry in step."""

import random


class Backoff:
    def __init__(self, first_s: float, max_s: float, stable_s: float) -> None:
        self._first_s = min(first_s, max_s)
        self._max_s = max_s
        self._stable_s = stable_s
        self._ceiling_s = self._first_s

    def after_failure(self, lasted_s: float = 0.0) -> float:
        """How long to wait after an attempt that worked for `lasted_s`.

        Only a stable attempt resets the growth. One that connects and is dropped at once does not.
        """
        if lasted_s >= self._stable_s:
            self._ceiling_s = self._first_s
        wait_s = random.uniform(self._ceiling_s / 2, self._ceiling_s)
        self._ceiling_s = min(2 * self._ceiling_s, self._max_s)
        return wait_s
