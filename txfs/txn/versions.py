"""Reading: the committed state, or one transaction's version of it.

A transaction sees each atom as it was before the first of its successors changed it. Such a
successor keeps the root from just before its commit, so a version costs only the nodes and pages
that were replaced since. No other old version exists.
"""

import errno
import heapq
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter

from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.store import pagetable
from txfs.store.btree import Item, Tree
from txfs.store.layout import PAGE, pages_for, value_pages
from txfs.store.store import Store
from txfs.txn.atoms import CHANGING, LENGTH, READ, Span
from txfs.txn.changes import Changes
from txfs.txn.locker import Locker
from txfs.txn.locks import LockManager
from txfs.txn.locktable import Holding

AtomOf = Callable[[bytes], int]
_VALUE = itemgetter(1)


@mypyc_attr(allow_interpreted_subclasses=True)
class Reader(ABC):
    """Reads one committed version, without locks. The filesystem reads only through this class."""

    @abstractmethod
    def tree(self) -> Tree: ...

    def lock(self, file: int, span: Span, mode: int, entry: bytes | None = None) -> None:
        if mode != READ:
            raise TxfsError(errno.EROFS)

    def source(self, file: int, atom: int) -> Tree:
        """The committed version from which to read an atom."""
        return self.tree()

    def oldest_source(self, file: int) -> Tree | None:
        """The oldest version in which any atom of the file is read, if that is not the present."""
        return None

    def own(self, key: bytes) -> bytes | None:
        """An uncommitted item."""
        return None

    def get(self, file: int, key: bytes, atom: int) -> bytes | None:
        return self.tree().get(key)

    def scan(self, file: int, low: bytes, high: bytes, atom_of: AtomOf) -> Iterator[Item]:
        """The range lies within the file's items."""
        return self.tree().scan(low, high)

    def read(self, file: int, offset: int, length: int) -> bytes:
        return pagetable.read(self.tree(), file, offset, length)

    def allocated(self, file: int, low: int, high: int) -> Iterator[Span]:
        """The pages with data that overlap a range, as byte ranges in the order of their starts."""
        return _allocated(self.tree(), file, low, high)

    def seek(self, file: int, offset: int, length: int, *, hole: bool) -> int:
        """The first offset from this one on that is in a hole, or else in data.

        It is the file's `length` if there is none before that.
        """
        for low, high in self.allocated(file, offset, length) if offset < length else ():
            if not hole:
                return max(low, offset)
            if low > offset:
                break
            offset = max(offset, high)
        return min(offset, length) if hole else length


@mypyc_attr(allow_interpreted_subclasses=True)
class Latest(Reader):
    """Whatever is committed at the moment of each call."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def tree(self) -> Tree:
        return self._store.tree


@mypyc_attr(allow_interpreted_subclasses=True)
class Fixed(Reader):
    """One version. Whoever makes it keeps its pages from being used again."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def tree(self) -> Tree:
        return self._tree


