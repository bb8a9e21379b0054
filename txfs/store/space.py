"""Who owns each page of the page file, and when it may be used again.

A page is in exactly one of these states:

- free;
- private: holds an open transaction's bulk data, and is free again after a crash;
- owned by the tree, a snapshot or a prepared transaction: its bit is set in the bitmap;
- part of the bitmap or the catalog, which the root accounts for;
- in limbo: no longer owned, but recovery from the present root may still read it;
- held for a kept version in memory.
"""

import errno
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from txfs.errors import DamageError, TxfsError
from txfs.store.disk import Disk
from txfs.store.layout import PAGE, PAGE_FILE, ROOT_SLOTS, Pointer
from txfs.store.runs import Run, RunSet

CHUNK_PAGES = 8 * PAGE
_MIN_GROWTH = 256
_MAX_GROWTH = 16384


class Retired(NamedTuple):
    """Pages that the versions from `born` up to but not including `died` can read."""

    start: int
    pages: int
    born: int
    died: int


class Bitmap:
    """The owned pages, in chunks of one page each. A force writes the chunks that changed."""

    def __init__(self) -> None:
        self.chunks: dict[int, int] = {}
        self.places: dict[int, Pointer] = {}
        self.changed: set[int] = set()

    def mark(self, start: int, count: int, owned: bool) -> None:
        while count:
            chunk, bit = divmod(start, CHUNK_PAGES)
            width = min(count, CHUNK_PAGES - bit)
            mask, bits = ((1 << width) - 1) << bit, self.chunks.get(chunk, 0)
            if bits & mask != (0 if owned else mask):
                raise DamageError(f"page {start} is {'owned twice' if owned else 'freed twice'}")
            self.chunks[chunk] = bits ^ mask
            self.changed.add(chunk)
            start, count = start + width, count - width

    def runs(self) -> Iterator[Run]:
        for chunk, bits in sorted(self.chunks.items()):
            for match in re.finditer("1+", format(bits, "b")[::-1]):
                yield chunk * CHUNK_PAGES + match.start(), match.end() - match.start()


class Space:
    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self.total = disk.size(PAGE_FILE) // PAGE
        self.free = RunSet([(ROOT_SLOTS, self.total - ROOT_SLOTS)] * (self.total > ROOT_SLOTS))
        self.bitmap = Bitmap()
        self.limbo: list[Retired] = []
        self.limbo_pages = 0
        self._kept: Counter[int] = Counter()
        self._held: dict[int, list[Retired]] = {}

    def claim(self, runs: Iterable[Run]) -> None:
        """During recovery: takes pages that the stored state names out of the free ones."""
        for start, count in runs:
            if count <= 0 or self.free.discard(start, count) != count:
                raise DamageError(f"page {start} is owned twice, or the page file is cut short")

    def ensure(self, pages: int) -> None:
        """Grows the file until this many pages are free."""
        missing = pages - self.free.pages
        if missing <= 0:
            return
        generous = missing + min(max(self.total // 8, _MIN_GROWTH), _MAX_GROWTH)
        try:
            try:
                self._grow(generous)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
                self._grow(missing)
        except OSError as error:
            raise write_error(error) from None

    def _grow(self, pages: int) -> None:
        self._disk.resize(PAGE_FILE, (self.total + pages) * PAGE)
        self.free.add(self.total, pages)
        self.total += pages

    def take_few_runs(self, pages: int, most: int) -> list[Run]:
        """Takes pages in at most so many runs, and grows the file if it is too fragmented."""
        self.ensure(pages)
        runs = self.free.take(pages)
        if len(runs) <= most:
            return runs
        self.give_back(runs)
        self._grow(pages)
        return self.free.take(pages)

    def shrink(self, total: int) -> None:
        """Gives the pages from `total` on back to the host, if all of them are free."""
        excess = self.total - total
        last = self.free.overlapping(self.total - 1, 1)
        if excess > 0 and last and last[0][0] <= total:
            self._disk.resize(PAGE_FILE, total * PAGE)
            self.free.discard(total, excess)
            self.total = total

    def give_back(self, runs: Iterable[Run]) -> None:
        """Frees private pages."""
        for start, count in runs:
            self.free.add(start, count)

    def retire(self, runs: Iterable[Run], born: int = 0, died: int = 0) -> None:
        for start, count in runs:
            self.limbo.append(Retired(start, count, born, died))
            self.limbo_pages += count

    def disown(self, runs: Iterable[Run], born: int = 0, died: int = 0) -> None:
        for run in runs:
            self.bitmap.mark(*run, owned=False)
            self.retire([run], born, died)

    def take_limbo(self) -> list[Retired]:
        limbo, self.limbo, self.limbo_pages = self.limbo, [], 0
        return limbo

    def release(self, retired: list[Retired]) -> None:
        """Frees pages that no root needs, unless a kept version can still read them."""
        for pages in retired:
            keeper = next((kept for kept in self._kept if pages.born <= kept < pages.died), None)
            if keeper is None:
                self.free.add(pages.start, pages.pages)
            else:
                self._held.setdefault(keeper, []).append(pages)

    def keep(self, number: int) -> None:
        """Keeps the pages of a version readable until `let_go`."""
        self._kept[number] += 1

    @contextmanager
    def keeping(self, number: int) -> Iterator[None]:
        self.keep(number)
        try:
            yield
        finally:
            self.let_go(number)

    def let_go(self, number: int) -> None:
        self._kept[number] -= 1
        if not self._kept[number]:
            del self._kept[number]
            self.release(self._held.pop(number, []))


def write_error(error: OSError) -> TxfsError:
    """What the writer is told when the host refuses a write."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return TxfsError(errno.ENOSPC, "no space left on the disk that holds the store")
    return TxfsError(errno.EIO, f"cannot write to the store: {error.strerror}")
