"""What a write, a write-back or a copy does to a file and to the record of the kernel's pages."""

import errno
import os

import trio

from txfs.errors import TxfsError
from txfs.fs import attributes, contents
from txfs.fs.access import Caller
from txfs.store.difference import Range, difference, patch
from txfs.store.layout import PAGE, pages_for
from txfs.txn.atoms import LENGTH
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.views.opening import Handle

_MOST_RANGES_PER_PAGE = 32


def is_misplaced(handle: Handle, flags: int) -> bool:
    """Of a write with these open flags. The kernel appends where it last knew the end to be."""
    return bool(flags & os.O_APPEND) and not handle.view.usage.knows_end(handle.file)


def write(
    tx: Transaction, caller: Caller, handle: Handle, offset: int | None, data: bytes, direct: bool
) -> None:
    """An offset of None means the end of the file."""
    file, usage, start, old = handle.file, handle.view.usage, 0, b""
    if direct and usage.may_be_mapped(file):
        low = attributes.get(tx.unlocked(), file, LENGTH).size if offset is None else offset
        start, end = low // PAGE * PAGE, pages_for(low + len(data)) * PAGE
        old = contents.read(tx.unlocked(), file, start, end - start)
    contents.write(tx, caller, file, offset, data)
    if old:
        pages = {(start + at) // PAGE: old[at : at + PAGE] for at in range(0, len(old), PAGE)}
        usage.note_bypassed(file, pages)


class Overwrite:
    """Bytes that a request has replaced, while a mapping may still have the old ones.

    A write-back cannot tell those from stores. It leaves the range out: the request has not been
    answered, so any store there counts as made before it.
    """

    def __init__(self, start: int) -> None:
        self._start = self._end = self._attempted = start
        self._settled = trio.Event()

    @property
    def is_empty(self) -> bool:
        return self._end <= self._start

    @property
    def end(self) -> int:
        return self._end

    def move_to(self, start: int) -> None:
        """For an append, before each attempt."""
        self._start = self._end = self._attempted = start

    def attempt(self, end: int) -> None:
        """Within an operation, which may yet fail, that replaces the bytes up to here."""
        self._attempted = max(self._end, end)

    def settle(self, succeeded: bool) -> None:
        if succeeded:
            self._end = self._attempted
        self._attempted = self._end
        self._settled.set()
        self._settled = trio.Event()

    async def mask(self, offset: int, clean: bytes, pages: bytes) -> bytes:
        """Returns `clean`, changed so that `pages` show no stores in the range."""
        end = offset + len(pages)
        if max(offset, self._end) < min(end, self._attempted):
            await self._settled.wait()
        low, high = max(offset, self._start) - offset, min(end, self._end) - offset
        return patch(clean, [(low, pages[low:high])]) if low < high else clean


class WriteBack:
    """Pages that the kernel has sent whole, since a mapping has stored something into them."""

    def __init__(self, file: int, offset: int, clean: bytes, pages: bytes) -> None:
        """`clean` is what they held when the kernel got them, or last sent them."""
        self.file = file
        self.pages: list[tuple[int, bytes, list[Range]]] = []
        """Of each, its offset, its clean bytes, and the stores in it."""
        for at in range(0, len(pages), PAGE):
            page = pages[at : at + PAGE]
            old = clean[at : at + len(page)].ljust(len(page), b"\0")
            self.pages.append((offset + at, old, difference(old, page, exact=True)))
        self._offset, self._sent = offset, pages

    def write(self, tx: Transaction) -> None:
        """Writes only what was stored, so that the rest of a page cannot undo a commit."""
        stores: list[Range] = []
        for start, clean, ranges in self.pages:
            if len(ranges) > _MOST_RANGES_PER_PAGE and self._is_unchanged(tx, start, clean):
                low, high = start + ranges[0][0], start + ranges[-1][0] + len(ranges[-1][1])
                stores.append((low, self._sent[low - self._offset : high - self._offset]))
            else:
                stores += [(start + skip, data) for skip, data in ranges]
        contents.write_stores(tx, self.file, stores)

    def _is_unchanged(self, tx: Transaction, start: int, clean: bytes) -> bool:
        """Only then may the bytes between the stores be written with them."""
        present = contents.read(tx.unlocked(), self.file, start, len(clean))
        return present.ljust(len(clean), b"\0") == clean


class Copy:
    """A `copy_file_range` within one view, in steps."""

    def __init__(
        self, caller: Caller, source: Handle, start: int, target: Handle, offset: int, length: int
    ) -> None:
        self._caller = caller
        self._source, self._start = source, start
        self._target, self._offset = target, offset
        self.length = length
        self.done = 0

    def measure(self, tx: Transaction) -> int:
        """Programs ask for far more than there is. This spares them a step that finds the end."""
        size = attributes.get(self._reader(tx), self._source.file, LENGTH).size
        self.length = min(self.length, size - self._start)
        if self.length > 0 and self._target.view.usage.may_be_mapped(self._target.file):
            self._keep_to_whole_pages(tx)
        return self.length

    def _keep_to_whole_pages(self, tx: Transaction) -> None:
        """After a copy, the kernel discards the pages that it touched, with any stores in them."""
        end = self._offset + self.length
        if end % PAGE and end < attributes.get(tx, self._target.file, LENGTH).size:
            self.length -= end % PAGE
        if self._offset % PAGE or self.length <= 0:
            raise TxfsError(errno.EXDEV)  # The kernel then reads and writes by itself.

    def may_replace_mapped(self, tx: Transaction) -> bool:
        target = self._target
        return (
            target.view.usage.may_be_mapped(target.file)
            and self._offset < attributes.get(tx, target.file, LENGTH).size
        )

    def step(self, tx: Transaction) -> int:
        """Returns how many bytes it has copied. The caller adds them to `done`."""
        source, target, done = self._source.file, self._target.file, self.done
        at, to, left = self._start + done, self._offset + done, self.length - done
        return contents.copy(tx, self._caller, self._reader(tx), source, at, target, to, left)

    def _reader(self, tx: Transaction) -> Reader:
        view = self._source.view
        return tx if view.tx else view.plain.latest  # A plain read takes no locks.
