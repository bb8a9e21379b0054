"""The next version of the store, in the making.

A draft changes a fork of the tree and notes each change as a record. Nobody sees it until
`Store.commit` adopts it, so a failure on the way leaves nothing behind. Recovery feeds the records
to `replay`, which makes the same changes by the same code.
"""

import itertools
from collections.abc import Iterator
from typing import Final

from mypy_extensions import mypyc_attr

from txfs.errors import DamageError
from txfs.store import pagetable
from txfs.store.btree import Item, Tree, let_go
from txfs.store.difference import RANGE_OVERHEAD, difference, patch, resemble
from txfs.store.layout import (
    CHECKSUM_BYTES,
    EXTENT,
    LOST,
    MAX_PAGES,
    PAGE,
    Extent,
    Pointer,
    array_header,
    encode,
    file_key,
    is_page_key,
    key_file,
    key_page,
    page_key,
    value_pages,
)
from txfs.store.records import (
    MAX_FILES,
    Delete,
    Map,
    Prepare,
    Punch,
    Purge,
    Put,
    Ranges,
    Record,
    Resolve,
    WholePage,
)
from txfs.store.runs import Run

_ITEMS_PER_STEP = 128
_RECORDS_PER_PIECE = 64
_BYTES_PER_SMALL_STEP: Final = 4096
LONG_VALUE: Final = 512


def small_steps_in(length: int) -> int:
    """Handling so many bytes takes as long as these steps, which are otherwise one for an item."""
    return 1 + length // _BYTES_PER_SMALL_STEP


def small_steps_for(length: int) -> Iterator[None]:
    return itertools.repeat(None, small_steps_in(length))


def _emptying(records: list[Record]) -> Iterator[None]:
    while records:
        del records[-_RECORDS_PER_PIECE:]
        yield None


