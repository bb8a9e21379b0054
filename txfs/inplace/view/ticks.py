"""Makes a file's change time a proof that it has not changed.

The host dates changes by a clock that moves in ticks, so two changes can get the same time. Once
that clock has left the tick of a file's last change, any further change must alter the time.
"""

import time

_COARSE_CLOCK = 5  # CLOCK_REALTIME_COARSE, by which Linux dates files
_SECOND = 10**9
_PAUSE = 0.001
# A time further ahead comes from another clock than ours, and waiting for it would prove nothing.
_LONGEST_WAIT = 2 * _SECOND


def wait_out(ctime_ns: int) -> None:
    """Returns once a change could no longer be given this time."""
    # A whole second means a filesystem that keeps no fractions, as ext4 with small inodes.
    last = ctime_ns if ctime_ns % _SECOND else ctime_ns + _SECOND
    while 0 <= last - time.clock_gettime_ns(_COARSE_CLOCK) < _LONGEST_WAIT:
        time.sleep(_PAUSE)
