"""Makes a branch of what a transaction does not commit (`begin --keep`).

Until its last moment a transaction could have committed, so its changes fit the present version.
They go on fitting while it holds its locks and its place in the serial order, as a prepared one
does. So the branch is forked and the changes are installed there before those are given up.
"""

import errno
import logging
from collections import deque

import trio

from txfs.errors import TxfsError
from txfs.store.steps import in_turns
from txfs.store.writer import Writer
from txfs.text import show
from txfs.txn.chores import Chores
from txfs.txn.commits import Meaning
from txfs.txn.operations import internal_error
from txfs.txn.transaction import Rescue, State, Transaction

log = logging.getLogger(__name__)


class Rescuer:
    def __init__(self, writer: Writer, meaning: Meaning, chores: Chores) -> None:
        self._writer = writer
        self._meaning = meaning
        self._chores = chores
        self._waiting: deque[tuple[Transaction, Transaction, Rescue]] = deque()
        self._stranded: dict[Transaction, Transaction] = {}
        """The heirs of doomed transactions that wait for room on the disk."""
        self._finishing = False
        self._added = trio.Event()

    @property
    def is_idle(self) -> bool:
        return not self._waiting

    def take_over(self, tx: Transaction) -> None:
        """Takes the changes and the locks of a transaction that is about to end."""
        self._queue(tx, tx.bequeath())

    def _queue(self, tx: Transaction, heir: Transaction) -> None:
        self._waiting.append((tx, heir, tx.start_rescue()))
        self._added.set()

    def retry(self, tx: Transaction) -> None:
        if heir := self._stranded.pop(tx, None):
            self._queue(tx, heir)

    async def insist(self, tx: Transaction) -> None:
        """Raises if the changes of a doomed transaction still have to wait for room."""
        self.retry(tx)
        while tx.rescue and not tx.rescue.done.is_set():
            await tx.rescue.done.wait()
        if tx in self._stranded and tx.rescue and tx.rescue.failure:
            raise tx.rescue.failure.with_traceback(None)

    def discard(self, tx: Transaction) -> None:
        if heir := self._stranded.pop(tx, None):
            self._chores.add(heir.end())
            tx.start_rescue().succeed(None)

    async def run(self) -> None:
        while True:
            await self._added.wait()
            self._added = trio.Event()
            while self._waiting:
                await self._rescue(*self._waiting[0])
                self._waiting.popleft()

    async def finish(self) -> None:
        """Waits for all that it has taken over. What has no room now is lost."""
        self._finishing = True
        for tx in list(self._stranded):
            self.retry(tx)
        while self._waiting and not (last := self._waiting[-1][2]).done.is_set():
            await last.done.wait()

    async def _rescue(self, tx: Transaction, heir: Transaction, rescue: Rescue) -> None:
        try:
            name = await self.move(heir)
            await self._sync()
            rescue.succeed(name)
        except Exception as error:
            lacks_room = isinstance(error, TxfsError) and error.errno == errno.ENOSPC
            is_listed = tx.state is State.DOOMED and not self._finishing
            if lacks_room and is_listed and heir.state is State.ENDING:
                self._stranded[tx] = heir
                rescue.fail(refusal(heir, error, "it stays open"))
                return
            self._chores.add(heir.end())
            rescue.fail(failure := refusal(heir, error, "they are lost"))
            log.error("%s", failure)

    async def move(self, tx: Transaction) -> bytes:
        """Ends a frozen transaction, or raises and leaves it as it is. Returns the branch."""
        if tx.half_done:
            raise TxfsError(errno.EIO, "an error has left one of its operations half done")
        name, installed = await self._meaning.make_branch_of(tx)
        self._chores.add(tx.end(None, installed))
        return name

    async def copy(self, tx: Transaction) -> bytes:
        """Leaves a frozen transaction as it is. Returns the branch."""
        twin = tx.twin()
        try:
            await in_turns(twin.workspace.copy_from(tx.workspace))
            name = await self.move(twin)
        finally:
            self._chores.add(twin.end())
        await self._sync()
        return name

    async def _sync(self) -> None:
        await self._writer.sync(self._writer.store.number)


def refusal(tx: Transaction, error: Exception, consequence: str) -> TxfsError:
    cause = error if isinstance(error, TxfsError) else internal_error(error)
    return TxfsError(
        cause.errno,
        f"cannot keep the changes of the transaction {show(tx.name)} as the branch "
        f"{show(tx.keep or b'')}, and {consequence}: {cause}",
    )
