"""Names a process so that another one on the same machine can tell for sure that it has ended."""

import contextlib
import os
import socket
from pathlib import Path
from typing import NamedTuple


class _Status(NamedTuple):
    started: bytes
    has_ended: bool


def _status(pid: int) -> _Status:
    fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    state, threads, started = fields[0], fields[17], fields[19]
    # A process counts as a zombie once its first thread has ended. Others may still be writing.
    return _Status(started, state in b"ZX" and int(threads) <= 1)


def _place() -> bytes:
    """Where a process id and a start time mean the same as here."""
    if os.readlink("/proc/self") != str(os.getpid()):
        raise ProcessLookupError("/proc is that of another namespace")
    parts = [Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()]
    parts.append(b"%d" % os.stat("/proc/self/ns/pid").st_ino)
    with contextlib.suppress(FileNotFoundError):  # Before Linux 5.6.
        parts.append(b"%d" % os.stat("/proc/self/ns/time").st_ino)
    return b"/".join(parts)


class ThisProcess:
    """Of a process on another machine, or from before a restart of this one, it knows nothing:
    cloned machines share every name that outlasts a restart."""

    def __init__(self) -> None:
        self.name = os.fsencode(socket.gethostname()).decode(errors="replace")
        try:
            self._place, started = _place(), _status(os.getpid()).started
        except OSError:
            self._place, started = os.urandom(16).hex().encode(), b"0"
        self.identity = b"%b %d %b" % (self._place, os.getpid(), started)

    def is_gone(self, identity: bytes) -> bool:
        return self._is_running(identity) is False

    def is_alive(self, identity: bytes) -> bool:
        """True only if that is certain."""
        return self._is_running(identity) is True

    def _is_running(self, identity: bytes) -> bool | None:
        try:
            place, pid, started = identity.split()
            if place != self._place or int(pid) <= 0:
                return None
            with contextlib.suppress(PermissionError):
                os.kill(int(pid), 0)  # Unlike /proc, this does not hide other users' processes.
            status = _status(int(pid))
        except ProcessLookupError:
            return False
        except (OSError, ValueError, OverflowError):
            return None
        return status.started == started and not status.has_ended
