"""The processes that the command of `txfs run` has started, however far down."""

from __future__ import annotations

import os
import time

from txfs.cli.terminal import listing
from txfs.client.location import is_control_path
from txfs.mountinfo import below, proc_field
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    import signal
else:
    import _signal as signal  # `signal` adds only enums, which are slow to import

GRACE_SECONDS = 2.0  # between SIGTERM and SIGKILL
_POLL_SECONDS = 0.01


class Descendants:
    """Make this before the command starts, in a process that adopts orphans."""

    def __init__(self) -> None:
        self._wait_statuses: dict[int, int | None] = {}
        # We can have children already: those of an earlier attempt, or the `tee` that a shell
        # starts for `txfs run ... > >(tee log)`, which ends only after we do.
        self._strangers: set[int] = set()
        if self._reap():
            self._strangers.update(_children_by_parent().get(os.getpid(), ()))

    def expect(self, pid: int) -> None:
        """Keep this child's exit status for `status_of`."""
        self._wait_statuses[pid] = None

    def status_of(self, pid: int) -> int | None:
        """The exit status as a shell reports it, or None while the child runs."""
        self._reap()
        if (wait_status := self._wait_statuses[pid]) is None:
            return None
        code = os.waitstatus_to_exitcode(wait_status)
        return code if code >= 0 else 128 - code

    def remain(self) -> bool:
        return self._reap() and (not self._strangers or bool(self.pids()))

    def pids(self) -> list[int]:
        children = _children_by_parent()
        family = [pid for pid in children.pop(os.getpid(), ()) if pid not in self._strangers]
        for member in family:
            family += children.pop(member, ())
        return family

    def send(self, number: int) -> None:
        for pid in self.pids():
            try:
                os.kill(pid, number)
            except (ProcessLookupError, PermissionError):
                continue  # it has ended, or has become another user's

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self.remain() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def end(self) -> None:
        """Ask them to stop, and kill those that do not."""
        self.send(signal.SIGTERM)
        self.wait(GRACE_SECONDS)
        self.kill()

    def kill(self) -> None:
        deadline = time.monotonic() + GRACE_SECONDS
        while self.remain() and time.monotonic() < deadline:
            self.send(signal.SIGKILL)  # again and again, since one may just have forked
            time.sleep(_POLL_SECONDS)

    def names(self) -> str:
        names = [f"{show(name)} (pid {pid})" for pid in self.pids() if (name := _name(pid))]
        return listing(names) or "processes that the command started"

    def files_being_written(self, root: str) -> list[str]:
        """The files that they have open for writing, as paths from `root`, but for txfs's own."""
        paths = {path for pid in self.pids() for path in _files_being_written(pid, root)}
        return sorted(path for path in paths if not is_control_path(path))

    def _reap(self) -> bool:
        """Collect the children that have ended. Returns whether there are others."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                pid, wait_status = ended
                self._strangers.discard(pid)
                if self._wait_statuses.get(pid, 0) is None:
                    self._wait_statuses[pid] = wait_status
        except ChildProcessError:
            return False
        return True


def _children_by_parent() -> dict[int, list[int]]:
    # Not every kernel is built with /proc/PID/task/TID/children.
    children: dict[int, list[int]] = {}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        try:
            parent = int(proc_field(f"/proc/{pid}/status", b"PPid"))
        except (OSError, ValueError):
            continue  # it has just ended
        children.setdefault(parent, []).append(int(pid))
    return children


def _name(pid: int) -> bytes | None:
    try:
        with open(f"/proc/{pid}/comm", "rb") as file:
            return file.read().removesuffix(b"\n")
    except OSError:
        return None


def _files_being_written(pid: int, root: str) -> list[str]:
    """Only /proc is asked. A look at the files themselves could wait for a lock."""
    try:
        links = [f"/proc/{pid}/fd/{descriptor}" for descriptor in os.listdir(f"/proc/{pid}/fd")]
    except OSError:
        return []
    paths = []
    for link in links:
        try:
            # The link's own mode says how the file was opened.
            if os.lstat(link).st_mode & 0o200 and (path := below(root, os.readlink(link))):
                paths.append(path)
        except OSError:
            continue  # it has just been closed
    return paths
