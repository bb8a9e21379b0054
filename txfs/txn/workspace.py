"""A transaction's private copies: making them, moving them to the disk, and going back.

They are items of a tree, but the latest of two kinds are *held* beside it: a file's first item,
which nearly every operation reads and replaces, and the tails of new files. Whoever asks for the
tree has them entered first. That changes nothing that can be seen, and cannot fail.
"""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Final, NamedTuple

from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS, Tree, let_go
from txfs.store.difference import patch
from txfs.store.layout import (
    DATA_PREFIX,
    EXTENT,
    EXTENT_PAGES,
    INLINE,
    PAGE,
    Extent,
    Loose,
    encode,
    file_key,
    is_page_key,
    key_file,
    key_page,
    page_key,
    pages_for,
)
from txfs.store.runs import Run
from txfs.store.steps import Steps
from txfs.store.store import Store
from txfs.txn.changes import (
    PATCH,
    Changes,
    Spilled,
    edges,
    patch_ranges,
    patch_value,
    with_range,
    without_range,
)
from txfs.txn.chores import SmallSteps
from txfs.txn.copies.erasures import END, Erasures
from txfs.txn.copies.private import PrivatePages
from txfs.txn.copies.spilling import spill_pages, spill_tails
from txfs.txn.copies.tails import Tail

BULK_PAGES: Final = 16
_FRAGMENT_OVERHEAD = 200
_LONG_VALUE: Final = 1024
_MOST_HEADS: Final = 128
_MEMORY_PER_HEAD: Final = 400
_ITEMS_PER_STEP = 128


class Mark(NamedTuple):
    """An earlier state of a workspace, which stays readable until `unmark`."""

    changes: Changes
    generation: int
    fragment_bytes: int
    marked_fragments: int
    loose: dict[bytes, int]


