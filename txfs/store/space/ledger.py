"""Who owns each page of the page file, and when it may be used again.

A page is in exactly one of these states:

- unused: in the pool;
- private: holds an open transaction's bulk data, and is unused again after a crash;
- owned by the tree, a snapshot or a prepared transaction: its bit is set in the bitmap;
- part of the bitmap or the catalog, which the root accounts for;
- in limbo: no longer owned, but recovery from the present root may still read it;
- held for a version that is kept in memory.

Moving many runs from one state to the next takes long. So only the first few are moved at once, and
the rest wait in a backlog for `catch_up`.
"""

import itertools
from bisect import bisect_left, insort
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Set
from contextlib import contextmanager
from typing import NamedTuple

from txfs.store.disk import Disk
from txfs.store.runs import Run, RunSet
from txfs.store.space.bitmap import Bitmap
from txfs.store.space.pool import Pool
from txfs.store.steps import Steps

_RUNS_PER_STEP = 128
_RELEASES_PER_STEP = 32
"""In the backlog. Each takes several times as long as another move."""


class Retired(NamedTuple):
    """Pages that the versions from `born` up to but not including `died` can read."""

    start: int
    pages: int
    born: int = 0
    died: int = 0


class Space:
    _pool_type = Pool

    def __init__(self, disk: Disk) -> None:
        self.pool = self._pool_type(disk)
        self.bitmap = Bitmap()
        self.limbo: list[Retired] = []
        self.limbo_pages = 0
        self._to_own: deque[Iterator[Run]] = deque()
        self._to_disown: deque[Iterator[Retired]] = deque()
        self._to_release: deque[Retired] = deque()
        self._to_release_pages = 0
        self._keepers: Counter[int] = Counter()
        self._kept: list[int] = []
        """The keys of `_keepers`, in order."""
        self._held: dict[int, list[Retired]] = {}
        self._parts: dict[RunSet, tuple[int, list[Retired]]] = {}
        """The pages of versions that are kept in part, with the number and what is held for it."""

    @property
    def total(self) -> int:
        return self.pool.total

    @property
    def free(self) -> RunSet:
        return self.pool.free

    @property
    def pending_pages(self) -> int:
        """The pages that will be free after the next force, unless a kept version needs them."""
        return self.limbo_pages + self._to_release_pages

    @property
    def behind(self) -> bool:
        """More was dropped than `limbo_pages` shows so far."""
        return bool(self._to_disown)

    # From private to owned, and from owned to limbo

    def own(self, runs: Iterable[Run]) -> None:
        """`runs` may be read later, so it must not change."""
        self._to_own.append(iter(runs))
        self._own_some()

    def _own_some(self) -> None:
        done = 0
        for start, count in itertools.islice(self._to_own[-1], _RUNS_PER_STEP):
            self.bitmap.mark(start, count, owned=True)
            done += 1
        if done < _RUNS_PER_STEP:
            self._to_own.pop()

    def disown(self, dropped: Iterable[Retired]) -> None:
        """`dropped` may be read later, so it must not change."""
        self._to_disown.append(iter(dropped))
        if not self._to_own:  # Else some of these pages may not be marked yet.
            self._disown_some()

    def _disown_some(self) -> None:
        done = 0
        for retired in itertools.islice(self._to_disown[-1], _RUNS_PER_STEP):
            self.bitmap.mark(retired.start, retired.pages, owned=False)
            self.limbo.append(retired)
            self.limbo_pages += retired.pages
            done += 1
        if done < _RUNS_PER_STEP:
            self._to_disown.pop()

    def retire(self, runs: Iterable[Run]) -> None:
        """Puts pages in limbo that have no bit in the bitmap, and that no version reads."""
        for start, count in runs:
            self.limbo.append(Retired(start, count))
            self.limbo_pages += count

    # From limbo or private to unused

    def take_limbo(self) -> list[Retired]:
        """For a force, which has caught up, and which releases them once its roots are down."""
        limbo, self.limbo, self.limbo_pages = self.limbo, [], 0
        return limbo

    def release(self, retired: list[Retired]) -> None:
        """Frees pages that no root needs, unless a kept version can still read them."""
        self._to_release += retired
        self._to_release_pages += sum([one.pages for one in retired])
        self._release_some(_RUNS_PER_STEP)

    def give_back(self, runs: Iterable[Run]) -> None:
        """Frees private pages."""
        if retired := list(itertools.starmap(Retired, runs)):
            self.release(retired)

    def _release_some(self, most: int) -> None:
        kept = self._kept
        for _ in range(min(len(self._to_release), most)):
            retired = self._to_release.popleft()
            self._to_release_pages -= retired.pages
            index = bisect_left(kept, retired.born)
            if index < len(kept) and kept[index] < retired.died:
                self._held.setdefault(kept[index], []).append(retired)
            elif not (self._parts and self._hold_for_part(retired)):
                self.pool.add(retired.start, retired.pages)

    def _hold_for_part(self, retired: Retired) -> bool:
        """Holds what one partly kept version needs of a run. The rest goes back in the queue."""
        start, count, born, died = retired
        for pages, (number, held) in self._parts.items():
            if born <= number < died and (needed := pages.within(start, count)):
                held += [Retired(*run, born, died) for run in needed]
                for run in pages.without(start, count):
                    self._to_release.append(Retired(*run, born, died))
                    self._to_release_pages += run[1]
                return True
        return False

    def release_until(self, free_pages: int) -> None:
        """Works off as much of the backlog as it takes for so many pages to be free."""
        while self._to_release and self.pool.free.pages < free_pages:
            self._release_some(_RELEASES_PER_STEP)

    def catch_up(self) -> Steps[None]:
        """When this ends, there is no backlog."""
        while self._to_own or self._to_disown or self._to_release:
            if self._to_own:
                self._own_some()
            elif self._to_disown:
                self._disown_some()
            else:
                self._release_some(_RELEASES_PER_STEP)
            yield

    def shrink(self, total: int) -> None:
        """Gives the unused pages at the end of the file back to the host, from page `total` on."""
        self.release_until(self.pool.total)
        self.pool.shorten(total)

    # Kept versions

    @property
    def kept(self) -> Set[int]:
        return self._keepers.keys()

    def keep(self, number: int) -> None:
        """Keeps the pages of a version readable until `let_go`."""
        if number not in self._keepers:
            insort(self._kept, number)
        self._keepers[number] += 1

    def let_go(self, number: int) -> None:
        self._keepers[number] -= 1
        if not self._keepers[number]:
            del self._keepers[number], self._kept[bisect_left(self._kept, number)]
            if held := self._held.pop(number, None):
                self.release(held)

    def keep_part(self, number: int, pages: RunSet) -> None:
        """Keeps only these pages of a forced version readable, until `let_go_of_part`."""
        self._parts[pages] = number, []

    def let_go_of_part(self, pages: RunSet) -> None:
        self.release(self._parts.pop(pages)[1])

    @contextmanager
    def keeping(self, number: int) -> Iterator[None]:
        self.keep(number)
        try:
            yield
        finally:
            self.let_go(number)
