"""What the kernel's locks and the caller's signals mean for a request that waits."""

import errno
import math

from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.access import Caller
from txfs.txn.locker import Request
from txfs.txn.waiting import POLL_INTERVAL, Watch
from txfs.views import processes
from txfs.views.recall import Recall

# A rename across directories holds a lock for the whole mount, in every view, from its lookups on.
# The transaction that it waits for may be stuck behind that lock.
RENAME_WAIT = 0.8
# A read that may take the older version instead usually ends sooner, and is not worth a bounce.
_OPTIONAL_WAIT = 1.5


class CallerWatch(Watch):
    """Ends a wait when whoever waits is told to stop."""

    __slots__ = ()

    def check_signals(self, waited: float) -> None:
        raise NotImplementedError


class CallWatch(CallerWatch):
    """For a request that only reads, and names its process."""

    __slots__ = ("pid",)

    def __init__(self, pid: int) -> None:
        self.pid = pid

    def check_signals(self, waited: float) -> None:
        if waited >= POLL_INTERVAL / 2 and processes.is_told_to_stop(self.pid):
            raise TxfsError(errno.EINTR)

    def check(self, request: Request, waited: float) -> float:
        self.check_signals(waited)
        return RENAME_WAIT if waited > RENAME_WAIT / 2 and self._is_renaming() else math.inf

    def _is_renaming(self) -> bool:
        return processes.is_renaming(self.pid)


class HeldBackWatch(CallWatch):
    """For the request in which a bounced operation waits, with no lock of the kernel's."""

    __slots__ = ("_recall",)

    def __init__(self, recall: Recall, pid: int) -> None:
        self.pid = pid
        self._recall = recall

    def check(self, request: Request, waited: float) -> float:
        self._recall.bounced.remember(self.pid)
        self.check_signals(waited)
        return math.inf


class LookupWatch(CallWatch):
    """A lookup holds its directory. The root of a view has to stay free for `rmdir`."""

    __slots__ = ("_directory", "_recall")

    def __init__(self, recall: Recall, pid: int, directory: int) -> None:
        self.pid = pid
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
        self._restartable = not recall.bounced.finish(caller.pid) and restartable
        self._spans_directories = spans_directories

    def check(self, request: Request, waited: float) -> float:
        plain = not request.locker.name
        worth_it = self._held if plain else self._held and set(self._held) == {keys.ROOT}
        if worth_it and self._restartable and processes.restarts(self.pid):
            self._recall.bounced.bounce(self.pid, self._held, request)
        if plain:
            # What the kernel checked may be out of date once the transaction has committed.
            self._caller.vouched = False
            # While a truncation waits, the kernel ignores every length that it is told.
            hides_length = request.file in self._held and self._recall.growth_of(request.file)
            if hides_length or self._recall.is_in_the_way(request, self._held):
                raise TxfsError(errno.EBUSY)
        return super().check(request, waited)

    def _is_renaming(self) -> bool:
        return self._spans_directories


class HandleWatch(CallerWatch):
    """For a request on an open handle, which names no process. Anyone may have inherited it."""

    __slots__ = ("_node", "_opener", "_recall")

    def __init__(self, recall: Recall, opener: int, node: int) -> None:
        self._recall = recall
        self._opener = opener
        self._node = node

    def check_signals(self, waited: float) -> None:
        if processes.is_user_stuck(self._opener, self._node, look=waited >= POLL_INTERVAL / 2):
            raise TxfsError(errno.EINTR)

    def check(self, request: Request, waited: float) -> float:
        self.check_signals(waited)
        return math.inf


class WriteWatch(HandleWatch):
    """Unlike a write-back, a `write` holds its file's lock, and its failure reaches its caller."""

    __slots__ = ("_cached",)

    def __init__(self, recall: Recall, writer: int, node: int, cached: bool) -> None:
        super().__init__(recall, writer, node)
        self._cached = cached

    def check(self, request: Request, waited: float) -> float:
        if not request.locker.name:
            # While a cached write waits, the kernel may ignore that the file has become shorter.
            hides_length = self._cached and min(self._recall.growth_of(request.file), default=0) < 0
            if hides_length or self._recall.is_in_the_way(request, ()):
                raise TxfsError(errno.EBUSY)
        return super().check(request, waited)


class BriefWatch(CallerWatch):
    """For a command in an xattr outside any view. It may hold the way to everyone's `ctl`."""

    __slots__ = ("_watch",)

    def __init__(self, watch: CallerWatch) -> None:
        self._watch = watch

    def check_signals(self, waited: float) -> None:
        self._watch.check_signals(waited)

    def check(self, request: Request, waited: float) -> float:
        if waited > RENAME_WAIT:
            raise TxfsError(errno.EBUSY, "a command in this xattr cannot wait; write it to ctl")
        return self._watch.check(request, waited)
