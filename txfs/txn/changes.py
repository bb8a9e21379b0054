"""A transaction's changes at one moment: how they are held, read and installed.

They are kept in a B+-tree with the store's own keys, so a savepoint is a fork and a listing is a
merge. An item with an empty value is deleted. A page is held in one of three ways:

- inline, if the transaction has locked all of it that exists;
- as an extent of private pages, once it is large or the copies outgrow their budget;
- as a patch of the bytes that it wrote, when others may write the rest of the page.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Final

import msgspec
from mypy_extensions import mypyc_attr

from txfs.store import pagetable
from txfs.store.btree import Item, Tree
from txfs.store.difference import Range, patch
from txfs.store.draft import Draft
from txfs.store.layout import (
    EXTENT,
    EXTENT_PAGES,
    PAGE,
    Extent,
    encode,
    pages_for,
    value_pages,
)
from txfs.txn.copies.erasures import Erasures

PATCH: Final = 3
_RANGES = msgspec.msgpack.Decoder(list[Range])
_SPILLED = msgspec.msgpack.Decoder(tuple[int, list[Extent]])


@mypyc_attr(native_class=False)
class Spilled(bytes):
    """Stands for a long value that is not a page, and that was moved to private pages."""

    __slots__ = ()

    @classmethod
    def of(cls, length: int, extents: list[Extent]) -> "Spilled":
        return cls(encode((length, extents)))

    def extents(self) -> list[Extent]:
        return _SPILLED.decode(self)[1]

    def load(self, tree: Tree) -> bytes:
        length, extents = _SPILLED.decode(self)
        return b"".join(map(tree.nodes.pages.read_extent, extents))[:length]


class Changes:
    __slots__ = ("cuts", "has_spilled", "tree")

    def __init__(self, tree: Tree, cuts: Erasures | None = None, has_spilled: bool = False) -> None:
        self.tree = tree
        self.has_spilled = has_spilled
        self.cuts = cuts or Erasures(tree.nodes, set())

    def fork(self) -> "Changes":
        """A copy to go on with. This one must not be changed afterwards."""
        return Changes(self.tree.fork(), self.cuts.fork(), self.has_spilled)

    def outline(self) -> "Changes":
        """The same, for a look at its keys. Spilled values are not read."""
        return Changes(self.tree, self.cuts)

    def put_spilled(self, key: bytes, value: Spilled) -> None:
        self.has_spilled = True
        self.tree.put(key, value)

    def get(self, key: bytes) -> bytes | None:
        value = self.tree.get(key)
        return value.load(self.tree) if type(value) is Spilled else value

    def items(self, low: bytes, high: bytes) -> Iterator[Item]:
        items = self.tree.scan(low, high)
        return map(self._loaded, items) if self.has_spilled else items

    def _loaded(self, item: Item) -> Item:
        key, value = item
        return (key, value.load(self.tree)) if type(value) is Spilled else item

    def read(self, file: int, offset: int, length: int, base: Callable[[int, int], bytes]) -> bytes:
        """Lays the copies over `base`, which is asked only for bytes that show through."""
        end = offset + length
        if file not in self.cuts and not pagetable.any_before(self.tree, file, pages_for(end)):
            return base(offset, length).ljust(length, b"\0")

        def committed(low: int, high: int) -> bytes:
            at, parts = low, list[bytes]()
            for start, stop in self.cuts.gaps(file, low, high) if low < high else ():
                parts += bytes(start - at), base(start, stop - start).ljust(stop - start, b"\0")
                at = stop
            return b"".join(filter(None, parts)).ljust(high - low, b"\0")

        at = offset
        parts: list[bytes] = []
        for page, value in pagetable.entries(self.tree, file, offset // PAGE, pages_for(end)):
            start = page * PAGE
            low, high = max(start, offset), min(start + value_pages(value) * PAGE, end)
            if value[0] == PATCH:
                data = patch(bytes(low - start) + committed(low, high), patch_ranges(value))
            else:
                data = pagetable.contents(self.tree, value)
            parts += committed(at, low), data[low - start : high - start].ljust(high - low, b"\0")
            at = high
        return b"".join([*parts, committed(at, end)]) if parts else committed(at, end)

    def install_copy(self, draft: Draft, file: int, page: int, value: bytes) -> int:
        """After `install_holes`. Returns how many pages the file has gained."""
        if value[0] == EXTENT:
            extent = Extent.unpack(value)
            return draft.map(file, page, extent.start, extent.checksums)
        if value[0] != PATCH:
            return draft.write_inline(file, page, value)
        if file in self.cuts:
            return draft.write_page(file, page, self._merged(draft, file, page))
        return draft.write_page(file, page, patch(draft.page(file, page), patch_ranges(value)))

    def install_holes(self, draft: Draft, file: int) -> Iterator[int]:
        """Yields the pages that each step adds to the file."""
        for low, high in self.cuts.within(file):
            for page in edges(low, high):
                if not pagetable.entry(self.tree, file, page) and draft.page(file, page):
                    yield draft.write_page(file, page, self._merged(draft, file, page))
            # The pages that have copies stay, so that only their differences are logged.
            hole, last = pages_for(low), high // PAGE
            for page, value in pagetable.entries(self.tree, file, hole, last):
                yield from _punch(draft, file, hole, page)
                yield 0
                hole = page + value_pages(value)
            yield from _punch(draft, file, hole, last)

    def _merged(self, draft: Draft, file: int, page: int) -> bytes:
        return self.read(file, page * PAGE, PAGE, partial(pagetable.read, draft.tree, file))


def _punch(draft: Draft, file: int, first: int, last: int) -> Iterator[int]:
    if first >= last or not pagetable.any_from(draft.tree, file, first):
        return
    for gained in draft.punch_in_steps(file, first, last):
        yield gained
        yield from itertools.repeat(0, steps_to_replace(-gained))


def steps_to_replace(pages: int) -> int:
    """In a fragmented file, each page that a step replaced was an item. It counts as many steps."""
    return min(pages, EXTENT_PAGES) // 2


def edges(low: int, high: int) -> set[int]:
    """The pages of which a range of bytes covers only a part."""
    return {offset // PAGE for offset in (low, high) if offset % PAGE}


def patch_ranges(value: bytes) -> list[Range]:
    return _RANGES.decode(value[1:])


def patch_value(ranges: list[Range]) -> bytes:
    return bytes([PATCH]) + encode(ranges)


def with_range(ranges: list[Range], change: Range) -> list[Range]:
    """Lays a change over sorted, separate ranges."""
    low, data = change
    before, after = [], []
    for at, old in ranges:
        if at + len(old) < low:
            before.append((at, old))
        elif at > low + len(data):
            after.append((at, old))
        else:
            data = old[: max(0, low - at)] + data + old[low + len(data) - at :]
            low = min(low, at)
    return [*before, (low, data), *after]


def without_range(ranges: list[Range], low: int, high: int) -> list[Range]:
    before = [(at, data[: low - at]) for at, data in ranges if at < low]
    after = [(max(at, high), data[max(0, high - at) :]) for at, data in ranges]
    return before + [(at, data) for at, data in after if data]
