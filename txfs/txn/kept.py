"""The old versions that are kept for the predecessors of a commit, and what they cost."""

from txfs.store.btree import Tree
from txfs.store.store import Store
from txfs.txn.locker import Locker

# Estimates in bytes: the replaced nodes that one old root keeps alive, and one file's locks.
_VERSION_COST = 8192
_LOCK_COST = 600


class KeptVersions:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._costs: dict[Locker, int] = {}
        """By the committed transactions that still have predecessors, oldest first."""
        self._total = 0

    def __len__(self) -> int:
        return len(self._costs)

    def keep(self, keeper: Locker, before: Tree, locks: int, logged_bytes: int) -> None:
        """A keeper that stands for a run of plain operations keeps the root before the first."""
        cost = _LOCK_COST * locks + logged_bytes
        if not keeper.before:
            keeper.before = before
            self._store.space.keep(before.number)
            cost += _VERSION_COST
        self._costs[keeper] = self._costs.get(keeper, 0) + cost
        self._total += cost

    def drop(self, keeper: Locker) -> None:
        if keeper.before:
            self._store.space.let_go(keeper.before.number)
            keeper.before = None
            self._total -= self._costs.pop(keeper)

    def excess(self) -> Locker | None:
        """The oldest keeper, if all of them together are past their share of the cache."""
        return (
            next(iter(self._costs)) if self._total > self._store.options.cache_size // 4 else None
        )
