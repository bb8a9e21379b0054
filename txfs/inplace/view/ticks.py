"""Makes a file's change time a proof that it has not changed.

The host dates changes by a clock that moves in ticks, so two changes can get the same time. Once
that clock has left the tick of a file's last change, any further change must alter the time.
"""

import time
from typing import Final

_COARSE_CLOCK: Final = 5  # CLOCK_REALTIME_COARSE, by which Linux dates files
_SECOND: Final = 1_000_000_000
_PAUSE: Final = 0.001
# A time further ahead comes from another clock than ours, and waiting for it would prove nothing.
_LONGEST_WAIT: Final = 2 * _SECOND


def now() -> int:
    return time.clock_gettime_ns(_COARSE_CLOCK)


def is_before(ctime_ns: int, moment: int) -> bool:
    """Whether no change from this moment on can be given this time. `now` tells moments."""
    return _last_moment_of(ctime_ns) < moment


def wait_out(ctime_ns: int) -> None:
    """Returns once a change could no longer be given this time."""
    last = _last_moment_of(ctime_ns)
    while 0 <= last - now() < _LONGEST_WAIT:
        time.sleep(_PAUSE)


def _last_moment_of(ctime_ns: int) -> int:
    """A whole second means a filesystem that keeps no fractions, as ext4 with small inodes."""
    return ctime_ns if ctime_ns % _SECOND else ctime_ns + _SECOND
