"""One open control file, or one control xattr: who asks, and what they have yet to read."""

import errno
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from txfs.control.syntax import Assembler
from txfs.errors import TxfsError
from txfs.fs.access import Caller
from txfs.txn.shares import Limit
from txfs.txn.transaction import State, Transaction
from txfs.views.origin import Origin
from txfs.views.watches import BriefWatch, CallerWatch

_FREE_BYTES = 4096
_SHARED_BYTES = 512 << 20


def buffer_limit() -> Limit:
    """On the requests and unread replies of each user's sessions."""
    refusal = (
        "the long requests and unread replies of user {uid} would take more than {mib} MiB; "
        "close some open control files first"
    )
    return Limit(_SHARED_BYTES, math.inf, errno.ENOMEM, refusal)


class Session:
    def __init__(
        self,
        buffers: Limit,
        caller: Caller,
        tx: Transaction | None,
        origin: Origin,
        locked: int | None = None,
    ) -> None:
        self.caller = caller
        self.tx = tx
        """The transaction that commands apply to unless they name another."""
        self.locked = locked
        """A node whose lock the kernel holds until the command is answered."""
        self.hear_from(origin)
        self._buffers = buffers
        self._charged = 0
        self._requests = Assembler()
        self.last_begun: Transaction | None = None
        self.attached: list[Transaction] = []
        self.savepoints: list[tuple[Transaction, bytes]] = []
        self._busy = False
        self._output = memoryview(b"")
        self._stream: Iterator[bytes] = iter(())
        self._done: Callable[[], None] | None = None

    def hear_from(self, origin: Origin) -> None:
        """Each command comes in a request of its own, and anyone may have inherited the handle."""
        in_the_way = self.locked and not self.tx
        self.watch = BriefWatch(origin) if in_the_way else CallerWatch(origin)

    def attach(self, tx: Transaction) -> None:
        self.attached = [*(one for one in self.attached if one.state is not State.ENDED), tx]

    def detach(self, tx: Transaction) -> None:
        self.attached = [one for one in self.attached if one is not tx]

    @property
    def has_attachments(self) -> bool:
        """Whether closing it may have something to undo."""
        return bool(self.savepoints) or any(tx.state is not State.ENDED for tx in self.attached)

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

    def feed(self, data: bytes) -> bytes | None:
        """Takes one write, and drops the last reply. Returns the request, if it is complete."""
        self._drop_reply()
        request = self._requests.feed(data)
        try:
            self._charge(self._requests.expected if request is None else len(request))
        except TxfsError:
            self._requests = Assembler()
            raise
        return request

    def _charge(self, size: int) -> None:
        """A session holds one request or one reply. Short ones are free, so that `abort` works."""
        size, uid = size if size > _FREE_BYTES else 0, self.caller.uid
        if size > self._charged:
            self._buffers.take(uid, size - self._charged)
        elif size < self._charged:
            self._buffers.count(uid, size - self._charged)
        self._charged = size

    def answer(self, line: bytes) -> None:
        if not self._done:
            self._charge(len(line))
        self._output = memoryview(line)

    def follow_with(self, stream: Iterator[bytes], done: Callable[[], None], size: int) -> None:
        """The stream is read after the answer. `done` is called when it is no longer needed."""
        self._stream, self._done = stream, done
        self._charge(size)

    def fail(self, line: bytes) -> None:
        self.close()
        self._output = memoryview(line)

    def close(self) -> None:
        self._drop_reply()
        self._charge(0)

    def _drop_reply(self) -> None:
        done, self._done = self._done, None
        self._output, self._stream = memoryview(b""), iter(())
        if done:
            done()

    async def read(self, size: int) -> memoryview:
        if not self._output:
            await trio.lowlevel.checkpoint()
        if not self._output:
            self._output = memoryview(next(self._stream, b""))
        return self.read_ready(size)

    def read_ready(self, size: int) -> memoryview:
        """What needs no work. It is empty at the end, and between the pieces of a stream."""
        part, self._output = self._output[:size], self._output[size:]
        return part
