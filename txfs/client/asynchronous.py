"""`async with txfs.transaction(...)`: the calls that can wait, as coroutines."""

import contextlib
import os
from collections.abc import Callable, Sequence
from functools import partial
from subprocess import CompletedProcess
from typing import Any, TypeVar

from txfs.client.threads import Call
from txfs.client.transactions import AnyPath, Change, Patterns, Transaction
from txfs.errors import TxfsError

T = TypeVar("T")


class AsyncTransaction:
    """A `Transaction` whose methods are awaited, under asyncio or trio.

    Cancelling one of them aborts the transaction, since there is no telling how far it had come.
    """

    def __init__(self, tx: Transaction) -> None:
        self.name = tx.name
        self.path = tx.path
        self._tx = tx

    def __repr__(self) -> str:
        return f"<txfs.AsyncTransaction {self.name!r} at {os.fspath(self.path)!r}>"

    @property
    def kept(self) -> str | None:
        return self._tx.kept

    async def commit(self, *, only: Patterns = (), exclude: Patterns = ()) -> None:
        await _call(self._tx, partial(self._tx.commit, only=only, exclude=exclude))

    async def abort(self) -> None:
        await Call(self._tx.abort).finish()

    async def prepare(self) -> None:
        await _call(self._tx, self._tx.prepare)

    async def diff(
        self, *, patch: bool = False, only: Patterns = (), exclude: Patterns = ()
    ) -> list[Change]:
        diff = partial(self._tx.diff, patch=patch, only=only, exclude=exclude)
        return await _call(self._tx, diff)

    async def revert(self, path: AnyPath, *paths: AnyPath) -> None:
        await _call(self._tx, partial(self._tx.revert, path, *paths))

    async def lock(self, path: AnyPath, start: int = 0, length: int | None = None) -> None:
        await _call(self._tx, partial(self._tx.lock, path, start, length))

    async def add(self, path: AnyPath, amount: int) -> None:
        await _call(self._tx, partial(self._tx.add, path, amount))

    async def append(self, path: AnyPath, data: str | bytes) -> None:
        await _call(self._tx, partial(self._tx.append, path, data))

    async def savepoint(self, name: str) -> None:
        await _call(self._tx, partial(self._tx.savepoint, name))

    async def rollback(self, name: str) -> None:
        await _call(self._tx, partial(self._tx.rollback, name))

    async def run(self, args: AnyPath | Sequence[AnyPath], **options: Any) -> CompletedProcess[Any]:
        command = self._tx._command()
        return await _call(self._tx, partial(command.run, args, **options), command.kill)


async def end(tx: Transaction, error: BaseException | None) -> None:
    """Commit or abort, on leaving the block."""
    if isinstance(error, GeneratorExit):  # the coroutine is being destroyed, and cannot await
        tx._end(error)
    elif error is not None:
        await Call(partial(tx._end, error)).finish()
    else:
        await _call(tx, partial(tx._end, None))


async def _call(
    tx: Transaction, work: Callable[[], T], kill: Callable[[], None] | None = None
) -> T:
    call = Call(work)

    def give_up(error: BaseException) -> None:
        tx._interrupt()
        if kill is None:
            call.join()
        else:
            kill()  # Its thread may go on reading a pipe that the program's children hold.
        with contextlib.suppress(TxfsError):
            tx._end(error)

    try:
        await call.wait()
    except GeneratorExit as error:
        give_up(error)
        raise
    except BaseException as error:
        await Call(partial(give_up, error)).finish()
        raise
    return call.result()