class Overlay(Reader):
    """A transaction's changes over the versions that it may read."""

    locks: LockManager
    locker: Locker

    @abstractmethod
    def changes(self) -> Changes: ...

    def changes_to(self, file: int) -> Changes:
        """Like `changes`, but it may lack those to other files."""
        return self.changes()

    def is_new(self, file: int) -> bool:
        """If so, no committed version has anything of the file."""
        return False

    def _successors(self, file: int) -> list[tuple[Tree, Holding]]:
        """The commits to this file that the transaction must not see, oldest first."""
        locks = self.locks.files.get(file)
        if not locks or not locks.versions:
            return []
        return [
            (writer.before, locks.holdings[writer])
            for writer in self.locker.contemporaries(locks.versions)
            if writer.before and self.locker.precedes(writer)
        ][::-1]

    def source(self, file: int, atom: int) -> Tree:
        if not self.locker.successors:
            return self.tree()
        return _first_to_change(self._successors(file), atom) or self.tree()

    def oldest_source(self, file: int) -> Tree | None:
        successors = self._successors(file) if self.locker.successors else None
        return successors[0][0] if successors else None

    def own(self, key: bytes) -> bytes | None:
        return self.changes().get(key)

    def get(self, file: int, key: bytes, atom: int) -> bytes | None:
        own = self.own(key)
        if own is None and not self.is_new(file):
            return self.source(file, atom).get(key)
        return own or None

    def scan(self, file: int, low: bytes, high: bytes, atom_of: AtomOf) -> Iterator[Item]:
        own = self.changes_to(file)
        if self.is_new(file):
            return filter(_VALUE, own.items(low, high))
        newest, successors = self.tree(), self._successors(file)
        if successors and (first := self.locks.first_of_latest_successors(self.locker)):
            # What was committed from there on is all hidden, and need not even be looked at.
            assert first.before
            newest = first.before
            successors = [one for one in successors if one[0].number < newest.number]
        if not successors and next(own.tree.scan(low, high), None) is None:
            return newest.scan(low, high)
        scans = [
            zip(own.items(low, high), itertools.repeat(own.tree)),
            *[
                zip(tree.scan(low, high), itertools.repeat(tree))
                for tree in {newest, *[tree for tree, _ in successors]}
            ],
        ]
        return _visible(heapq.merge(*scans, key=_key), own.tree, newest, successors, atom_of)

    def read(self, file: int, offset: int, length: int) -> bytes:
        return self.changes_to(file).read(
            file, offset, length, lambda at, size: self._read_committed(file, at, size)
        )

    def allocated(self, file: int, low: int, high: int) -> Iterator[Span]:
        changes = self.changes_to(file)
        gaps = changes.cuts.gaps(file, low // PAGE * PAGE, pages_for(high) * PAGE)
        committed = self._allocated_by_commits(file, gaps, high)
        return heapq.merge(_allocated(changes.tree, file, low, high), committed)

    def _allocated_by_commits(self, file: int, gaps: Iterable[Span], length: int) -> Iterator[Span]:
        for low, high in gaps:
            for start, end, tree in self._sources(file, low, high):
                yield from self._allocated_in(tree, file, start, min(end, length), length)

    def _allocated_in(
        self, tree: Tree, file: int, low: int, high: int, length: int
    ) -> Iterator[Span]:
        """Leaves out a page at either end that only a successor's write beside it has allocated."""
        for start, end in _allocated(tree, file, low, high):
            start += PAGE if start < low and self._was_hole(file, start, length) else 0
            end -= PAGE if end > high and self._was_hole(file, end - PAGE, length) else 0
            if start < end:
                yield start, end

    def _was_hole(self, file: int, offset: int, length: int) -> bool:
        """Whether a page was a hole before a successor wrote to it, and still reads as one."""
        end = min(offset + PAGE, length)
        for tree, holding in self._successors(file):
            beyond = end < offset + PAGE and any(holding.locks(*LENGTH, CHANGING))
            if beyond or any(holding.locks(offset, offset + PAGE, CHANGING)):
                allocated = pagetable.entry(tree, file, offset // PAGE)
                return not allocated and not any(self._read_committed(file, offset, end - offset))
        return False

    def _sources(self, file: int, low: int, high: int) -> list[tuple[int, int, Tree]]:
        """Splits a range of bytes by the version in which they are read."""
        parts = [(low, high, self.tree())]
        for tree, holding in reversed(self._successors(file)):
            for start, end, _ in holding.locks(low, high, CHANGING):
                before = [(a, min(b, start), one) for a, b, one in parts if a < start]
                after = [(max(a, end), b, one) for a, b, one in parts if b > end]
                parts = [*before, (max(low, start), min(high, end), tree), *after]
        return parts

    def _read_committed(self, file: int, offset: int, length: int) -> bytes:
        data, end = pagetable.read(self.tree(), file, offset, length), offset + length
        successors = self._successors(file)
        if not successors:
            return data
        older = bytearray(data)
        for tree, holding in reversed(successors):
            for low, high, _ in holding.locks(offset, end, CHANGING):
                low, high = max(low, offset), min(high, end)
                older[low - offset : high - offset] = pagetable.read(tree, file, low, high - low)
        return bytes(older)


def _allocated(tree: Tree, file: int, low: int, high: int) -> Iterator[Span]:
    for page, value in pagetable.entries(tree, file, low // PAGE, pages_for(high)):
        yield page * PAGE, (page + value_pages(value)) * PAGE


def _visible(
    found: Iterable[tuple[Item, Tree]],
    own: Tree,
    newest: Tree,
    successors: list[tuple[Tree, Holding]],
    atom_of: AtomOf,
) -> Iterator[Item]:
    """Of the items of several trees, in the order of their keys: those that a transaction sees."""
    for key, group in itertools.groupby(found, _key):
        values = {tree: value for (_, value), tree in group}
        value = values.get(own)
        if value is None:
            older = _first_to_change(successors, atom_of(key)) if successors else None
            value = values.get(older or newest)
        if value:
            yield key, value


def _key(found: tuple[Item, Tree]) -> bytes:
    return found[0][0]


def _first_to_change(successors: list[tuple[Tree, Holding]], atom: int) -> Tree | None:
    for tree, holding in successors:
        if holding.tree.covers(None, atom, atom + 1, CHANGING):
            return tree
    return None
