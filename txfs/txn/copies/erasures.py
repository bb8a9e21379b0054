"""The byte ranges in which a transaction no longer sees what is committed.

A hole erases a range. Shortening a file erases everything from the new length on, which is called a
cut, and a new file is cut at 0. The transaction's own copies lie on top of the erasures. The ranges
are kept in a B+-tree, so that a savepoint does not have to copy them. New files are only listed,
once for all savepoints: no version has any bytes of them.
"""

from collections.abc import Iterator
from typing import Final

from txfs.store.btree import ALL_KEYS, Tree
from txfs.store.layout import FILE_BYTES, MAX_PAGES, PAGE, key_file
from txfs.store.node import Nodes
from txfs.txn.atoms import Span

END: Final = MAX_PAGES * PAGE
"""Where a cut ends: beyond every byte that a file can have."""


class Erasures:
    """An item's key is a file and the end of a range, and its value is the range's start."""

    __slots__ = ("_new_files", "_nodes", "_tree")

    def __init__(self, nodes: Nodes, new_files: set[int], tree: Tree | None = None) -> None:
        self._nodes = nodes
        self._new_files = new_files
        self._tree = tree  # Most transactions erase nothing else, and never make one.

    def fork(self) -> "Erasures":
        """A copy to go on with. This one must not be changed afterwards."""
        return Erasures(self._nodes, self._new_files, self._tree and self._tree.fork())

    def is_new(self, file: int) -> bool:
        return file in self._new_files

    def trees(self) -> list[Tree]:
        return [self._tree] if self._tree else []

    def __iter__(self) -> Iterator[tuple[int, int, int]]:
        """Each range with its file."""
        for file in sorted(self._new_files):
            yield file, 0, END
        for key, value in self._tree.scan(*ALL_KEYS) if self._tree else ():
            yield key_file(key), int.from_bytes(value), int.from_bytes(key[FILE_BYTES:])

    def __contains__(self, file: int) -> bool:
        if file in self._new_files:
            return True
        return self._tree is not None and bool(self._tree.floor(_key(file, END), _key(file, 0)))

    def __delitem__(self, file: int) -> None:
        for _, high in [] if file in self._new_files else list(self.within(file)):
            assert self._tree
            self._tree.delete(_key(file, high))

    def get(self, file: int, default: int = END) -> int:
        """Where the file is cut."""
        if file in self._new_files:
            return 0
        value = self._tree.get(_key(file, END)) if self._tree else None
        return int.from_bytes(value) if value else default

    def within(self, file: int, low: int = 0, high: int = END) -> Iterator[Span]:
        """The file's ranges that overlap this one, whole and in order."""
        if file in self._new_files:
            yield 0, END
        elif self._tree:
            for key, value in self._tree.scan(_key(file, low + 1), _key(file, END + 1)):
                if (start := int.from_bytes(value)) >= high:
                    return
                yield start, int.from_bytes(key[FILE_BYTES:])

    def gaps(self, file: int, low: int, high: int) -> Iterator[Span]:
        """The parts of a range in which the committed bytes show through."""
        for start, end in self.within(file, low, high):
            if low < start:
                yield low, start
            low = end
        if low < high:
            yield low, high

    def add(self, file: int, low: int, high: int) -> None:
        """Ranges that overlap or touch become one."""
        if file in self._new_files:
            return
        touching = list(self.within(file, max(0, low - 1), high + 1)) if self._tree else ()
        tree = self._tree = self._tree or Tree(self._nodes)
        for start, end in touching:
            tree.delete(_key(file, end))
            low, high = min(low, start), max(high, end)
        tree.put(_key(file, high), low.to_bytes(8))


def _key(file: int, offset: int) -> bytes:
    return (file << 64 | offset).to_bytes(FILE_BYTES + 8, "big")
