"""Maps the pages of files to inline bytes or extents, in a tree. A missing page is a hole."""

import struct
from collections.abc import Iterable, Iterator
from itertools import accumulate, repeat
from operator import eq, floordiv, itemgetter
from typing import Final

from txfs.errors import DamageError
from txfs.store.btree import Item, Tree
from txfs.store.layout import (
    CHECKSUM_BYTES,
    EXTENT,
    EXTENT_HEAD_BYTES,
    INLINE,
    MAX_PAGES,
    PAGE,
    Extent,
    Loose,
    key_page,
    page_key,
    pages_for,
    value_pages,
)

INLINE_BYTES: Final = 1024
_FEW_ITEMS = 3
_VALUE, _KIND = itemgetter(1), itemgetter(0)
_CHECKSUMS = itemgetter(slice(EXTENT_HEAD_BYTES, None))
_START = struct.Struct("<xQ").unpack_from
Entry = tuple[int, bytes]
"""A page number and the value that starts there."""


def inline(data: bytes) -> bytes:
    """The value that holds one page. Zeros at its end are left out."""
    value = b"\0" + (data if data and data[-1] else data.rstrip(b"\0"))
    return Loose(value) if len(value) > 1 + INLINE_BYTES else value


def _items(tree: Tree, file: int, first: int, last: int) -> Iterator[Item]:
    low = page_key(file, first)
    before = tree.floor(low, page_key(file, 0)) if first else None
    if before and key_page(before[0]) + value_pages(before[1]) > first:
        low = before[0]
    return tree.scan(low, page_key(file, last))


def _overlapping(tree: Tree, file: int, first: int, last: int) -> Iterator[Entry]:
    return map(_as_entry, _items(tree, file, first, last))


def _as_entry(item: Item) -> Entry:
    return key_page(item[0]), item[1]


def entries(tree: Tree, file: int, first: int = 0, last: int = MAX_PAGES) -> Iterator[Entry]:
    """The values for pages `first` up to `last`, with extents cut to fit."""
    return _cut_to_fit(_overlapping(tree, file, first, last), first, last)


def _cut_to_fit(found: Iterable[Entry], first: int, last: int) -> Iterator[Entry]:
    for page, value in found:
        if value[0] == EXTENT and (page < first or page + value_pages(value) > last):
            value = Extent.unpack(value).part(max(0, first - page), last - page).pack()
            page = max(page, first)
        yield page, value


def any_before(tree: Tree, file: int, page: int) -> bool:
    """Whether the file has anything but holes before this page."""
    return page > 0 and tree.floor(page_key(file, page - 1), page_key(file, 0)) is not None


def any_from(tree: Tree, file: int, page: int) -> bool:
    """Whether the file has anything but holes from this page on."""
    final = tree.floor(page_key(file, MAX_PAGES), page_key(file, 0))
    return final is not None and key_page(final[0]) + value_pages(final[1]) > page


def entry(tree: Tree, file: int, page: int) -> bytes | None:
    """The value for one page."""
    key = page_key(file, page)
    found = tree.floor(key, page_key(file, 0) if page else key)
    if found is None:
        return None
    start, value = found
    if value[0] != EXTENT or len(value) == EXTENT_HEAD_BYTES + CHECKSUM_BYTES:
        return value if start == key else None
    skip = page - key_page(start)
    return Extent.unpack(value).part(skip, skip + 1).pack() if skip < value_pages(value) else None


def contents(tree: Tree, value: bytes) -> bytes:
    """The bytes that a value stands for, which may lack the zeros at their end."""
    if value[0] == INLINE:
        return value[1:]
    if value[0] == EXTENT:
        return tree.nodes.pages.read_extent(Extent.unpack(value))
    raise DamageError("a page was lost to damage before the last recovery")


def read(tree: Tree, file: int, offset: int, length: int) -> bytes:
    first, skip = divmod(offset, PAGE)
    if skip + length <= PAGE:
        only = entry(tree, file, first)
        return (contents(tree, only)[skip : skip + length] if only else b"").ljust(length, b"\0")
    last = pages_for(offset + length)
    parts: list[bytes | memoryview] = []
    at, end = offset, offset + length
    for page, value in _cut_to_fit(_joined([*_items(tree, file, first, last)]), first, last):
        data, start = contents(tree, value), page * PAGE
        if start > at:
            parts.append(bytes(start - at))
            at = start
        stop = min(start + len(data), end)
        if stop > at:
            is_whole = stop - at == len(data)
            parts.append(data if is_whole else memoryview(data)[at - start : stop - start])
            at = stop
    if at < end:
        parts.append(bytes(end - at))
    return b"".join(parts)


def _joined(items: list[Item]) -> list[Entry]:
    """Makes one extent of several that lie in a row on the disk, so that they are one read."""
    if len(items) > 1 and (whole := _as_one_extent(items)):
        return [(key_page(items[0][0]), whole)]
    if len(items) > _FEW_ITEMS:
        return _joined(items[: len(items) // 2]) + _joined(items[len(items) // 2 :])
    return [(key_page(key), value) for key, value in items]


def _as_one_extent(items: list[Item]) -> bytes:
    """Empty if they are not in a row.

    A compacted file can have an extent for every page, since each keeps its birth. So there is no
    loop in Python here.
    """
    (first, head), (last, tail) = items[0], items[-1]
    if head[0] != EXTENT or tail[0] != EXTENT:
        return b""
    start, span = _START(head)[0], key_page(last) - key_page(first)
    values = list(map(_VALUE, items))
    if _START(tail)[0] != start + span or set(map(_KIND, values)) != {EXTENT}:
        return b""
    checksums = list(map(_CHECKSUMS, values))
    pages = map(floordiv, map(len, checksums), repeat(CHECKSUM_BYTES))
    if not all(map(eq, map(_START, values), zip(accumulate(pages, initial=start)))):
        return b""
    return b"".join([head[:EXTENT_HEAD_BYTES], *checksums])


def punch(tree: Tree, file: int, first: int, last: int) -> tuple[int, list[Extent]]:
    """Makes a hole. Returns how many pages it removed, and the extents among them."""
    final = tree.floor(page_key(file, last - 1), page_key(file, 0))
    if not final or key_page(final[0]) + value_pages(final[1]) <= first:
        return 0, []
    removed, dropped = 0, []
    for page, value in list(_overlapping(tree, file, first, last)):
        if value[0] != EXTENT:
            tree.delete(page_key(file, page))
            removed += 1
            continue
        extent = Extent.unpack(value)
        if page < first:
            tree.put(page_key(file, page), extent.part(0, first - page).pack())
        else:
            tree.delete(page_key(file, page))
        if page + extent.pages > last:
            tree.put(page_key(file, last), extent.part(last - page, extent.pages).pack())
        dropped.append(extent.part(max(0, first - page), last - page))
        removed += dropped[-1].pages
    return removed, dropped
