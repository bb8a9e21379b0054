"""The pages that are one host's to write.

A page comes to a host as a grant from the coordinator, or when the host's own force frees it. It
leaves when a commit or a root takes it, or when the host gives it back. Nothing of this is stored:
at each epoch the hosts say what they have.
"""

import errno
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NoReturn

from txfs.errors import TxfsError
from txfs.store.disk import Disk
from txfs.store.layout import PAGE_FILE
from txfs.store.runs import Run, RunSet
from txfs.store.space.ledger import Retired, Space
from txfs.store.space.pool import Pool, Punching


def shortage() -> TxfsError:
    return TxfsError(errno.ENOSPC, "this host has used up the pages that it was granted")


def _no_more(pages: int) -> NoReturn:
    raise shortage()


class SharedPool(Pool):
    """A granted page is a hole until it is needed. The page file is never cut."""

    def __init__(self, disk: Disk) -> None:
        super().__init__(disk)
        self.free = RunSet()
        self.mine = RunSet()
        self.owned = 0
        """The pages of all trees, and those that they have dropped since the last force."""
        self.on_shortage: Callable[[int], NoReturn] = _no_more

    @property
    def allocated(self) -> int:
        return self.owned + self.mine.pages - self.holes.pages

    def claim(self, runs: Iterable[Run]) -> None:
        """What other hosts have committed was never in this pool."""

    def add_mine(self, start: int, count: int) -> None:
        self.mine.discard(start, count)
        self.mine.add(start, count)
        self.total = max(self.total, start + count)

    def add_grant(self, runs: Iterable[Run]) -> None:
        for run in runs:
            self.add_mine(*run)
            self.holes.add(*run)

    def note_unknown(self, runs: RunSet, end: int) -> None:
        """These will be freed here, and may be holes."""
        for hole in self._disk.allocation(PAGE_FILE).holes(end):
            for run in runs.within(*hole):
                self._hollow.add(*run)

    def take_holes(self, pages: int) -> list[Run]:
        runs = [] if self._late else self.holes.take(pages)
        for run in runs:
            self.mine.discard(*run)
        return runs

    def grow(self, needed: int, spare: int) -> None:
        self.settle()
        if needed > self.holes.pages:
            self.on_shortage(needed)
        super().grow(needed, spare)

    def extend(self, pages: int) -> None:
        """For pages in a row. The largest hole is the nearest thing to the end of the file."""
        self.settle()
        if self.holes.pages:
            self._fill(*self.holes.best_fit(pages))

    def finish_punching(self, punching: Punching) -> bool:
        """If the disk makes no holes, other hosts can at least use these pages."""
        for run in punching.runs:
            self.holes.add(*run)
        return bool(punching.runs)

    def shorten(self, keep_free_below: int) -> None:
        return

    def lose_all(self) -> None:
        self.settle()
        self.free, self.holes, self.mine, self._hollow = RunSet(), RunSet(), RunSet(), RunSet()


class SharedSpace(Space):
    pool: SharedPool
    _pool_type = SharedPool

    def __init__(self, disk: Disk) -> None:
        super().__init__(disk)
        self._kept_elsewhere: Counter[int] = Counter()

    def own(self, runs: Iterable[Run]) -> None:
        super().own(self._leaving(runs))

    def _leaving(self, runs: Iterable[Run]) -> Iterator[Run]:
        for run in runs:
            self.pool.mine.discard(*run)
            self.pool.owned += run[1]
            yield run

    def drop_limbo(self) -> None:
        """Another host has forced, and frees all that commits have dropped. Long segments stay."""
        self.limbo = [one for one in self.limbo if self.pool.mine.overlapping(one.start, one.pages)]
        self.limbo_pages = sum(one.pages for one in self.limbo)

    @property
    def has_own_limbo(self) -> bool:
        return any(self.pool.mine.overlapping(one.start, one.pages) for one in self.limbo)

    def inherit(self, retired: list[Retired]) -> None:
        for one in retired:
            self.pool.add_mine(one.start, one.pages)

    def lose_all(self) -> None:
        self.limbo, self.limbo_pages, self._held = [], 0, {}
        self._parts = {pages: (number, []) for pages, (number, _) in self._parts.items()}
        self.pool.lose_all()

    # Kept versions

    def kept_here(self) -> set[int]:
        return {*(self._keepers - self._kept_elsewhere), *(one for one, _ in self._parts.values())}

    def keep_for_others(self, wanted: set[int]) -> None:
        before, self._kept_elsewhere = set(self._kept_elsewhere), Counter(wanted)
        for number in wanted - before:
            self.keep(number)
        for number in before - wanted:
            self.let_go(number)
