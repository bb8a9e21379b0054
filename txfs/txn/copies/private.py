"""The pages of the page file that one transaction has written, and that nobody else knows of.

Time is counted in generations: each mark, such as a savepoint, ends one. A page is born in the
generation that writes it and dies in the one that replaces it. It is freed as soon as no mark lies
in between.
"""

import struct
from bisect import bisect_left
from collections.abc import Iterable
from typing import NamedTuple

from txfs.store.layout import CHECKSUM_BYTES, EXTENT_HEAD_BYTES, Extent
from txfs.store.runs import Run, RunSet
from txfs.store.store import Store
from txfs.txn.chores import SmallSteps

_PAGE_BITS = 48
_PAGE_MASK = (1 << _PAGE_BITS) - 1
_START_AND_BIRTH = struct.Struct("<xQQ").unpack_from


class _Dead(NamedTuple):
    start: int
    pages: int
    born: int


class PrivatePages:
    __slots__ = ("_dead", "_generation", "_live", "_marks", "_store")

    def __init__(self, store: Store) -> None:
        self._store = store
        self._generation = 0
        self._live: RunSet | None = None
        """Each page's number, with its generation in the bits above."""
        self._marks: list[int] = []
        self._dead: dict[int, list[_Dead]] = {}
        """By the newest mark that needs them."""

    def write(self, data: bytes | memoryview) -> list[Extent]:
        extents = [one._replace(born=self._generation) for one in self._store.write_bulk(data)]
        for extent in extents:
            self._revive(_Dead(extent.start, extent.pages, extent.born))
        return extents

    def _revive(self, run: _Dead) -> None:
        self._live = self._live or RunSet()
        self._live.add(run.born << _PAGE_BITS | run.start, run.pages)

    def drop(self, extents: list[Extent]) -> None:
        self.drop_packed([extent.pack() for extent in extents])

    def drop_packed(self, extents: list[bytes]) -> None:
        """There may be very many, and most of them lie in a row with others."""
        starts = [born << _PAGE_BITS | start for start, born in map(_START_AND_BIRTH, extents)]
        ends = [
            start + (len(extent) - EXTENT_HEAD_BYTES) // CHECKSUM_BYTES
            for start, extent in zip(starts, extents, strict=True)
        ]
        # Where one ends and another starts, the two are one run.
        bounds = sorted(set(starts).symmetric_difference(ends))
        for start, end in zip(bounds[::2], bounds[1::2], strict=True):
            self._kill(start, end - start)

    def _kill(self, start: int, pages: int) -> None:
        assert self._live
        self._live.discard(start, pages)
        self._bury(_Dead(start & _PAGE_MASK, pages, start >> _PAGE_BITS), len(self._marks))

    def _bury(self, run: _Dead, marks: int) -> None:
        """Only the oldest so many marks can need the run."""
        if marks and run.born <= self._marks[marks - 1]:
            self._dead.setdefault(self._marks[marks - 1], []).append(run)
        else:
            self._store.space.give_back([(run.start, run.pages)])

    def mark(self) -> int:
        self._marks.append(self._generation)
        self._generation += 1
        return self._marks[-1]

    def unmark(self, mark: int) -> None:
        index = bisect_left(self._marks, mark)
        del self._marks[index]
        for run in self._dead.pop(mark, ()):
            self._bury(run, index)

    def return_to(self, mark: int) -> None:
        """What was born since the mark dies, and what it needs lives again."""
        since = (mark + 1) << _PAGE_BITS
        for start, pages in self._live.overlapping(since, 1 << 128) if self._live else ():
            self._kill(start, pages)
        for later in self._marks[bisect_left(self._marks, mark) :]:
            dead = self._dead.pop(later, [])
            self._dead[later] = [run for run in dead if run.born > mark]
            for run in dead:
                if run.born <= mark:
                    self._revive(run)

    def live(self) -> list[Run]:
        return [(start & _PAGE_MASK, pages) for start, pages in self._live or ()]

    def hand_over(self) -> None:
        """The live pages now belong to the store."""
        self._live = None

    def free(self, installed: Iterable[Extent]) -> SmallSteps:
        """Frees all pages but those that a commit has installed."""
        live, dead = self._live, self._dead
        self._live, self._dead = None, {}
        if live:
            unused = RunSet()
            for start, pages in live:
                unused.add(start & _PAGE_MASK, pages)
                yield None
            start = end = 0
            for extent in installed:  # Most lie in a row.
                if extent.start != end:
                    unused.discard(start, end - start)
                    start = extent.start
                end = extent.start + extent.pages
                yield None
            unused.discard(start, end - start)
            self._store.space.give_back(unused)
        for runs in dead.values():
            self._store.space.give_back([(start, pages) for start, pages, _ in runs])
            yield None
