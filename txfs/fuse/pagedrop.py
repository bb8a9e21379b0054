"""Drops the pages that plain readers have cached of the files that a commit has changed.

Pages have no time-out and go one file after another, so the commit stays hidden until all are gone:
a `read` first asks for attributes, and a mapping for the missing page, and both are held back.

But the kernel locks a page while it asks for it, and the drop may need that lock. A request that
has been held for a moment therefore gets the old bytes, and its file is dropped once more.
"""

from collections.abc import Mapping

import trio

from txfs.fs import contents
from txfs.fs import inode as inodes
from txfs.fuse.notify import Notifier
from txfs.store.btree import Tree
from txfs.store.difference import Range, difference
from txfs.store.layout import PAGE
from txfs.txn.versions import Fixed

_PASSES = 8
_READ_PATIENCE = 0.005
# Bounded, since the drop can be stuck behind a plain write that waits for another transaction.
_PATIENCE = 5.0


class PageDrop:
    def __init__(self, notifier: Notifier, files: list[int], before: Tree) -> None:
        self._notifier = notifier
        self.before = Fixed(before)
        """The version that the kernel's pages came from."""
        self._pending = set(files)
        self._again: set[int] = set()
        self._past: set[int] = set()
        """Files of which the old bytes must not be served any more."""
        self._images: dict[tuple[int, int], bytes] = {}
        self._done = trio.Event()

    async def run(self, sizes: Mapping[int, tuple[int, bytes]]) -> None:
        """`sizes` has the new length and the last byte of each file that grew."""
        try:
            for passes_left in reversed(range(_PASSES)):
                if not passes_left:
                    self._past |= self._pending
                await self._notifier.pages(list(self._pending))
                self._pending, self._again = self._again, set()
                if not self._pending:
                    break
            # A drop makes the kernel ignore the attributes that the held readers are about to get.
            grown = {file: end for file, end in sizes.items() if file not in self._past}
            with trio.move_on_after(4 * _READ_PATIENCE):
                await self._notifier.lengthen(grown)
        finally:
            self._done.set()

    async def wait(self) -> None:
        with trio.move_on_after(_PATIENCE):
            await self._done.wait()

    async def admit(self, file: int) -> bool:
        """Holds a request for pages as long as is safe. Returns whether it gets the old bytes."""
        if file not in self._again:
            with trio.move_on_after(_READ_PATIENCE):
                await self._done.wait()
        if file not in self._pending:
            await self.wait()
        elif file not in self._past:
            self._again.add(file)
            return True
        return False

    def move_on(self, file: int) -> None:
        """The file has changed again, so its old bytes would take back more than this commit."""
        self._past.add(file)

    def note(self, file: int, offset: int, pages: bytes) -> None:
        """These pages have been sent to the kernel or written back by it."""
        for at in range(0, len(pages), PAGE):
            self._images[file, offset + at] = pages[at : at + PAGE]

    def stores_in(self, file: int, offset: int, pages: bytes) -> list[Range]:
        """What a mapping has stored in these pages since the kernel got them."""
        stores = []
        for at in range(offset, offset + len(pages), PAGE):
            page, clean = pages[at - offset : at - offset + PAGE], self._images.get((file, at))
            if clean is None:
                clean = contents.read(self.before, file, at, PAGE)
            ranges = difference(clean[: len(page)], page, exact=True)
            stores += [(at + skip, data) for skip, data in ranges]
        return stores

    def old_size(self, file: int) -> int:
        return inodes.peek(self.before, file).size
