"""What a read, a write or a copy does to a file and to the record of the kernel's pages."""

import os

from txfs.fs import attributes, contents
from txfs.fs.access import Caller
from txfs.store.layout import PAGE, pages_for
from txfs.txn.atoms import LENGTH
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.views.opening import Handle


def is_misplaced(handle: Handle, flags: int) -> bool:
    """Of a write with these open flags. The kernel appends where it last knew the end to be."""
    return bool(flags & os.O_APPEND) and not handle.view.usage.knows_end(handle.file)


def write(
    tx: Transaction, caller: Caller, handle: Handle, offset: int | None, data: bytes, direct: bool
) -> None:
    """An offset of None means the end of the file."""
    file, usage, start, old = handle.file, handle.view.usage, 0, b""
    if direct and offset is not None and usage.may_be_mapped(file):
        start, end = offset // PAGE * PAGE, pages_for(offset + len(data)) * PAGE
        old = contents.read(tx.unlocked(), file, start, end - start)
    contents.write(tx, caller, file, offset, data)
    if old:
        usage.note_bypassed(file, start, old)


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
        return self.length

    def step(self, tx: Transaction) -> int:
        """Returns how many bytes it has copied. The caller adds them to `done`."""
        source, target, done = self._source.file, self._target.file, self.done
        at, to, left = self._start + done, self._offset + done, self.length - done
        return contents.copy(tx, self._caller, self._reader(tx), source, at, target, to, left)

    def _reader(self, tx: Transaction) -> Reader:
        view = self._source.view
        return tx if view.tx else view.plain.latest  # A plain read takes no locks.
