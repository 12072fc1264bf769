"""Waiting on conditions."""

import time

PATIENCE_S = 90


def until(condition, timeout_s=PATIENCE_S, ignoring=()):
    """The first truthy value of `condition()`. Exceptions of the kinds `ignoring` mean not yet."""
    deadline, last = time.monotonic() + timeout_s, None
    while time.monotonic() < deadline:
        try:
            if last := condition():
                return last
        except ignoring as error:
            last = error
        time.sleep(0.03)
    raise AssertionError(f"not true within {timeout_s} s; last saw {last!r}")


def first(stream, condition):
    """The first item of a watch that meets the condition. The test's timeout bounds the wait."""
    return next(item for item in stream if condition(item))
