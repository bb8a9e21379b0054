"""Stops the programs that have lost a lock, as when their host was out of the cluster.

A lock often guards other files than its own: a journal, or all that a lock file stands for. A
program that woke from a pause would go on changing those, while another host has the lock. So until
it closes the file, neither it nor its children can change or commit anything.
"""

import errno
from collections.abc import Iterable, Iterator, Mapping

from txfs.errors import TxfsError
from txfs.views import processes
from txfs.views.advisory import AdvisoryLock
from txfs.views.opening import Handle


class Fence:
    def __init__(self, handles: Mapping[int, Handle]) -> None:
        self._handles = handles
        self.barred: dict[tuple[int, int], Handle] = {}
        """By a process, and the kernel's number for the file that it had locked."""

    def programs_of(self, lock: AdvisoryLock) -> Iterator[int]:
        """0 stands for all processes outside the daemon's namespace."""
        if handle := self._handles.get(lock.handle):
            # After `exec 9> FILE; flock 9`, the locker is gone and its shell has the lock.
            for thread in {lock.pid, handle.opener.pid}:
                if (process := processes.process_of(thread)) or not thread:
                    yield process

    def bar(self, lost: Iterable[AdvisoryLock]) -> None:
        for lock in lost:
            for process in self.programs_of(lock):
                self.barred[process, lock.handle] = self._handles[lock.handle]

    def check(self, thread: int) -> None:
        handles = self._handles
        self.barred = {key: one for key, one in self.barred.items() if handles.get(key[1]) is one}
        lineage = processes.lineage(thread) if thread else {0}
        if not lineage.isdisjoint(process for process, _ in self.barred):
            raise TxfsError(errno.EIO, "this program has lost a lock; the daemon's log says why")
