"""The local lock manager of a host: two-phase locking, within what its tokens cover."""

from collections.abc import Callable, Iterable, Iterator

from txfs.cluster.messages import Party, Piece
from txfs.cluster.post import Post
from txfs.cluster.tokens.cache import Tokens
from txfs.cluster.tokens.errands import Occupied
from txfs.cluster.tokens.rights import ALL, LOCKABLE, piece_for
from txfs.fs import clock
from txfs.txn.atoms import ANY, CONFLICTS_WITH, EVERYTHING, IMPLIED_BY, WRITE, Span
from txfs.txn.chores import SmallSteps
from txfs.txn.locker import Blocked, Cycle, Locker, Request
from txfs.txn.locks import LockManager
from txfs.txn.locktable import FileLocks, Holding

_MOST_NOTES = 4096
"""`files_in_use` enters them all without a break."""


class Stranger(Locker):
    """Stands for a transaction of another host, in messages. It is in no graph."""

    __slots__ = ("host",)

    def __init__(self, party: Party) -> None:
        super().__init__(party.name, party.uid)
        self.host = party.host


class _Away(Request):
    """It waits for another host, so nobody here has to queue behind it."""

    def overlaps(self, other: Request) -> bool:
        return False


class SharedLocks(LockManager):
    def __init__(
        self, post: Post, tokens: Tokens, tree: bytes, defer: Callable[[SmallSteps], None]
    ) -> None:
        super().__init__(versions=False, defer=defer)
        self.notes.most = _MOST_NOTES
        self._post = post
        self._tokens = tokens
        self._tree = tree
        tokens.locks[tree] = self

    def begin(self, locker: Locker) -> Locker:
        if locker.name:
            locker.age = locker.age or clock.now()  # Ages are compared between hosts.
        return super().begin(locker)

    def party(self, locker: Locker) -> Party:
        return Party(self._post.host, locker.began, locker.age, locker.name or b"", locker.uid)

    def acquire(
        self, locker: Locker, file: int, low: int, high: int, mode: int, entry: bytes | None = None
    ) -> None:
        if (low, high, mode) in locker.noted.get(file, ()):
            return
        holding, tokens = locker.holdings.get(file), self._tokens
        if holding and holding.covers(low, high, mode):
            return
        errand = tokens.errand
        assert errand
        if errand.winner:
            raise Cycle(Request(locker, file, low, high, mode, entry), Stranger(errand.winner))
        try:
            try:
                tokens.require([(self._tree, file)], piece_for(low, min(high, LOCKABLE), mode))
            except Occupied as occupied:
                blockers: list[Locker] = [Stranger(occupied.holder)]
                raise Blocked(_Away(locker, file, low, high, mode, entry, blockers)) from None
            super().acquire(locker, file, low, high, mode, entry)
        except Blocked as blocked:
            request = blocked.request
            tokens.wait_for_lock(errand, lambda: request.wake())
            raise

    def _escalate(
        self, locker: Locker, locks: FileLocks[Locker], region: Span, mode: int
    ) -> Holding:
        file = next(file for file, one in self.files.items() if one is locks)
        if self._tokens.holds((self._tree, file), piece_for(*region, mode)):
            return super()._escalate(locker, locks, region, mode)
        locks.holdings[locker].restart_count()
        return locks.holdings[locker]

    def _wake_behind(self, locker: Locker) -> None:
        super()._wake_behind(locker)
        self._tokens.reconsider()

    # What the tokens need to know

    def _users(self, file: int) -> Iterator[tuple[Locker, Holding]]:
        self._enter_notes(file)
        for holder, holding in self.files[file].holdings.items() if file in self.files else ():
            if file in holder.holdings and (holder.active or holder.leaving):
                yield holder, holding

    def in_the_way(self, file: int, piece: Piece) -> list[Party]:
        low, high, modes = piece
        rivals = CONFLICTS_WITH[WRITE if modes == ALL else modes]
        return [
            self.party(holder)
            for holder, holding in self._users(file)
            if low < LOCKABLE and any(holding.locks(low, high, rivals))
        ]

    def pieces_in_use(self, file: int) -> Iterator[Piece]:
        for _, holding in self._users(file):
            for low, high, modes in holding.locks(*EVERYTHING, ANY):
                for mode in IMPLIED_BY:
                    if mode & modes and low < LOCKABLE:
                        yield piece_for(low, min(high, LOCKABLE), mode)

    def files_in_use(self) -> Iterable[int]:
        for locker in self._uncommitted:
            self.holdings_of(locker)
        return [file for file in self.files if any(self._users(file))]

    def waits(self) -> Iterator[tuple[Party, Party]]:
        for request in self.queue:
            if request.locker.name and not isinstance(request, _Away):
                for blocker in self._transactions_ahead(request):
                    yield self.party(request.locker), self.party(blocker)

    def _transactions_ahead(self, request: Request) -> Iterator[Locker]:
        """A plain operation that waits holds nothing, and its own blockers stand in for it."""
        for blocker in request.blockers:
            if blocker.name:
                yield from [blocker] * blocker.active
            else:
                for earlier in self.queue:
                    if earlier.locker is blocker:
                        yield from [one for one in earlier.blockers if one.name and one.active]
