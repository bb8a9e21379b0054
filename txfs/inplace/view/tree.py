"""The host's directory in the shape of a store's tree, so that all of `fs/` can read it.

Its items are made up when they are asked for. In its extents, the birth is the file's number and
the start is a page of that file. They have no checksums.
"""

import errno
import itertools
from bisect import bisect_left
from collections.abc import Iterator

from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.inplace.view.originals import Directory, Original, Originals
from txfs.inplace.view.reading import Reading
from txfs.store.btree import Item, Tree
from txfs.store.layout import (
    CHECKSUM_BYTES,
    DATA,
    EXTENT_PAGES,
    PAGE,
    Extent,
    key_file,
    key_page,
    page_key,
    pages_for,
)
from txfs.store.node import Nodes
from txfs.store.pagefile import PageFile


@mypyc_attr(native_class=False)
class _HostPages(PageFile):
    def __init__(self, originals: Originals, reading: Reading) -> None:
        self._files, self._reading = originals.by_number, reading

    def read_extent(self, extent: Extent) -> bytes:
        return self._reading.read(
            self._files[extent.born], extent.start * PAGE, extent.pages * PAGE
        )


class HostTree(Tree):
    """A scan stays within one kind of item of one file."""

    __slots__ = ("_files", "_listings", "originals", "reading")

    def __init__(self, originals: Originals, number: int) -> None:
        self.originals, self.reading = originals, Reading(originals)
        super().__init__(Nodes(_HostPages(originals, self.reading), 0), None, number)
        self._files = originals.by_number
        self._listings: dict[Directory, list[Item]] = {}

    def close(self) -> None:
        self.reading.close()
        self.originals.close()

    def fork(self, number: int = 0) -> Tree:
        raise TxfsError(errno.EROFS, "an ordinary directory is changed only by its transaction")

    def get(self, key: bytes) -> bytes | None:
        if not (file := self._files.get(key_file(key))):
            return None
        kind = keys.kind_of(key)
        if kind == keys.INODE:
            return file.packed
        if kind == keys.ENTRY and isinstance(file, Directory):
            named = self.originals.lookup(file, keys.entry_name(key))
            return keys.entry_value(named.number, named.seen.mode) if named else None
        if kind == keys.XATTR:
            value = file.xattrs.get(keys.rest_of(key))
            return None if value is None else keys.PRESENT + value
        if kind == keys.BACKLINK:
            number, name = keys.backlink(key)
            directory = self._files.get(number)
            is_there = isinstance(directory, Directory) and directory.entries.get(name) is file
            return keys.PRESENT if is_there else None
        return self.originals.link_target(file) if kind == keys.TARGET else None

    def floor(self, key: bytes, low: bytes) -> Item | None:
        """Only for pages. An extent starts wherever it is asked for, so none comes before `key`."""
        return next(self.scan(key, page_key(key_file(key), key_page(key) + 1)), None)

    def scan(self, low: bytes, high: bytes) -> Iterator[Item]:
        if not (file := self._files.get(key_file(low))):
            return iter(())
        kind = keys.kind_of(low)
        if kind == DATA[0]:
            first, last = key_page(low), min(key_page(high), pages_for(file.inode.size))
            if first < last <= first + EXTENT_PAGES and self.reading.is_solid(file):
                return iter([_extent(file, first, last)])
            return self._extents(file, first, last)
        items = self._items(file, kind)
        span = range(bisect_left(items, (low,)), bisect_left(items, (high,)))
        return map(items.__getitem__, span)

    def _items(self, file: Original, kind: int) -> list[Item]:
        items: list[Item] = []
        if kind == keys.BACKLINK:
            for directory, name in file.names:
                items.append((keys.backlink_key(file.number, directory.number, name), keys.PRESENT))
        elif kind == keys.XATTR:
            for name, value in file.xattrs.items():
                items.append((keys.key(file.number, kind, name), keys.PRESENT + value))
        elif kind == keys.ENTRY and isinstance(file, Directory):
            return self._listing(file)
        items.sort()
        return items

    def _listing(self, file: Directory) -> list[Item]:
        if file not in self._listings:
            self.originals.complete(file)
            self._listings[file] = sorted(
                [
                    (
                        keys.entry_key(file.number, keys.name_hash(name), name),
                        keys.entry_value(named.number, named.seen.mode),
                    )
                    for name, named in file.entries.items()
                    if named is not None
                ]
            )
        return self._listings[file]

    def _extents(self, file: Original, first: int, last: int) -> Iterator[Item]:
        for low, high in self.reading.data_within(file, first * PAGE, last * PAGE):
            # A host's blocks can be smaller than a page, and then two ranges can share one.
            bounds = [*range(max(first, low // PAGE), pages_for(high), EXTENT_PAGES)]
            first = pages_for(high)
            for start, end in itertools.pairwise([*bounds, first]):
                yield _extent(file, start, end)


def _extent(file: Original, first: int, last: int) -> Item:
    extent = Extent(first, file.number, bytes((last - first) * CHECKSUM_BYTES))
    return page_key(file.number, first), extent.pack()
