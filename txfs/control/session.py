"""One open control file, or one control xattr: who asks, and what they have yet to read."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from txfs.control.syntax import Assembler
from txfs.errors import TxfsError
from txfs.fs.access import Caller
from txfs.txn.transaction import Transaction
from txfs.views.nodes import FILE_BITS
from txfs.views.origin import Origin
from txfs.views.watches import BriefWatch, CallerWatch


class Session:
    def __init__(
        self, caller: Caller, tx: Transaction | None, origin: Origin, locked: int | None = None
    ) -> None:
        self.caller = caller
        self.tx = tx
        """The transaction that commands apply to unless they name another."""
        self.locked = locked
        """A node whose lock the kernel holds until the command is answered."""
        self.hear_from(origin)
        self.requests = Assembler()
        self.last_begun: Transaction | None = None
        self.attached: list[Transaction] = []
        self.savepoints: list[tuple[Transaction, bytes]] = []
        self._busy = False
        self._output = memoryview(b"")
        self._stream: Iterator[bytes] = iter(())
        self._done: Callable[[], None] | None = None

    def hear_from(self, origin: Origin) -> None:
        """Each command comes in a request of its own, and anyone may have inherited the handle."""
        in_the_way = self.locked and not self.locked >> FILE_BITS
        self.watch = BriefWatch(origin) if in_the_way else CallerWatch(origin)

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """The kernel lets one write at a time through a handle, but any number of ioctls."""
        if self._busy:
            raise TxfsError(errno.EBUSY)
        self._busy = True
        try:
            yield
        finally:
            self._busy = False

    def answer(self, line: bytes) -> None:
        self._output = memoryview(line)

    def follow_with(self, stream: Iterator[bytes], done: Callable[[], None]) -> None:
        """The stream is read after the answer. `done` is called when it is no longer needed."""
        self._stream, self._done = stream, done

    def clear(self) -> None:
        done, self._done = self._done, None
        self._output, self._stream = memoryview(b""), iter(())
        if done:
            done()

    async def read(self, size: int) -> memoryview:
        if not self._output:
            await trio.lowlevel.checkpoint()
        if not self._output:
            self._output = memoryview(next(self._stream, b""))
        part, self._output = self._output[:size], self._output[size:]
        return part
