"""A fit's time limit. Compiling does not count against it."""

import math

from prtree.jit.cache import seconds_at_work


class Deadline:
    """A span of time that starts now. None never ends."""

    def __init__(self, seconds: float | None) -> None:
        self._start = seconds_at_work()
        self._length = math.inf if seconds is None else seconds

    def elapsed(self) -> float:
        """Return the seconds since the start."""
        return seconds_at_work() - self._start

    def left(self, share: float = 1.0) -> float:
        """Return the seconds until this share of the span is over, or less than 0."""
        return share * self._length - self.elapsed()
