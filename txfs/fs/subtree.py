"""A query that announces what it will read: `--read-only --within PATH` (Gukal et al.).

It pins only the pages that it can reach, and it can reach only the files below its path, and the
way down to them. Every read goes through `_PartialTree`, so none meets a page that is not pinned.
"""

import errno
import stat
from bisect import bisect_left, bisect_right
from collections.abc import Iterator

from txfs.errors import TxfsError
from txfs.fs import directories, keys, paths
from txfs.fs.access import Caller
from txfs.store.btree import Item, Tree
from txfs.store.layout import EXTENT, Extent, is_page_key, key_file
from txfs.store.node import Node
from txfs.store.runs import Run, RunSet
from txfs.text import show
from txfs.txn.atoms import Span
from txfs.txn.chores import SmallSteps, in_slices
from txfs.txn.kept import Pin
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed

KeyRange = tuple[bytes, bytes]


class _PartialTree(Tree):
    __slots__ = ("files", "path", "way")

    def __init__(self, whole: Tree, path: bytes) -> None:
        super().__init__(whole.nodes, whole.root, whole.number)
        self.path = path
        self.files: set[int] = set()
        self.way: dict[int, list[KeyRange]] = {}
        """For each directory on the way: all of its items but its other entries."""

    def _require(self, low: bytes, high: bytes) -> None:
        file = key_file(low)
        whole = [keys.file_range(file)] if file in self.files else self.way.get(file, [])
        if not any(first <= low and high <= last for first, last in whole):
            raise TxfsError(
                errno.EACCES,
                f"this transaction reads only within {show(self.path)}; "
                "begin one with a wider --within",
            )

    def get(self, key: bytes) -> bytes | None:
        self._require(key, key + b"\0")
        return super().get(key)

    def floor(self, key: bytes, low: bytes) -> Item | None:
        self._require(low, key + b"\0")
        return super().floor(key, low)

    def scan(self, low: bytes, high: bytes) -> Iterator[Item]:
        self._require(low, high)
        return super().scan(low, high)


class _Walked(Fixed):
    """Notes the names that a path passes through, also by way of symbolic links."""

    def __init__(self, tree: Tree) -> None:
        super().__init__(tree)
        self.names: set[tuple[int, bytes]] = set()

    def lock(self, file: int, span: Span, mode: int, entry: bytes | None = None) -> None:
        if entry:
            self.names.add((file, entry))


async def pin(tx: Transaction, path: bytes) -> Pin:
    """The whole version stays pinned by `tx` while this looks for the part's pages."""
    whole, pages = tx.tree(), RunSet()
    walked = _Walked(whole)
    try:
        place = paths.resolve(walked, Caller(tx.locker.uid, tx.gid, tx.pid), path)
        if place.file is None:
            raise TxfsError(errno.ENOENT)
    except TxfsError as error:
        raise TxfsError(error.errno, f"--within {show(path)}: {error}") from None
    part = _PartialTree(whole, path)
    tops = {place.file}
    for directory, name in walked.names:
        (low, high), entries = keys.file_range(directory), keys.kind_range(directory, keys.ENTRY)
        entry = keys.entry_key(directory, keys.name_hash(name), name)
        ranges = part.way.setdefault(directory, [(low, entries[0]), (entries[1], high)])
        ranges.append((entry, entry + b"\0"))
        found = directories.lookup(Fixed(whole), directory, name)
        tops.update([found.file] if found and stat.S_ISLNK(found.type) else ())

    def while_usable(steps: SmallSteps) -> SmallSteps:
        for step in steps:
            yield step
            tx.check_usable()

    await in_slices(while_usable(_collect(whole, tops, part, pages)))
    tx.check_usable()
    # Until a version has been forced, not all of its pages are known.
    return Pin(tx.store, part, pages if whole.root.place else None, len(part.files))


def _collect(tree: Tree, tops: set[int], part: _PartialTree, pages: RunSet) -> SmallSteps:
    def add(run: Run) -> None:
        if not pages.overlapping(*run):
            pages.add(*run)

    def items(node: Node, low: bytes, high: bytes) -> Iterator[Item]:
        """As `Tree.scan`, but it notes the nodes on the way."""
        for run in node.place.runs if node.place else ():
            add(run)
        if node.level:
            for index in range(
                bisect_right(node.keys, low, 1) - 1, bisect_left(node.keys, high, 1)
            ):
                yield from items(tree.child(node, index), low, high)
        else:
            first, last = bisect_left(node.keys, low), bisect_left(node.keys, high)
            yield from zip(node.keys[first:last], node.values[first:last], strict=True)

    for ranges in part.way.values():
        for low, high in ranges:
            yield from items(tree.root, low, high)
    pending = list(tops)
    part.files.update(tops)
    while pending:
        for key, value in items(tree.root, *keys.file_range(pending.pop())):
            if is_page_key(key) and value[0] == EXTENT:
                add(Extent.unpack(value).run())
            elif keys.kind_of(key) == keys.ENTRY:
                file, _ = keys.entry_target(value)
                if file not in part.files:
                    part.files.add(file)
                    pending.append(file)
            yield None
