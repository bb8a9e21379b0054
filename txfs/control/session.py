"""One open control file, or one control xattr: who asks, and what they have yet to read."""

from collections.abc import Callable, Iterator

import trio

from txfs.control.syntax import Assembler
from txfs.fs.access import Caller
from txfs.txn.transaction import Transaction
from txfs.views.view import FILE_BITS
from txfs.views.watches import BriefWatch, CallerWatch


class Session:
    def __init__(
        self, caller: Caller, tx: Transaction | None, watch: CallerWatch, locked: int | None = None
    ) -> None:
        self.caller = caller
        self.tx = tx
        """The transaction that commands apply to unless they name another."""
        self.watch = BriefWatch(watch) if locked and not locked >> FILE_BITS else watch
        self.locked = locked
        """A node whose lock the kernel holds until the command is answered."""
        self.requests = Assembler()
        self.last_begun: Transaction | None = None
        self.attached: list[Transaction] = []
        self.savepoints: list[tuple[Transaction, bytes]] = []
        self._output = memoryview(b"")
        self._stream: Iterator[bytes] = iter(())
        self._done: Callable[[], None] | None = None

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
