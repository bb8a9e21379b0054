"""The one clock from which every timestamp comes.

Build and backup tools compare timestamps to learn what happened first. So no two readings are
equal, and a later one is never smaller.
"""

import time

_LONGEST_LEAD = 60 * 10**9


class Clock:
    """The time of day in nanoseconds.

    If the system's clock is set back by more than a minute, it was wrong before, and this one
    follows it. Otherwise every file would be dated in the future until the next mount.
    """

    def __init__(self) -> None:
        self._last = 0

    def now(self) -> int:
        reading = time.time_ns()
        if reading <= self._last < reading + _LONGEST_LEAD:
            reading = self._last + 1
        self._last = reading
        return reading

    def observe(self, reading: int) -> None:
        """Of another host's clock. No later reading of this one is smaller."""
        if self._last < reading < time.time_ns() + _LONGEST_LEAD:
            self._last = reading

    def reserve(self, span: int) -> int:
        """Reads the clock and moves it on. The `span` nanoseconds that follow are the caller's."""
        first = self.now()
        self._last += span
        return first


_CLOCK = Clock()
now = _CLOCK.now
reserve = _CLOCK.reserve
observe = _CLOCK.observe
