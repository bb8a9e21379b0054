"""Keeps a long file's bytes for the transaction that writes it, and copies them only if it must.

While we hold a read lease on a file, the kernel holds up whoever opens it for writing. A thread
notices that, copies the file to temporary space, and lets them go on.
"""

import fcntl
import os
import signal
import threading
import time
from contextlib import suppress

from txfs.inplace.commit import host
from txfs.inplace.view.originals import Original
from txfs.inplace.view.scratch import anonymous_file, has_room_for

_MOST_LEASES = 256
_PAUSE = 0.02


class Leases:
    def __init__(self) -> None:
        self._held: dict[Original, int] = {}
        self._copies: dict[Original, int] = {}
        self._lock = threading.Lock()
        self._watcher: threading.Thread | None = None

    def take(self, file: Original, descriptor: int) -> bool:
        """It takes the file's owner or root, and that nobody has the file open for writing."""
        with self._lock:
            if len(self._held) + len(self._copies) >= _MOST_LEASES:
                return False
            own = host.reopen(descriptor)
            try:
                fcntl.fcntl(own, fcntl.F_SETSIG, signal.SIGURG)  # SIGIO would end the daemon.
                fcntl.fcntl(own, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            except OSError:
                os.close(own)
                return False
            self._held[file] = own
            if self._watcher is None:
                self._watcher = threading.Thread(target=self._watch, daemon=True)
                self._watcher.start()
        return True

    def read(self, file: Original, offset: int, length: int) -> bytes | None:
        """The bytes as they were when the lease was taken, if that is certain."""
        with self._lock:
            if file in self._copies:
                return os.pread(self._copies[file], length, offset)
            if file not in self._held:
                return None
            data = os.pread(self._held[file], length, offset)
            if not _is_wanted(self._held[file]):
                return data
            self._yield(file)
        return self.read(file, offset, length)

    def drop(self, file: Original) -> None:
        with self._lock:
            if file in self._held:
                os.close(self._held.pop(file))
            if file in self._copies:
                os.close(self._copies.pop(file))

    def give_up(self) -> None:
        """For our own commit, which would otherwise cause a copy. The copies made so far stay."""
        with self._lock:
            while self._held:
                os.close(self._held.popitem()[1])

    def close(self) -> None:
        self.give_up()
        while self._copies:
            os.close(self._copies.popitem()[1])

    def _watch(self) -> None:
        while True:
            time.sleep(_PAUSE)
            with self._lock:
                for file in [file for file, own in self._held.items() if _is_wanted(own)]:
                    self._yield(file)
                if not self._held:
                    self._watcher = None
                    return

    def _yield(self, file: Original) -> None:
        with host.closing(self._held.pop(file)) as own, suppress(OSError):
            if not has_room_for(os.fstat(own).st_blocks * 512):
                return
            with host.closing(anonymous_file()) as copy:
                os.ftruncate(copy, file.version.size)
                for offset, data in host.data_in(own, 0, file.version.size):
                    host.write_sparsely(copy, data, offset)
                # The kernel lets the writer in after a while, 45 s by default.
                now = os.fstat(own)
                if (now.st_size, now.st_mtime_ns) == (file.version.size, file.version.mtime_ns):
                    self._copies[file] = os.dup(copy)


def _is_wanted(descriptor: int) -> bool:
    return fcntl.fcntl(descriptor, fcntl.F_GETLEASE) == fcntl.F_UNLCK
