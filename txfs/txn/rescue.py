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
from txfs.txn.transaction import Rescue, Transaction

log = logging.getLogger(__name__)


class Rescuer:
    def __init__(self, writer: Writer, meaning: Meaning, chores: Chores) -> None:
        self._writer = writer
        self._meaning = meaning
        self._chores = chores
        self._waiting: deque[tuple[Transaction, Rescue]] = deque()
        self._added = trio.Event()

    def take_over(self, tx: Transaction) -> None:
        """Takes the changes and the locks of a transaction that is about to end."""
        self._waiting.append((tx.bequeath(), tx.start_rescue()))
        self._added.set()

    async def run(self) -> None:
        while True:
            await self._added.wait()
            self._added = trio.Event()
            while self._waiting:
                await self._rescue(*self._waiting[0])
                self._waiting.popleft()

    async def finish(self) -> None:
        """Waits for all that it has taken over."""
        while self._waiting and not (last := self._waiting[-1][1]).done.is_set():
            await last.done.wait()

    async def _rescue(self, heir: Transaction, rescue: Rescue) -> None:
        try:
            name = await self.move(heir)
            await self._sync()
            rescue.succeed(name)
        except Exception as error:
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
