"""The plain reader of `bystander.py`. Arguments: a file on a mount, and the pid of its daemon.

It reads the file over and over, past the kernel's cache. Each line on standard input is answered
with the longest wait since the last, in seconds: of the daemon's time, and on the clock.
"""

import ctypes
import os
import select
import sys
import time

_PAUSE = 0.002


def cpu_clock(pid: int) -> int:
    clock = ctypes.c_int()
    if code := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(code, os.strerror(code))
    return clock.value


def _read(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.read(descriptor, 1)
    finally:
        os.close(descriptor)


def main(path: str, daemon: int) -> None:
    clock, most_used, most_waited = cpu_clock(daemon), 0.0, 0.0
    while True:
        used, waited = time.clock_gettime(clock), time.perf_counter()
        _read(path)
        used, waited = time.clock_gettime(clock) - used, time.perf_counter() - waited
        # Several threads of the daemon can together use more time than has passed.
        most_used, most_waited = max(most_used, min(used, waited)), max(most_waited, waited)
        if select.select([0], [], [], _PAUSE)[0]:
            if not os.read(0, 1):
                return
            print(most_used, most_waited, flush=True)
            most_used = most_waited = 0.0


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
