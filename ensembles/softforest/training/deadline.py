"""A fit's time limit. Compiling does not count against it."""

import math

from prtree.jit.compilation import seconds_at_work

_CALIBRATION_PER_PREPARATION = 2.0
_MIN_SECONDS = 1e-9


class Deadline:
    """A span of time that starts now. None never ends."""

    def __init__(self, seconds: float | None) -> None:
        self._start = seconds_at_work()
        self._length = math.inf if seconds is None else seconds

    def elapsed(self) -> float:
        """Return the seconds since the start."""
        # The clock is put back when another thread ends a compile that began before this span.
        return max(seconds_at_work() - self._start, _MIN_SECONDS)

    def set_aside_for_calibration(self) -> None:
        """Shorten the span. Calibrating takes somewhat longer than preparing the table just did."""
        self._length -= min(_CALIBRATION_PER_PREPARATION * self.elapsed(), self._length / 2)

    def left(self, share: float = 1.0) -> float:
        """Return the seconds until this share of the span is over, or less than 0."""
        return share * self._length - self.elapsed()
