"""Drops the pages that plain readers have cached of the files that a commit has changed.

Pages have no time-out and go one file after another, so the commit stays hidden until all are gone:
a `read` first asks for attributes, and a mapping for the missing page, and both are held back.

But the kernel locks a page while it asks for it, and the drop may need that lock. A request that
has been held for a moment therefore gets the old bytes, and its file is dropped once more.
"""

import contextlib
import itertools
from collections.abc import Iterable

import trio

from txfs.errors import TxfsError
from txfs.fs import contents, inodes
from txfs.store.btree import Tree
from txfs.store.difference import patch
from txfs.store.layout import PAGE
from txfs.txn.versions import Fixed, Reader
from txfs.views.family import Family

_PASSES = 8
_LENGTHENED_AT_ONCE = 128
_READ_PATIENCE = 0.005
_LENGTHEN_PATIENCE = 0.5
# Bounded, since the drop can be stuck behind a plain write that waits for another transaction.
_PATIENCE = 5.0


class PageDrop:
    def __init__(
        self, views: Family, files: set[int], before: Tree, after: Tree, latest: Reader
    ) -> None:
        """The caller keeps the pages of both versions."""
        self._views = views
        self._latest = latest
        self.files = files
        self.before = Fixed(before)
        """The version that the kernel's pages came from."""
        self.after = Fixed(after)
        self._growth: dict[int, int] = {}
        self._pending = files
        self._again: set[int] = set()
        self._past: set[int] = set()
        """Files of which the old bytes must not be served any more."""
        self._images = {
            (file, number * PAGE): page
            for file, pages in views.plain.usage.all_bypassed().items()
            if file in files
            for number, page in pages.items()
        }
        """By file and offset, the pages that the kernel does not have as they are in `before`."""
        self._dropped = trio.Event()
        self.done = trio.Event()

    def extend_to(self, after: Tree) -> None:
        """Before it runs: it is for a later commit to the same files too."""
        self.after, self._growth = Fixed(after), {}

    def growth(self, file: int) -> int:
        """By how much the commit has changed the file's length."""
        if file not in self._growth:
            self._growth[file] = 0
            # The commit stands, even if a file that it has touched is damaged.
            with contextlib.suppress(TxfsError):
                self._growth[file] = inodes.peek(self.after, file).size - self.old_size(file)
        return self._growth[file]

    async def run(self) -> None:
        try:
            for passes_left in reversed(range(_PASSES)):
                if not passes_left:
                    self._past |= self._pending
                await self._views.registry.drop_pages(self._views.plain, self._pending)
                self._pending, self._again = self._again, set()
                if not self._pending:
                    break
            self._dropped.set()
            await self._lengthen()
        finally:
            self._dropped.set()
            self.done.set()

    async def _lengthen(self) -> None:
        """After a drop the kernel ignores the length that the held readers are about to get."""
        files = iter(self.files)
        while some := list(itertools.islice(files, _LENGTHENED_AT_ONCE)):
            ends = {}
            for file in some:
                with contextlib.suppress(TxfsError):
                    if self.growth(file) > 0 and (size := inodes.peek(self._latest, file).size):
                        last_byte = contents.read(self._latest, file, size - 1, 1)
                        ends[self._views.plain.base | file] = size, last_byte
            # It can be stuck behind a plain write that waits. By then the kernel has the length.
            with self._views.plain.lengthening(), trio.move_on_after(_LENGTHEN_PATIENCE):
                await self._views.notifier.lengthen(ends)
            if len(some) == _LENGTHENED_AT_ONCE:
                await trio.lowlevel.checkpoint()

    async def wait(self) -> None:
        with trio.move_on_after(_PATIENCE):
            await self.done.wait()

    async def admit(self, file: int) -> bool:
        """Holds a request for pages as long as is safe. Returns whether it gets the old bytes."""
        if file not in self._again:
            with trio.move_on_after(_READ_PATIENCE):
                await self._dropped.wait()
        if file not in self._pending:
            with trio.move_on_after(_PATIENCE):
                await self._dropped.wait()
            if self.growth(file) > 0:
                with trio.move_on_after(_READ_PATIENCE):
                    await self.done.wait()  # The new bytes would be cut at the old length.
        elif file not in self._past:
            self._again.add(file)
            return True
        return False

    def move_on(self, files: Iterable[int]) -> None:
        """These have changed again, so their old bytes would take back more than this commit."""
        self._past.update(files)

    def note(self, file: int, offset: int, pages: bytes) -> None:
        """These pages have been sent to the kernel or written back by it."""
        for at in range(0, len(pages), PAGE):
            self._images[file, offset + at] = pages[at : at + PAGE]

    def note_write(self, file: int, offset: int, data: bytes) -> None:
        """The kernel has put these bytes into its own pages, and sent them as a `write`."""
        skip = offset % PAGE
        clean = self.clean(file, offset - skip, skip + len(data))
        self.note(file, offset - skip, patch(clean, [(skip, data)]))

    def clean(self, file: int, offset: int, length: int) -> bytes:
        """These pages as the kernel has them, without what a mapping has stored since."""
        pages = []
        for at in range(offset, offset + length, PAGE):
            if (page := self._images.get((file, at))) is None:
                page = contents.read(self.before, file, at, PAGE)
            pages.append(page.ljust(PAGE, b"\0"))
        return b"".join(pages)

    def old_size(self, file: int) -> int:
        return inodes.peek(self.before, file).size
