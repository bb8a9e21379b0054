"""Who holds what in one file. It records locks and decides nothing.

Whole pages are locked through lock words and each holder's access and update vectors
(Stonebraker). All other ranges, and very long ones, go in the binary lock tree.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import msgspec

from txfs.store.layout import PAGE, pages_for
from txfs.txn.atoms import ANY, DATA, EVERYTHING, IMPLIED_BY, READ, WRITE, Span
from txfs.txn.chores import SmallSteps, do_all
from txfs.txn.locktree import LockTree

H = TypeVar("H")
Lock = tuple[int, int, int]
"""A range and its modes."""

# A lock word counts readers in its low bits and writers above them. It is a count and not
# Stonebraker's one bit, since committed writers keep their locks while their versions are kept.
_READER = 1
_WRITER = 1 << 32
_MOST_WORDS = 64
_NO_PAGES: frozenset[int] = frozenset()
_MEMORY_PER_HOLDING = 600
_MEMORY_PER_BLOCK = 200
_MEMORY_PER_SHARED_BLOCK = 450
_MEMORY_PER_PAGE = 150
_MOST_BLOCKS = 8192
_MOST_TRADED_BYTES = 4 << 20
_MOST_UNSHARED_BLOCKS = 4200


class Author(NamedTuple):
    """Whose locks these were, before their commit was merged with others."""

    name: bytes | None
    uid: int
    among_others: bool = False


class Holding(msgspec.Struct, gc=False, eq=False):
    """One transaction's locks on one file. The vectors are sets: a file can be mostly holes."""

    tree: LockTree[None] = msgspec.field(default_factory=LockTree)
    access: set[int] | frozenset[int] = _NO_PAGES
    update: set[int] | frozenset[int] = _NO_PAGES
    modes: int = 0
    blocks: int = 0
    memory: int = _MEMORY_PER_HOLDING
    count: int = 0
    """The locks taken since the last attempt to trade them for one."""
    author: Author | None = None
    overtaken: bool = False
    """An `add` or `append` was committed later, but may come before this in the order."""

    @property
    def is_fragmented(self) -> bool:
        return self.blocks > _MOST_BLOCKS

    def restart_count(self) -> None:
        self.count = 0

    def overtake(self) -> None:
        self.overtaken = True

    def credit(self, author: Author) -> None:
        self.author = author

    def covers(self, low: int, high: int, mode: int) -> bool:
        if self.tree.covers(None, low, high, IMPLIED_BY[mode]):
            return True
        if high > DATA[1] or high - low > _MOST_WORDS * PAGE or not mode & (READ | WRITE):
            return False
        pages = range(low // PAGE, pages_for(high))
        return self.update.issuperset(pages) or (mode == READ and self.access.issuperset(pages))

    def locks(self, low: int, high: int, modes: int) -> Iterator[Lock]:
        """The locks in these modes that overlap the range."""
        for start, end, _, held in self.tree.overlapping(low, high, modes):
            yield start, end, held
        for mode, vector in ((READ, self.access), (WRITE, self.update)):
            if modes & mode:
                for page in _within(vector, low, high):
                    yield page * PAGE, (page + 1) * PAGE, mode


class FileLocks(msgspec.Struct, Generic[H], gc=False, eq=False):
    holdings: dict[H, Holding] = {}
    words: dict[int, int] = {}
    tree: LockTree[H] = msgspec.field(default_factory=LockTree)
    _shared: bool = False
    """Most files have one holder. Until there is a second, its own tree is the global one."""
    versions: dict[H, None] = {}
    """The committed holders that changed the file, in the order of their commits."""

    def holders(self, low: int, high: int, modes: int) -> dict[H, int]:
        """Everyone with a lock in these modes that overlaps the range."""
        if not self._shared:
            return self.holders_among(self.holdings, low, high, modes)
        found: dict[H, int] = {}
        for _, _, holder, held in self.tree.overlapping(low, high, modes):
            found[holder] = found.get(holder, 0) | held
        pages = _within(self.words, low, high)
        if not modes & READ:
            pages = [page for page in pages if self.words[page] >= _WRITER]
        if pages:
            for holder, holding in self.holdings.items():
                held = 0 if holding.access.isdisjoint(pages) else READ
                held |= 0 if holding.update.isdisjoint(pages) else WRITE
                if held & modes:
                    found[holder] = found.get(holder, 0) | held & modes
        return found

    def holders_among(self, some: Iterable[H], low: int, high: int, modes: int) -> dict[H, int]:
        """The same for a few candidates, at a cost that does not depend on the other holders."""
        found: dict[H, int] = {}
        for holder in some:
            if holding := self.holdings.get(holder):
                for _, _, held in holding.locks(low, high, modes):
                    found[holder] = found.get(holder, 0) | held
        return found

    def grant(self, holder: H, low: int, high: int, mode: int) -> Holding:
        holding = self.holdings.get(holder)
        if holding is None:
            if self.holdings and not self._shared:
                self._share()
            holding = self.holdings[holder] = Holding()
        holding.modes |= mode
        spans = [(low, high)]
        if high <= DATA[1] and mode in (READ, WRITE):
            first, last = pages_for(low), high // PAGE
            if 0 < last - first <= _MOST_WORDS:
                self._grant_pages(holding, range(first, last), mode)
                spans = [(low, first * PAGE), (last * PAGE, high)]
        for start, end in spans:
            if start < end:
                if self._shared:
                    shared = self.tree.lock(holder, start, end, mode)
                    holding.memory += _MEMORY_PER_SHARED_BLOCK * shared
                blocks = holding.tree.lock(None, start, end, mode)
                holding.blocks += blocks
                holding.memory += _MEMORY_PER_BLOCK * blocks
                holding.count += 1
        if holding.blocks > _MOST_UNSHARED_BLOCKS and not self._shared:
            self._share()  # Any later, it would take too long.
        return holding

    def _share(self) -> None:
        self._shared = True
        for holder, holding in self.holdings.items():
            for low, high, _, held in holding.tree.overlapping(*EVERYTHING, ANY):
                self.tree.lock(holder, low, high, held)

    def _grant_pages(self, holding: Holding, pages: range, mode: int) -> None:
        vector = holding.access if mode == READ else holding.update
        new = [page for page in pages if page not in vector]
        if mode == READ:
            holding.access = _with(vector, new)
        else:
            holding.update = _with(vector, new)
        for page in new:
            self.words[page] = self.words.get(page, 0) + (_READER if mode == READ else _WRITER)
        holding.count += len(new)
        holding.memory += _MEMORY_PER_PAGE * len(new)

    def add_version(self, holder: H) -> None:
        self.versions[holder] = None

    def sort_versions(self, order: Callable[[H], int]) -> None:
        self.versions = dict.fromkeys(sorted(self.versions, key=order))

    def release(self, holder: H) -> None:
        do_all(self.release_in_steps(holder))

    def release_in_steps(self, holder: H) -> SmallSteps:
        """Until the last step, some of the holder's locks are still found."""
        holding = self.holdings[holder]
        self.versions.pop(holder, None)
        if len(self.holdings) == 1:
            self.words, self.tree, self._shared = {}, LockTree(), False
        else:
            for low, high, _, _ in holding.tree.overlapping(*EVERYTHING, ANY):
                self.tree.unlock(holder, low, high)
                yield None
            for unit, vector in ((_READER, holding.access), (_WRITER, holding.update)):
                for page in vector:
                    self.words[page] -= unit
                    if not self.words[page]:
                        del self.words[page]
                    yield None
        del self.holdings[holder]

    def escalate(self, holder: H, region: Span, mode: int) -> Holding:
        """Trades the holder's locks within a region for one lock on all of it."""
        if self.holdings[holder].memory > _MOST_TRADED_BYTES:
            return self.grant(holder, *region, mode)  # It would take too long to remove so many.
        implied = READ if mode == READ else READ | WRITE
        others = [
            (low, high, held & ~implied if region[0] <= low and high <= region[1] else held)
            for low, high, held in self.holdings[holder].locks(*EVERYTHING, ANY)
        ]
        self.release(holder)
        for low, high, held in others:
            if held:
                self.grant(holder, low, high, held)
        holding = self.grant(holder, *region, mode)
        holding.count = 0
        return holding


def _with(vector: set[int] | frozenset[int], pages: Iterable[int]) -> set[int]:
    grown = vector if isinstance(vector, set) else set()
    grown.update(pages)
    return grown


def _within(pages: set[int] | frozenset[int] | dict[int, int], low: int, high: int) -> list[int]:
    if not pages or low >= DATA[1]:
        return []
    wanted = range(low // PAGE, pages_for(high))
    if len(wanted) <= len(pages):
        return [page for page in wanted if page in pages]
    return [page for page in pages if page in wanted]
