"""The `flock` and `fcntl` locks on one file. This records them, and never waits.

A program holds a lock until it unlocks or closes the file. Its transaction also *keeps* the lock,
toward everyone outside, until it ends: only then do the changes that the lock guarded appear.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

from txfs.txn.transaction import Transaction

Kind = Literal["flock", "fcntl"]
KINDS: tuple[Kind, ...] = "flock", "fcntl"
"""As on any Linux filesystem, locks of different kinds do not meet."""
END = 1 << 63


class AdvisoryLock(NamedTuple):
    kind: Kind
    low: int
    high: int
    exclusive: bool
    tx: Transaction | None
    owner: int | None
    """The kernel's number for a process or an open file. None if only `tx` keeps the lock."""
    handle: int = 0
    pid: int = 0
    uid: int = 0
    host: int = 0
    """If it is another host's."""

    def overlaps(self, other: "AdvisoryLock") -> bool:
        return self.kind == other.kind and self.low < other.high and other.low < self.high

    def has_owner_of(self, other: "AdvisoryLock") -> bool:
        return self.owner == other.owner and self.tx is other.tx and self.kind == other.kind

    def excludes(self, wanted: "AdvisoryLock") -> bool:
        own = self.tx is wanted.tx and self.owner in (None, wanted.owner)
        return not own and (self.exclusive or wanted.exclusive) and self.overlaps(wanted)


class AdvisoryLocks:
    def __init__(self) -> None:
        self._locks: list[AdvisoryLock] = []

    def __len__(self) -> int:
        return len(self._locks)

    def __iter__(self) -> Iterator[AdvisoryLock]:
        return iter(self._locks)

    def by_user(self) -> Counter[int]:
        return Counter(lock.uid for lock in self._locks)

    def against(self, wanted: AdvisoryLock) -> list[AdvisoryLock]:
        return [lock for lock in self._locks if lock.excludes(wanted)]

    def of(self, tx: Transaction | None) -> list[AdvisoryLock]:
        """Those of a transaction and its programs, or of the programs outside any."""
        return [lock for lock in self._locks if lock.tx is tx]

    def outside(self, tx: Transaction) -> list[AdvisoryLock]:
        return [lock for lock in self._locks if lock.tx is not tx]

    def set(self, lock: AdvisoryLock) -> None:
        """Replaces what its owner had in the range, and joins like neighbours."""
        self.unlock(lock)
        for other in [one for one in self._locks if one.has_owner_of(lock)]:
            if other.exclusive == lock.exclusive and (
                other.high == lock.low or other.low == lock.high
            ):
                self._locks.remove(other)
                lock = lock._replace(low=min(lock.low, other.low), high=max(lock.high, other.high))
        self._locks.append(lock)

    def keep(self, lock: AdvisoryLock) -> bool:
        """Has its transaction keep it. Returns whether that keeps any more than before."""
        lock = lock._replace(owner=None, handle=0)
        kept = [one for one in self._locks if one.has_owner_of(lock) and one.overlaps(lock)]
        pieces = [lock]
        for enough in (one for one in kept if one.exclusive >= lock.exclusive):
            pieces = list(_without(pieces, enough))
        for piece in pieces:
            self.set(piece)
        return bool(pieces)

    def unlock(self, span: AdvisoryLock) -> None:
        mine = [lock for lock in self._locks if lock.has_owner_of(span) and lock.overlaps(span)]
        if mine:
            self.drop(set(mine).__contains__)
            self._locks += _without(mine, span)

    def drop(self, which: Callable[[AdvisoryLock], bool]) -> None:
        self._locks = [lock for lock in self._locks if not which(lock)]


def _without(locks: list[AdvisoryLock], span: AdvisoryLock) -> Iterable[AdvisoryLock]:
    for lock in locks:
        if lock.low < span.low:
            yield lock._replace(high=min(lock.high, span.low))
        if lock.high > span.high:
            yield lock._replace(low=max(lock.low, span.high))
