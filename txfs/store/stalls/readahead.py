"""Reads ahead of a long run of reads, in threads, and past the host's cache.

The kernel caches what is read from the mount anyway. A second copy in the host's cache would cost
the loop its allocation, a copy out of it, and its eviction. So once a run is long, the next few
*windows* of the file are read with `O_DIRECT` into buffers that are used again and again.

1. Whoever changes the file calls `forget` afterwards. So no window is older than a finished change.
2. A buffer is used again only when the read into it is over, and is copied from under the lock.
3. A window that could not be read is no error. The caller reads for itself, and finds the cause.
"""

import errno
import mmap
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from txfs.store.stalls.calls import Call, Threads

BULK = 64 << 10
"""Shorter reads and writes neither belong to a run nor end one."""
LONG = 64 << 20
"""So much of a run stays in the host's cache, where another view may well want it."""
WINDOW = 4 << 20
_WINDOWS = 3
_THREADS = 2


class _Window(NamedTuple):
    buffer: mmap.mmap
    filling: Call[int]


class ReadAhead:
    def __init__(self, file: Callable[[], int]) -> None:
        """`file` gives the descriptor through which others read and write the file."""
        self._file = file
        self._threads = Threads(_THREADS, "ahead")
        self._lock = threading.Lock()
        self._windows: dict[int, _Window] = {}
        self._run = self._end = 0
        self._direct: Call[int] | None = None
        """Opens the file again. On a network's disk, even that can hang."""
        self._is_possible = True

    def follow(self, start: int, end: int) -> bool:
        """Notes a read that is about to be made. Returns whether it is one for `take`."""
        if end - start < BULK:
            return False
        skipped, self._end = start - self._end, end
        if abs(skipped) > WINDOW:
            self._run = 0
            self.forget()
        else:  # Going back takes away what was counted, and gaps would be read in vain.
            self._run += end - start - abs(skipped)
        if self._run < LONG or not self._is_possible:
            return False
        first = start // WINDOW
        if first + _WINDOWS - 1 not in self._windows:
            try:
                self._move_to(first)
            except (OSError, RuntimeError):  # There is no memory or no thread to be had.
                self._is_possible = False
        return self._is_possible

    def _move_to(self, first: int) -> None:
        if self._direct is None:  # The file may have no name.
            path = f"/proc/self/fd/{self._file()}"
            self._direct = self._threads.start(os.open, path, os.O_RDONLY | os.O_DIRECT)
        wanted = range(first, first + _WINDOWS)
        with self._lock:
            passed = [self._windows.pop(n) for n in list(self._windows) if n not in wanted]
            spare = [window.buffer for window in passed if window.filling.done]
            for number in wanted:
                if number not in self._windows:
                    buffer = spare.pop() if spare else _new_buffer()
                    filling = self._threads.start(_fill, buffer, self._direct, number * WINDOW)
                    self._windows[number] = _Window(buffer, filling)

    def take(self, start: int, end: int, *, wait: bool) -> bytes | None:
        """None unless windows have all of these bytes."""
        number, skip = divmod(start, WINDOW)
        if not (window := self._windows.get(number)):
            return None
        if not (wait or window.filling.done):
            return None
        if error := window.filling.error():
            is_refused = getattr(error, "errno", None) == errno.EINVAL
            if is_refused or (self._direct and self._direct.error()):
                self._is_possible = False  # Not every filesystem has O_DIRECT.
            return None
        stop, filled = min(skip + end - start, WINDOW), window.filling.result()
        with self._lock:
            if filled < stop or self._windows.get(number) is not window:
                return None
            data = window.buffer[skip:stop]
        if start + len(data) == end:
            return data
        rest = self.take(start + len(data), end, wait=wait)
        return None if rest is None else data + rest

    def forget(self, start: int = 0, end: int = 1 << 63) -> None:
        with self._lock:
            for number in list(self._windows):
                if start < (number + 1) * WINDOW and number * WINDOW < end:
                    del self._windows[number]

    def close(self) -> None:
        """Nobody looks at what a read that is still under way finds."""
        self.forget()
        if self._direct and not self._direct.error():
            os.close(self._direct.result())


def _fill(buffer: mmap.mmap, direct: Call[int], offset: int) -> int:
    return os.preadv(direct.result(), [buffer], offset)


def _new_buffer() -> mmap.mmap:
    """It is aligned for any disk. Huge pages are quicker to hand to one."""
    buffer = mmap.mmap(-1, WINDOW, mmap.MAP_PRIVATE)
    buffer.madvise(mmap.MADV_DONTFORK)  # or a fork could part it from the pages being filled
    with suppress(OSError):
        buffer.madvise(mmap.MADV_HUGEPAGE)
    return buffer
