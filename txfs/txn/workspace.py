"""A transaction's private copies.

They are kept in a B+-tree with the store's own keys, so a savepoint is a fork and a listing is a
merge. An item with an empty value is deleted. A page is held in one of three ways:

- inline, if the transaction has locked all of it that exists;
- as an extent of private pages, once it is large or the copies outgrow their budget;
- as a patch of the atoms that it wrote, when others may write the rest of the page.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import msgspec

from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.difference import Range, patch
from txfs.store.draft import Draft
from txfs.store.layout import (
    EXTENT,
    EXTENT_PAGES,
    PAGE,
    Extent,
    Loose,
    encode,
    file_key,
    key_file,
    key_page,
    page_key,
    pages_for,
    value_pages,
)
from txfs.store.runs import Run, RunSet
from txfs.store.store import Store
from txfs.txn.erasures import END, Erasures

PATCH = 3
BULK_PAGES = 16
_RANGES = msgspec.msgpack.Decoder(list[Range])
_PATCH_OVERHEAD = 200
_PUNCH_STEP = 16


class Changes:
    """The state of a workspace at one moment."""

    __slots__ = ("cuts", "tree")

    def __init__(self, tree: Tree, cuts: Erasures | dict[int, int] | None = None) -> None:
        self.tree = tree
        self.cuts = cuts if isinstance(cuts, Erasures) else Erasures(tree.nodes)

    def read(self, file: int, offset: int, length: int, base: Callable[[int, int], bytes]) -> bytes:
        """Lays the copies over `base`, which is asked only for bytes that show through."""
        end = offset + length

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
                data = patch(bytes(low - start) + committed(low, high), _ranges(value))
            else:
                data = pagetable.contents(self.tree, value)
            parts += committed(at, low), data[low - start : high - start].ljust(high - low, b"\0")
            at = high
        return b"".join([*parts, committed(at, end)]) if parts else committed(at, end)


class Workspace:
    __slots__ = ("_loose", "_runs", "_store", "changes", "marks", "patched", "steps")

    def __init__(self, store: Store, changes: Changes | None = None) -> None:
        self._store = store
        self.changes = changes or Changes(Tree(store.nodes))
        self._runs: RunSet | None = None
        self._loose: set[bytes] = set()
        self.patched = 0
        """Roughly the memory that patches take. They cannot be spilled."""
        self.marks = 0
        """How many earlier states are in use. They may need the private pages that are replaced."""
        self.steps = 0

    @property
    def loose_bytes(self) -> int:
        return len(self._loose) * PAGE

    def put(self, key: bytes, value: bytes) -> None:
        self.steps += 1
        self.changes.tree.put(key, value)

    def forget(self, key: bytes) -> None:
        self.steps += 1
        self.changes.tree.delete(key)

    def write(self, file: int, offset: int, data: bytes, length: int) -> None:
        """`length` is the file's length before the write, as this transaction sees it."""
        end = offset + len(data)
        first, last = pages_for(offset), end // PAGE
        if last - first >= BULK_PAGES:
            view = memoryview(data)[first * PAGE - offset : last * PAGE - offset]
            self._map(file, first, self._write_private(view))
            pages = [*range(offset // PAGE, first), *range(last, pages_for(end))]
        else:
            pages = [*range(offset // PAGE, pages_for(end))]
        self.steps += 1
        for page in pages:
            start = page * PAGE
            skip, part = (
                max(0, offset - start),
                data[max(0, start - offset) : start + PAGE - offset],
            )
            # A write that extends the file holds its length, and with it all beyond the old end.
            alone = end > length and (start >= length or (not skip and start + len(part) >= length))
            self._write_page(file, page, (skip, part), alone or self.changes.cuts.get(file) == 0)

    def _write_page(self, file: int, page: int, change: Range, alone: bool) -> None:
        old = pagetable.entry(self.changes.tree, file, page)
        if len(change[1]) == PAGE:
            value = pagetable.inline(change[1])
        elif old and old[0] != PATCH:
            value = pagetable.inline(patch(pagetable.contents(self.changes.tree, old), [change]))
        else:
            ranges = _merged(_ranges(old), change) if old else [change]
            whole = alone or len(ranges[0][1]) == PAGE
            value = pagetable.inline(patch(b"", ranges)) if whole else _patch_value(ranges)
        self._set_page(file, page, old, value)

    def _set_page(self, file: int, page: int, old: bytes | None, value: bytes) -> None:
        key = page_key(file, page)
        if old and old[0] == EXTENT:
            self._punch(file, page, page + 1)
        for sign, held in ((-1, old), (1, value)):
            if held and held[0] == PATCH:
                self.patched += sign * (len(held) + _PATCH_OVERHEAD)
        if type(value) is Loose:
            self._loose.add(key)
        self.changes.tree.put(key, value)

    def drop(self, file: int) -> None:
        """Forgets all changes to a file."""
        self.cut(file, 0)
        for key, _ in list(self.changes.tree.scan(file_key(file), file_key(file + 1))):
            self.forget(key)
        del self.changes.cuts[file]

    def cut(self, file: int, length: int) -> None:
        """Drops all bytes from `length` on, committed or not."""
        self.punch(file, length, END)

    def punch(self, file: int, low: int, high: int) -> None:
        """Makes a range read as zeros. The whole pages within it become a hole."""
        self.steps += 1
        self.changes.cuts.add(file, low, high)
        if pages_for(low) < high // PAGE:
            self._punch(file, pages_for(low), high // PAGE)
        for page in _edges(low, high):
            if old := pagetable.entry(self.changes.tree, file, page):
                first, last = max(0, low - page * PAGE), min(PAGE, high - page * PAGE)
                if old[0] == PATCH:
                    value = _patch_value(_without(_ranges(old), first, last))
                else:
                    data = pagetable.contents(self.changes.tree, old)
                    value = pagetable.inline(data[:first] + bytes(last - first) + data[last:])
                self._set_page(file, page, old, value)

    def _punch(self, file: int, first: int, last: int) -> None:
        _, dropped = pagetable.punch(self.changes.tree, file, first, last)
        if self._runs and not self.marks:
            for extent in dropped:
                self._runs.discard(extent.start, extent.pages)
                self._store.space.give_back([(extent.start, extent.pages)])

    def _write_private(self, data: bytes | memoryview) -> list[Extent]:
        extents = self._store.write_bulk(data)
        self._runs = self._runs or RunSet()
        for extent in extents:
            self._runs.add(extent.start, extent.pages)
        return extents

    def _map(self, file: int, page: int, extents: list[Extent]) -> None:
        for extent in extents:
            self._punch(file, page, page + extent.pages)
            self.changes.tree.put(page_key(file, page), extent.pack())
            page += extent.pages

    def spill(self) -> None:
        """Moves the whole-page copies to fresh pages, which a commit only has to name."""
        tree = self.changes.tree
        copies = [
            (key, copy) for key in sorted(self._loose) if type(copy := tree.get(key)) is Loose
        ]
        for start in range(0, len(copies), EXTENT_PAGES):
            some = copies[start : start + EXTENT_PAGES]
            keys = (key for key, _ in some)
            for extent in self._write_private(b"".join(c[1:].ljust(PAGE, b"\0") for _, c in some)):
                self._name_spilled(list(itertools.islice(keys, extent.pages)), extent)
        self._loose.clear()

    def _name_spilled(self, keys: list[bytes], extent: Extent) -> None:
        """One write holds the pages of many files. Each run of a file gets its part of it."""
        tree, first = self.changes.tree, 0
        for index, key in enumerate(keys, 1):
            if keys[index : index + 1] == [page_key(key_file(key), key_page(key) + 1)]:
                tree.delete(keys[index])
            else:
                tree.put(keys[first], extent.part(first, index).pack())
                first = index

    def mark(self) -> Changes:
        """The present state, which stays as it is. Count down `marks` when done with it."""
        self.marks += 1
        marked = self.changes
        self.return_to(marked)
        return marked

    @contextmanager
    def frozen(self) -> Iterator[Changes]:
        try:
            yield self.mark()
        finally:
            self.marks -= 1

    def return_to(self, marked: Changes) -> None:
        self.changes = Changes(marked.tree.fork(), marked.cuts.fork())

    def install_pages(self, draft: Draft, file: int, new: bool) -> Iterator[int]:
        """Installs one file's copies. Yields the pages that each step adds to the file."""
        changes = self.changes

        def original(offset: int, length: int) -> bytes:
            return pagetable.read(draft.tree, file, offset, length)

        for low, high in () if new else changes.cuts.within(file):
            for page in _edges(low, high):
                if not pagetable.entry(changes.tree, file, page) and draft.page(file, page):
                    copy = changes.read(file, page * PAGE, PAGE, original)
                    yield draft.write_page(file, page, copy)
            # The pages that have copies stay, so that only their differences are logged.
            hole, last = pages_for(low), high // PAGE
            for page, value in pagetable.entries(changes.tree, file, hole, last):
                yield from _punch_in_steps(draft, file, hole, page)
                hole = page + value_pages(value)
            yield from _punch_in_steps(draft, file, hole, last)
        for page, value in pagetable.entries(changes.tree, file):
            if value[0] == EXTENT:
                extent = Extent.unpack(value)
                yield draft.map(file, page, extent.start, extent.checksums)
            elif value[0] == PATCH:
                yield draft.write_page(file, page, changes.read(file, page * PAGE, PAGE, original))
            else:
                yield draft.write_page(file, page, value[1:])

    def private_runs(self) -> list[Run]:
        return list(self._runs or ())

    def hand_over(self, runs: list[Run]) -> None:
        """These private pages now belong to the store."""
        if self._runs:
            for run in runs:
                self._runs.discard(*run)

    def discard(self) -> None:
        self._store.space.give_back(self.private_runs())
        self._runs = None
        self._loose.clear()
        self.changes = Changes(Tree(self._store.nodes))


def _edges(low: int, high: int) -> set[int]:
    """The pages of which a range covers only a part."""
    return {offset // PAGE for offset in (low, high) if offset % PAGE}


def _punch_in_steps(draft: Draft, file: int, first: int, last: int) -> Iterator[int]:
    while first < last:
        later = itertools.islice(
            pagetable.entries(draft.tree, file, first, last), _PUNCH_STEP, None
        )
        until, _ = next(later, (last, b""))
        yield draft.punch(file, first, until)
        first = until


def _without(ranges: list[Range], low: int, high: int) -> list[Range]:
    before = [(at, data[: low - at]) for at, data in ranges if at < low]
    after = [(max(at, high), data[max(0, high - at) :]) for at, data in ranges]
    return before + [(at, data) for at, data in after if data]


def _ranges(value: bytes) -> list[Range]:
    return _RANGES.decode(value[1:])


def _patch_value(ranges: list[Range]) -> bytes:
    return bytes([PATCH]) + encode(ranges)


def _merged(ranges: list[Range], change: Range) -> list[Range]:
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