@mypyc_attr(allow_interpreted_subclasses=True)
class Draft:
    """The methods that change pages return how many pages the file gained."""

    ahead: Pointer | None = None
    """Private pages with its first records, if those were written and synced before its commit."""

    def __init__(self, tree: Tree, whole_pages: bool = False) -> None:
        self.tree = tree
        self.whole_pages = whole_pages
        self.records: list[Record] = []
        self._encoded: list[bytes] = []
        self._encode_at = _RECORDS_PER_PIECE
        self.mapped: list[Extent] = []
        self.placed: list[Run] = []
        """Private pages with nodes and data of this draft that were written ahead of its commit."""
        self.dropped: list[Extent] = []
        self.prepared: list[Prepare] = []
        self.resolved: list[bytes] = []

    def _note(self, record: Record) -> None:
        self.records.append(record)
        if len(self.records) >= self._encode_at:
            self._encode()

    def _encode(self) -> None:
        """A long draft is encoded as it grows, so that its commit is short."""
        new = self.records[self._encode_at - _RECORDS_PER_PIECE :]
        self._encoded.append(b"".join(map(encode, new)))
        self._encode_at += len(new)

    def encoded(self) -> list[bytes]:
        """The list of its records as the safe has it, in pieces. Empty if it is not logged."""
        if not self._encoded:
            return [encode(self.records)]
        self._encode()
        return [array_header(len(self.records)), *self._encoded]

    @property
    def is_long(self) -> bool:
        return bool(self._encoded)

    def take_apart(self) -> Iterator[None]:
        """Once it is committed or given up: small steps that free the memory of a long draft."""
        records, self.records = self.records, []
        return itertools.chain(_emptying(records), let_go([self.tree.root]))

    def put(self, key: bytes, value: bytes) -> None:
        self.tree.put(key, value)
        self._note(Put(key, value))

    def put_long(self, key: bytes, value: bytes) -> Iterator[None]:
        """`put` in small steps, for values from `LONG_VALUE` bytes on."""
        self.put(key, value)
        yield from small_steps_for(len(value))

    def delete(self, key: bytes) -> None:
        self.tree.delete(key)
        self._note(Delete(key))

    def write_page(self, file: int, page: int, copy: bytes) -> int:
        return self.write_inline(file, page, pagetable.inline(copy))

    def write_inline(self, file: int, page: int, value: bytes) -> int:
        """Installs a copy, and logs its difference from the original if that is shorter."""
        return self._write_over(file, page, pagetable.entry(self.tree, file, page), value)

    def _write_over(self, file: int, page: int, old: bytes | None, value: bytes) -> int:
        data = value[1:]
        record: Record = WholePage(file, page, data)
        if self.whole_pages:
            record = WholePage(file, page, data.ljust(PAGE, b"\0"))
        elif old and len(data) > 4 * RANGE_OVERHEAD:
            original = self._original(old)
            if original and resemble(original, data):
                ranges = difference(original, data)
                if not ranges:
                    return 0
                if sum([RANGE_OVERHEAD + len(part) for _, part in ranges]) < len(data):
                    record = Ranges(file, page, ranges)
        self._note(record)
        return self._install(file, page, old, value)

    def fill_hole(self, file: int, page: int, value: bytes) -> int:
        """Installs a copy or an extent where the file is known to have no pages."""
        if value[0] != EXTENT:
            return self._write_over(file, page, None, value)
        extent = Extent.unpack(value)
        return self._add_extent(file, page, extent.start, extent.checksums)

    def write(self, file: int, offset: int, data: bytes) -> int:
        gained = 0
        while data:
            page, skip = divmod(offset, PAGE)
            part, data = data[: PAGE - skip], data[PAGE - skip :]
            original = b"" if len(part) == PAGE else self.page(file, page)
            gained += self.write_page(file, page, patch(original, [(skip, part)]))
            offset += len(part)
        return gained

    def page(self, file: int, page: int) -> bytes:
        value = pagetable.entry(self.tree, file, page)
        return pagetable.contents(self.tree, value) if value else b""

    def punch(self, file: int, first: int, last: int = MAX_PAGES) -> int:
        removed = self._punch(file, first, last) if first < last else 0
        if removed:
            self._note(Punch(file, first, last))
        return -removed

    def punch_in_steps(self, file: int, first: int, last: int = MAX_PAGES) -> Iterator[int]:
        """Like `punch`, for a file of any number of extents. Yields what each step gained."""
        while first < last:
            items = self.tree.scan(page_key(file, first), page_key(file, last))
            beyond = next(itertools.islice(items, _ITEMS_PER_STEP, None), None)
            end = key_page(beyond[0]) if beyond else last
            yield self.punch(file, first, end)
            first = end

    def purge_some(self, file: int, most: int) -> int:
        """Removes up to `most` items of a file, and returns how many. With fewer, it is gone.

        So a file of any size can go in several short commits. Its first item, the inode, goes with
        the last of them. A long value counts as several items. `most` is at least 2.
        """
        low, high = file_key(file), file_key(file + 1)
        first, count = [], 0
        for item in self.tree.scan(low, high):
            first.append(item)
            count += 1 + len(item[1]) // _BYTES_PER_SMALL_STEP
            if count > most and len(first) > 1:
                break
        if count < most or len(first) < 2:
            self._purge(file, first)
            return min(count, most - 1)
        pages = [key_page(key) for key, _ in first[1:] if is_page_key(key)]
        for key, _ in first[1:]:
            if not is_page_key(key):
                self.delete(key)
        if pages:
            self.punch(file, pages[0], pages[-1] + value_pages(first[-1][1]))
        return most

    def map(self, file: int, page: int, start: int, checksums: bytes) -> int:
        removed = self._punch(file, page, page + len(checksums) // CHECKSUM_BYTES)
        return self._add_extent(file, page, start, checksums) - removed

    def _add_extent(self, file: int, page: int, start: int, checksums: bytes) -> int:
        extent = Extent(start, self.tree.number, checksums)
        self.tree.put(page_key(file, page), extent.pack())
        self.mapped.append(extent)
        self._note(Map(file, page, start, checksums))
        return len(checksums) // CHECKSUM_BYTES

    def purge(self, file: int) -> None:
        self._purge(file, list(self.tree.scan(file_key(file), file_key(file + 1))))

    def _purge(self, file: int, items: list[Item]) -> None:
        for key, value in items:
            if is_page_key(key) and value[0] == EXTENT:
                self.dropped.append(Extent.unpack(value))
            self.tree.delete(key)
        self._note(Purge(file))

    def prepare(self, record: Prepare) -> None:
        self.prepared.append(record)
        self._note(record)

    def resolve(self, name: bytes) -> None:
        self.resolved.append(name)
        self._note(Resolve(name))

    def replay(self, record: Record) -> None:
        match record:
            case Put(key) | Delete(key) if is_page_key(key) or key_file(key) >= MAX_FILES:
                raise DamageError("a record of the safe has a malformed key")
            case Put(key, value):
                self.put(key, value)
            case Delete(key):
                self.delete(key)
            case WholePage(file, page, data):
                old = pagetable.entry(self.tree, file, page)
                self._install(file, page, old, pagetable.inline(data))
            case Ranges(file, page, ranges):
                old = pagetable.entry(self.tree, file, page)
                original = self._original(old) if old else b""
                # Without its original the page must give EIO, and must not stop the recovery.
                value = bytes([LOST])
                if original is not None:
                    value = pagetable.inline(patch(original, ranges)[:PAGE])
                self._install(file, page, old, value)
            case Punch(file, first, last):
                self.punch(file, first, last)
            case Map(file, page, start, checksums):
                if len(checksums) % CHECKSUM_BYTES:
                    raise DamageError("a record of the safe has a malformed extent")
                self.map(file, page, start, checksums)
            case Purge(file):
                self.purge(file)
            case Prepare():
                self.prepare(record)
            case Resolve(name):
                self.resolve(name)

    def _original(self, value: bytes) -> bytes | None:
        try:
            return pagetable.contents(self.tree, value)
        except DamageError:
            return None

    def _install(self, file: int, page: int, old: bytes | None, value: bytes) -> int:
        if old and old[0] == EXTENT:
            self._punch(file, page, page + 1)
        self.tree.put(page_key(file, page), value)
        return 0 if old else 1

    def _punch(self, file: int, first: int, last: int) -> int:
        removed, dropped = pagetable.punch(self.tree, file, first, last)
        self.dropped += dropped
        return removed
