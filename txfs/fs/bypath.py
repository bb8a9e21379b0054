"""The changes that commands ask for by path. Each step is an operation that may wait."""

import errno
import functools
import stat
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar

import trio

from txfs.errors import ConflictError, TxfsError
from txfs.fs import attributes, commuting, contents, namespace, paths
from txfs.fs import inode as inodes
from txfs.fs.access import MAY_WRITE, Caller
from txfs.fs.attributes import Attributes
from txfs.fs.paths import Place
from txfs.text import show
from txfs.txn.atoms import ACCESS, DATA, LENGTH, NAMES, READ, UPDATE, Span
from txfs.txn.transaction import Transaction

T = TypeVar("T")


class Perform(Protocol):
    """`Manager.perform`, bound to one transaction."""

    def __call__(self, operation: Callable[[Transaction], T], /) -> Awaitable[T]: ...


@contextmanager
def _naming(path: bytes) -> Iterator[None]:
    try:
        yield
    except ConflictError:
        raise
    except TxfsError as error:
        raise TxfsError(error.errno, f"{show(path)}: {error}") from None


class Editor:
    def __init__(self, perform: Perform, caller: Caller, umask: int = 0o022) -> None:
        self._perform = perform
        self._caller = caller
        self._umask = umask

    async def lock(self, path: bytes, span: Span | None) -> None:
        """Only who may write a file can keep others from it."""

        def lock(tx: Transaction) -> None:
            place = self._resolve_in_turn(tx, path)
            if place.rest:
                raise TxfsError(errno.ENOENT)
            inode = attributes.get(tx, place.file or place.directory, ACCESS)
            self._caller.require(inode, MAY_WRITE)
            if place.file is None:
                paths.resolve(tx, self._caller, path, mode=UPDATE)
            elif inode.is_directory:
                tx.lock(place.file, NAMES, UPDATE)
            else:
                for wanted in [span] if span else [LENGTH, DATA]:
                    tx.lock(place.file, wanted, UPDATE)

        with _naming(path):
            await self._perform(lock)

    async def add(self, path: bytes, amount: int) -> None:
        with _naming(path):
            file, _ = await self._regular_file(path, parents=False)
            await self._perform(lambda tx: commuting.add(tx, file, amount))

    async def append(self, path: bytes, data: bytes) -> None:
        with _naming(path):
            file, _ = await self._regular_file(path, parents=False)
            await self._perform(lambda tx: commuting.append(tx, file, data))

    async def apply(self, files: list[tuple[bytes, bytes | None]]) -> None:
        """Puts each file, or deletes it if it comes with None."""
        for count, (path, data) in enumerate(files, 1):
            await (self.delete(path) if data is None else self.put(path, data))
            if count % 64 == 0:
                await trio.lowlevel.checkpoint()

    async def put(self, path: bytes, data: bytes) -> None:
        """An existing file keeps its mode, owners and other names."""
        with _naming(path):
            file, new = await self._regular_file(path, parents=True)
            if not new:
                empty = Attributes(size=0)
                await self._perform(lambda tx: attributes.update(tx, self._caller, file, empty))
            await self._perform(lambda tx: contents.write(tx, self._caller, file, 0, data))

    async def delete(self, path: bytes) -> None:
        """A missing file is no error, so that a repeated request does the same."""

        def delete(tx: Transaction) -> None:
            place = paths.resolve(tx, self._caller, path, follow=False)
            if place.file is not None:
                is_directory = attributes.get(tx, place.file, ACCESS).is_directory
                namespace.remove(tx, self._caller, place.directory, place.name, is_directory)

        with _naming(path):
            await self._perform(delete)

    async def _regular_file(self, path: bytes, parents: bool) -> tuple[int, bool]:
        """The file to write, and whether it had to be made."""
        if paths.names_a_directory(path):
            raise TxfsError(errno.EISDIR)
        while not (found := await self._perform(functools.partial(self._step, path, parents))):
            pass
        return found

    def _step(self, path: bytes, parents: bool, tx: Transaction) -> tuple[int, bool] | None:
        # `commit_files` runs again after a conflict, so it need not pay for taking turns.
        place = (
            paths.resolve(tx, self._caller, path) if parents else self._resolve_in_turn(tx, path)
        )
        if place.file is not None:
            inode = attributes.get(tx, place.file, ACCESS)
            if not stat.S_ISREG(inode.mode):
                raise TxfsError(errno.EISDIR if inode.is_directory else errno.EINVAL)
            self._caller.require(inode, MAY_WRITE)
            attributes.drop_privileges(tx, self._caller, place.file, inode)
            return place.file, False
        if not place.rest:
            return self._create(tx, place, stat.S_IFREG | 0o666), True
        if not parents:
            raise TxfsError(errno.ENOENT)
        self._create(tx, place, stat.S_IFDIR | 0o777)
        return None

    def _resolve_in_turn(self, tx: Transaction, path: bytes) -> Place:
        """Takes a missing name for update at once. A read would go before whoever is making it."""
        peek, mode = tx.unlocked(), READ
        with suppress(TxfsError):  # The walk below meets it again, under locks.
            place = paths.resolve(peek, self._caller, path)
            if place.file is None and self._caller.may(
                inodes.peek(peek, place.directory), MAY_WRITE
            ):
                mode = UPDATE
        return paths.resolve(tx, self._caller, path, mode=mode)

    def _create(self, tx: Transaction, place: Place, mode: int) -> int:
        mode &= ~self._umask
        return namespace.create(tx, self._caller, place.directory, place.name, mode)[0]
