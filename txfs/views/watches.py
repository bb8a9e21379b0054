"""What the kernel's locks and the caller's signals mean for a request that waits."""

import errno
import math

from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.txn.locker import Locker, Request
from txfs.txn.waiting import Watch
from txfs.views import processes
from txfs.views.origin import Origin, caller_of, interrupts
from txfs.views.recall import Recall

# A rename across directories holds a lock for the whole mount, in every view, from its lookups on.
# The transaction that it waits for may be stuck behind that lock.
RENAME_WAIT = 0.8
# A read that may take the older version instead usually ends sooner, and is not worth a bounce.
_OPTIONAL_WAIT = 1.5


class CallerWatch(Watch):
    """Ends a wait when the thread that waits is told to stop.

    Other signals, such as a timer's, must not make a file operation fail.
    """

    __slots__ = ("_origin", "pid")

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self.pid = origin.pid

    def user(self) -> int:
        return self._origin.uid

    def check_signals(self) -> None:
        # Without a pid, there is no telling which signal it was.
        if self._origin in interrupts and (not self.pid or processes.is_told_to_stop(self.pid)):
            raise TxfsError(errno.EINTR)

    def check_patience(self, waited: float) -> None:
        self.check_signals()

    def check(self, request: Request, waited: float) -> float:
        self.check_patience(waited)
        return math.inf


class CallWatch(CallerWatch):
    """For a request that only reads, and may be a step of a rename."""

    __slots__ = ()

    def check(self, request: Request, waited: float) -> float:
        self.check_signals()
        return RENAME_WAIT if waited > RENAME_WAIT / 2 and self._is_renaming() else math.inf

    def _is_renaming(self) -> bool:
        return processes.is_renaming(self.pid)


class HeldBackWatch(CallWatch):
    """For the request in which a bounced operation waits, with no lock of the kernel's."""

    __slots__ = ("_recall",)

    def __init__(self, recall: Recall, origin: Origin) -> None:
        super().__init__(origin)
        self._recall = recall

    def check(self, request: Request, waited: float) -> float:
        self._recall.bounced.remember(self.pid)
        self._recall.senders[request] = self.pid
        self.check_signals()
        return math.inf


class LookupWatch(CallWatch):
    """A lookup holds its directory. The root of a view has to stay free for `rmdir`."""

    __slots__ = ("_directory", "_recall")

    def __init__(self, recall: Recall, origin: Origin, directory: int) -> None:
        super().__init__(origin)
        self._recall = recall
        self._directory = directory

    def check(self, request: Request, waited: float) -> float:
        bounced = self._recall.bounced
        restartable = self.pid and not bounced.remember(self.pid)
        worth_it = self._directory == keys.ROOT and (
            waited > _OPTIONAL_WAIT or not request.optional
        )
        if restartable and worth_it and processes.restarts_lookups(self.pid):
            bounced.bounce(self.pid, (keys.ROOT,), request)
        return super().check(request, waited)


class ChangeWatch(CallWatch):
    """For a request that changes something, while the kernel holds the locks of `held`."""

    __slots__ = ("_held", "_recall", "_restartable", "_spans_directories", "caller")

    def __init__(
        self,
        recall: Recall,
        origin: Origin,
        held: tuple[int, ...],
        restartable: bool = True,
        spans_directories: bool = False,
    ) -> None:
        super().__init__(origin)
        self._recall = recall
        self.caller = caller_of(origin)
        self._held = held
        self._restartable = not recall.bounced.finish(self.pid) and restartable
        self._spans_directories = spans_directories

    def check(self, request: Request, waited: float) -> float:
        plain = not request.locker.name
        worth_it = self._held if plain else self._held and set(self._held) == {keys.ROOT}
        if worth_it and self._restartable and processes.restarts(self.pid):
            self._recall.bounced.bounce(self.pid, self._held, request)
        if plain:
            self._recall.senders[request] = self.pid
            # What the kernel checked may be out of date once the transaction has committed.
            self.caller.vouched = False
            # While a truncation waits, the kernel ignores every length that it is told.
            hides_length = request.file in self._held and self._recall.growth_of(request.file)
            if hides_length or self._recall.is_in_the_way(request, self._held):
                raise TxfsError(errno.EBUSY)
        return super().check(request, waited)

    def _is_renaming(self) -> bool:
        return self._spans_directories


class DataWatch(CallerWatch):
    """For a read or a write. The kernel sends some in the background, and never interrupts them."""

    __slots__ = ()

    def check_signals(self) -> None:
        if self.pid and processes.is_told_to_stop(self.pid):
            raise TxfsError(errno.EINTR)
        super().check_signals()


class WriteWatch(DataWatch):
    """Unlike a write-back, a `write` holds its file's lock, and its failure reaches its caller."""

    __slots__ = ("_recall",)

    def __init__(self, recall: Recall, origin: Origin) -> None:
        super().__init__(origin)
        self._recall = recall

    def check(self, request: Request, waited: float) -> float:
        if not request.locker.name:
            self._recall.senders[request] = self.pid
            # While a cached write waits, the kernel may ignore that the file has become shorter.
            shrank = min(self._recall.growth_of(request.file), default=0) < 0
            if (shrank and not self._origin.direct) or self._recall.is_in_the_way(request, ()):
                raise TxfsError(errno.EBUSY)
        return super().check(request, waited)


class WriteBackWatch(Watch):
    """A write-back has no caller. In a transaction, whoever opened the file stands in for one."""

    __slots__ = ("blockers", "opener")

    def __init__(self, opener: int) -> None:
        self.opener = opener
        self.blockers: list[Locker] = []
        """Whom it last waited for."""

    def check(self, request: Request, waited: float) -> float:
        self.blockers = request.blockers
        if request.locker.name and processes.is_told_to_stop(self.opener):
            raise TxfsError(errno.EINTR)
        return math.inf


class BriefWatch(CallerWatch):
    """For a command in an xattr outside any view. It may hold the way to everyone's `ctl`."""

    __slots__ = ()

    def check_patience(self, waited: float) -> None:
        if waited > RENAME_WAIT:
            raise TxfsError(errno.EBUSY, "a command in this xattr cannot wait; write it to ctl")
        self.check_signals()