class Workspace:
    __slots__ = (
        "_changes",
        "_heads",
        "_loose",
        "_marked_fragments",
        "_marks",
        "_private",
        "_store",
        "_tails",
        "fragment_bytes",
        "loose_bytes",
        "marked_loose_bytes",
        "spilled_value_bytes",
        "steps",
    )

    def __init__(self, store: Store, new_files: set[int], changes: Changes | None = None) -> None:
        """Whoever makes a file adds it to `new_files`."""
        self._store = store
        self._changes = changes or Changes(Tree(store.nodes), Erasures(store.nodes, new_files))
        self._heads: dict[int, object] = {}
        self._tails: dict[int, Tail] = {}
        self._private: PrivatePages | None = None
        self._marks: dict[int, Mark] = {}
        self.spilled_value_bytes = 0
        self._loose: dict[bytes, int] = {}
        """The keys that `spill` should look at, with the memory that each may take."""
        self.loose_bytes = 0
        """The memory of those and of the tails."""
        self.marked_loose_bytes = 0
        """The same for the marks, which `spill` cannot help."""
        self.fragment_bytes = 0
        """Roughly the memory that patches and pending items take. They cannot be spilled."""
        self._marked_fragments = 0
        """The part of it that only marks still hold."""
        self.steps = 0
        """Rises with every change, so that a failed operation can be told from a half-done one."""

    @contextmanager
    def rearranging(self) -> Iterator[None]:
        """Around changes that alter nothing that can be seen. Once complete, they are no step."""
        steps = self.steps
        yield
        self.steps = steps

    # The tree, and what is held beside it

    @property
    def changes(self) -> Changes:
        """All of them. Ask again after any further change."""
        self._enter_heads()
        for file in list(self._tails) if self._tails else ():
            self._enter_tail(file)
        return self._changes

    def changes_to(self, file: int) -> Changes:
        """The same, but only good for this file."""
        self._enter_head(file)
        self._enter_tail(file)
        return self._changes

    @property
    def is_empty(self) -> bool:
        return not (self._heads or self._tails or self._changes.tree.root.keys)

    def is_new(self, file: int) -> bool:
        return self._changes.cuts.is_new(file)

    def head(self, file: int) -> object:
        """A file's first item, as it was given to `put_head` or else encoded. None if missing."""
        held = self._heads.get(file)
        if held is None and self._changes.tree.root.keys:
            return self._changes.get(_head_key(file))
        return held

    def put_head(self, file: int, record: object) -> None:
        """`record` must not change afterwards."""
        self.steps += 1
        if len(self._heads) >= _MOST_HEADS:
            self._enter_heads()
        self._heads[file] = record

    def _enter_heads(self) -> None:
        for file in sorted(self._heads) if self._heads else ():
            self._enter_head(file)

    def _enter_head(self, file: int) -> None:
        if file in self._heads:
            self._changes.tree.spare_scans()
            self._put(_head_key(file), encode(self._heads.pop(file)))

    def _enter_tail(self, file: int) -> None:
        if file in self._tails:
            self._changes.tree.spare_scans()
            tail = self._take_tail(file)
            data = b"".join(tail.pieces)
            for at in range(0, len(data), PAGE):
                value = pagetable.inline(data[at : at + PAGE])
                self._set_page(file, tail.page + at // PAGE, None, value)

    def _take_tail(self, file: int) -> Tail:
        tail = self._tails.pop(file)
        self.loose_bytes -= tail.memory
        return tail

    # Items

    def get(self, key: bytes) -> bytes | None:
        """Not for pages."""
        self._enter_if_head(key)
        return self._changes.get(key)

    def _enter_if_head(self, key: bytes) -> None:
        if len(key) == DATA_PREFIX:
            self._enter_head(key_file(key))

    def put(self, key: bytes, value: bytes) -> None:
        self.steps += 1
        self._enter_if_head(key)
        self._put(key, value)

    def _put(self, key: bytes, value: bytes) -> None:
        if self.spilled_value_bytes:
            self._drop_spilled(key)
        if len(value) > _LONG_VALUE:
            self._note_loose(key, len(value))
        self._changes.tree.put(key, value)

    def forget(self, key: bytes) -> None:
        self.steps += 1
        self._enter_if_head(key)
        if self.spilled_value_bytes:
            self._drop_spilled(key)
        self._changes.tree.delete(key)

    def put_pending(self, key: bytes, value: bytes) -> None:
        """Adds an item that stands for work at the commit. It counts as a fragment."""
        self.steps += 1
        self.fragment_bytes += len(value) + _FRAGMENT_OVERHEAD
        self._changes.tree.put(key, value)

    def forget_pending(self, low: bytes, high: bytes) -> None:
        for key, value in list(self._changes.tree.scan(low, high)):
            self._drop_fragment(key, value)
            self.forget(key)

    def _drop_spilled(self, key: bytes) -> None:
        if type(old := self._changes.tree.get(key)) is Spilled:
            self._pages().drop(old.extents())

    def _drop_fragment(self, key: bytes, value: bytes) -> None:
        newest = next(reversed(self._marks.values()), None)
        if newest and newest.changes.tree.get(key) is value:
            self._marked_fragments += len(value) + _FRAGMENT_OVERHEAD
        else:
            self.fragment_bytes -= len(value) + _FRAGMENT_OVERHEAD

    # Bytes of files

    def write(self, file: int, offset: int, data: bytes, length: int) -> None:
        """`length` is the file's length before the write, as this transaction sees it."""
        if self._extends_tail(file, offset, data):
            return
        self._enter_tail(file)
        end = offset + len(data)
        first, last = pages_for(offset), end // PAGE
        if last - first >= BULK_PAGES:
            view = memoryview(data)[first * PAGE - offset : last * PAGE - offset]
            self._map(file, first, self._pages().write(view))
            pages = [*range(offset // PAGE, first), *range(last, pages_for(end))]
        else:
            pages = [*range(offset // PAGE, pages_for(end))]
        self.steps += 1
        is_bare = self._changes.cuts.get(file) == 0
        for page in pages:
            start = page * PAGE
            skip = offset - start if offset > start else 0
            part = data[start + skip - offset : start + PAGE - offset]
            # A write that extends the file holds its length, and with it all beyond the old end.
            alone = end > length and (start >= length or (not skip and start + len(part) >= length))
            self._write_page(file, page, skip, part, alone or is_bare)

    def _extends_tail(self, file: int, offset: int, data: bytes) -> bool:
        """Makes the write if it continues the file's tail, or can begin one."""
        if not 0 < len(data) < BULK_PAGES * PAGE:
            return False
        tail = self._tails.get(file)
        if tail is None and self.is_new(file) and offset + len(data) > pagetable.INLINE_BYTES:
            tail = self._begin_tail(file, offset)
        if tail is None or tail.end != offset:
            return False
        self.steps += 1
        self.loose_bytes += tail.extend(data)
        return True

    def _begin_tail(self, file: int, offset: int) -> Tail | None:
        """One that ends at `offset`, unless the file has bytes from there on."""
        tree, page, skip = self._changes.tree, offset // PAGE, offset % PAGE
        if pagetable.any_from(tree, file, pages_for(offset)):
            return None
        tail = Tail(page)
        if skip:
            before = pagetable.read(tree, file, page * PAGE, PAGE)
            if before.count(0, skip) < PAGE - skip:
                return None
            self._punch(file, page, page + 1)
            self.loose_bytes += tail.extend(before[:skip])
        self._tails[file] = tail
        return tail

    def _write_page(self, file: int, page: int, skip: int, part: bytes, alone: bool) -> None:
        old, change = pagetable.entry(self._changes.tree, file, page), (skip, part)
        if len(part) == PAGE or (alone and not (old or skip)):
            value = pagetable.inline(part)
        elif old and old[0] != PATCH:
            value = pagetable.inline(patch(pagetable.contents(self._changes.tree, old), [change]))
        else:
            ranges = with_range(patch_ranges(old), change) if old else [change]
            whole = alone or len(ranges[0][1]) == PAGE
            value = pagetable.inline(patch(b"", ranges)) if whole else patch_value(ranges)
        self._set_page(file, page, old, value)

    def _set_page(self, file: int, page: int, old: bytes | None, value: bytes) -> None:
        key = page_key(file, page)
        if old and old[0] == EXTENT:
            self._punch(file, page, page + 1)
        elif old and old[0] == PATCH:
            self._drop_fragment(key, old)
        if value[0] == PATCH:
            self.fragment_bytes += len(value) + _FRAGMENT_OVERHEAD
        elif page or type(value) is Loose:
            self._note_loose(key, PAGE)
        self._changes.tree.put(key, value)

    def drop(self, file: int) -> None:
        """Forgets all changes to a file."""
        self.cut(file, 0)
        self._heads.pop(file, None)
        for key, _ in list(self._changes.tree.scan(file_key(file), file_key(file + 1))):
            self.forget(key)
        del self._changes.cuts[file]

    def cut(self, file: int, length: int) -> None:
        """Drops all bytes from `length` on, committed or not."""
        self.punch(file, length, END)

    def punch(self, file: int, low: int, high: int) -> None:
        """Makes a range read as zeros. The whole pages within it become a hole."""
        self.steps += 1
        if not low and high == END and file in self._tails:
            self._take_tail(file)
        self._enter_tail(file)
        self._changes.cuts.add(file, low, high)
        if pages_for(low) < high // PAGE:
            self._punch(file, pages_for(low), high // PAGE)
        for page in edges(low, high):
            if old := pagetable.entry(self._changes.tree, file, page):
                first, last = max(0, low - page * PAGE), min(PAGE, high - page * PAGE)
                if old[0] == PATCH:
                    value = patch_value(without_range(patch_ranges(old), first, last))
                else:
                    data = pagetable.contents(self._changes.tree, old)
                    value = pagetable.inline(data[:first] + bytes(last - first) + data[last:])
                self._set_page(file, page, old, value)

    def _punch(self, file: int, first: int, last: int) -> None:
        if last - first > EXTENT_PAGES:
            self._drop_inner_items(file, first, last)
        if self.fragment_bytes:
            for page, value in pagetable.entries(self._changes.tree, file, first, last):
                if value[0] == PATCH:
                    self._drop_fragment(page_key(file, page), value)
        if extents := pagetable.punch(self._changes.tree, file, first, last)[1]:
            self._pages().drop(extents)

    def _drop_inner_items(self, file: int, first: int, last: int) -> None:
        """The bulk of a long punch: all items that start in the range, except for the last one.

        A fragmented file has an item for each page, so as little as possible is done for each.
        """
        tree, low = self._changes.tree, page_key(file, first)
        if final := tree.floor(page_key(file, last - 1), low):
            removed = tree.delete_range(low, final[0])
            for key, value in removed if self.fragment_bytes else ():
                if value[0] == PATCH:
                    self._drop_fragment(key, value)
            if extents := [value for _, value in removed if value[0] == EXTENT]:
                self._pages().drop_packed(extents)

    def _map(self, file: int, page: int, extents: list[Extent]) -> None:
        for extent in extents:
            self._punch(file, page, page + extent.pages)
            self._changes.tree.put(page_key(file, page), extent.pack())
            page += extent.pages

    # Spilling

    def _pages(self) -> PrivatePages:
        self._private = self._private or PrivatePages(self._store)
        return self._private

    def _note_loose(self, key: bytes, size: int) -> None:
        self.loose_bytes += size - self._loose.get(key, 0)
        self._loose[key] = size

    def spill(self) -> None:
        """Moves whole pages and long values to private pages. A commit only names those pages."""
        self._spill_tails()
        tree, copies = self._changes.tree, []
        for key in sorted(self._loose):
            value = tree.get(key) or b""
            if is_page_key(key):
                copies += [(key, value)] if value and value[0] == INLINE else []
            elif len(value) > _LONG_VALUE and type(value) is not Spilled:
                self._spill_value(key, value)
        spill_pages(tree, copies, self._write_private)
        self._loose, self.loose_bytes = {}, 0

    def _spill_tails(self) -> None:
        files, length = list[int](), 0
        for file in sorted(self._tails):
            files.append(file)
            length += self._tails[file].length
            if length >= EXTENT_PAGES * PAGE:
                self._write_tails(files)
                files, length = [], 0
        self._write_tails(files)

    def _write_tails(self, files: list[int]) -> None:
        tails = {file: self._tails[file] for file in files}
        spill_tails(self._changes.tree, tails, self._write_private)
        for file in files:
            self._take_tail(file)

    def _write_private(self, pages: bytes) -> list[Extent]:
        return self._pages().write(pages)

    def _spill_value(self, key: bytes, value: bytes) -> None:
        extents = self._pages().write(value.ljust(pages_for(len(value)) * PAGE, b"\0"))
        self._changes.put_spilled(key, Spilled.of(len(value), extents))
        self.spilled_value_bytes += len(value)

    # Earlier states

    def mark(self) -> Mark:
        changes, fragments = self.changes, (self.fragment_bytes, self._marked_fragments)
        mark = Mark(changes, self._pages().mark(), *fragments, self._loose.copy())
        self._marks[mark.generation] = mark
        self.marked_loose_bytes += self.loose_bytes
        self._changes = mark.changes.fork()
        return mark

    def unmark(self, mark: Mark) -> None:
        if self._marks.pop(mark.generation, None):
            self._pages().unmark(mark.generation)
            self.marked_loose_bytes -= sum(mark.loose.values())
            if not self._marks:
                self.fragment_bytes -= self._marked_fragments
                self._marked_fragments = 0

    @contextmanager
    def frozen(self) -> Iterator[Changes]:
        """The present state, which stays as it is within the block."""
        mark = self.mark()
        try:
            yield mark.changes
        finally:
            self.unmark(mark)

    def return_to(self, mark: Mark) -> None:
        """After this, the later marks can still be read, but not returned to."""
        self._pages().return_to(mark.generation)
        self._changes, self._heads, self._tails = mark.changes.fork(), {}, {}
        self._loose, self.loose_bytes = mark.loose.copy(), sum(mark.loose.values())
        self.fragment_bytes, self._marked_fragments = mark.fragment_bytes, mark.marked_fragments

    def held_bytes(self) -> int:
        return _MEMORY_PER_HEAD * len(self._heads) + sum(one.memory for one in self._tails.values())

    def trees(self) -> Iterator[Tree]:
        """With `held_bytes`, all that it has in memory."""
        for changes in (self._changes, *[mark.changes for mark in self._marks.values()]):
            yield changes.tree
            yield from changes.cuts.trees()

    def copy_from(self, other: "Workspace") -> Steps[None]:
        """Fills an empty workspace, with pages of its own. The other must not change meanwhile."""
        self._changes = Changes(self._changes.tree, other.changes.cuts)
        for count, (key, value) in enumerate(other.changes.tree.scan(*ALL_KEYS), 1):
            if is_page_key(key) and value[0] == EXTENT:
                data = pagetable.contents(other.changes.tree, value)
                self._map(key_file(key), key_page(key), self._pages().write(data))
                yield
            elif type(value) is Spilled:
                self._spill_value(key, value.load(other.changes.tree))
                yield
            else:
                self._changes.tree.put(key, value)
            if count % _ITEMS_PER_STEP == 0:
                yield

    # Ending

    @property
    def has_private_pages(self) -> bool:
        return self._private is not None

    def private_runs(self) -> list[Run]:
        return self._pages().live()

    def hand_over(self) -> None:
        """The private pages now belong to the store."""
        self._pages().hand_over()

    def discard(self, installed: Iterable[Extent] = ()) -> SmallSteps:
        """Empties it at once. The steps free its private pages, but for those `installed`."""
        old, self._changes = self._changes, Changes(Tree(self._store.nodes))
        self._heads, self._tails, self._loose, self._marks = {}, {}, {}, {}
        self.loose_bytes = self.marked_loose_bytes = 0
        self.fragment_bytes = self._marked_fragments = 0
        private, self._private = self._private, None
        steps = private.free(installed) if private else iter(())
        if not old.tree.root.level:
            return steps
        return itertools.chain(steps, let_go([tree.root for tree in (old.tree, *old.cuts.trees())]))


def _head_key(file: int) -> bytes:
    return (file << 8).to_bytes(DATA_PREFIX, "big")
