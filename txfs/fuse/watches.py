"""What the kernel's locks and the caller's signals mean for a request that waits."""

import errno
import math

from txfs.errors import TxfsError
from txfs.fs.access import Caller
from txfs.fuse import processes
from txfs.fuse.recall import Recall
from txfs.txn.locker import Request
from txfs.txn.waiting import POLL_INTERVAL, Watch

# A rename across directories holds a lock for the whole mount, in every view, from its lookups on.
# The transaction that it waits for may be stuck behind that lock.
RENAME_WAIT = 0.8


class CallWatch(Watch):
    """For a request that only reads, and names its process."""

    __slots__ = ("pid",)

    def __init__(self, pid: int) -> None:
        self.pid = pid

    def check(self, request: Request, waited: float) -> float:
        if waited < POLL_INTERVAL / 2:
            return math.inf
        if processes.is_told_to_stop(self.pid):
            raise TxfsError(errno.EINTR)
        return RENAME_WAIT if waited > RENAME_WAIT / 2 and self._is_renaming() else math.inf

    def _is_renaming(self) -> bool:
        return processes.is_renaming(self.pid)


class ChangeWatch(CallWatch):
    """For a request that changes something, while the kernel holds the locks of `held`."""

    __slots__ = ("_caller", "_held", "_recall", "_restartable", "_spans_directories")

    def __init__(
        self,
        recall: Recall,
        caller: Caller,
        held: tuple[int, ...],
        restartable: bool = True,
        spans_directories: bool = False,
    ) -> None:
        self.pid = caller.pid
        self._recall = recall
        self._caller = caller
        self._held = held
        self._restartable = restartable and not (recall.bounced and recall.was_bounced(caller.pid))
        self._spans_directories = spans_directories

    def check(self, request: Request, waited: float) -> float:
        if not request.locker.name:
            # What the kernel checked may be out of date once the transaction has committed.
            self._caller.vouched = False
            if self._recall.plain_waits(request.file, self._held):
                if self._restartable:
                    self._recall.bounce(self.pid, self._held)
                raise TxfsError(errno.EBUSY)
        return super().check(request, waited)

    def _is_renaming(self) -> bool:
        return self._spans_directories


class HandleWatch(Watch):
    """For a request on an open handle, which names no process. It may be any heir of the opener."""

    __slots__ = ("_pid", "_recall", "_stopping")

    def __init__(self, recall: Recall, pid: int) -> None:
        self._recall = recall
        self._pid = pid
        self._stopping: frozenset[int] = frozenset()

    def check(self, request: Request, waited: float) -> float:
        if not request.locker.name:
            self._recall.plain_waits(request.file, ())
        if waited >= POLL_INTERVAL / 2:
            # A process that can act on its signal has done so by the next look.
            before = self._stopping
            self._stopping = frozenset(
                filter(processes.is_told_to_stop, processes.family(self._pid))
            )
            if before & self._stopping:
                raise TxfsError(errno.EINTR)
        return math.inf
