"""The changes that commands ask for by path. Each step is an operation that may wait."""

import errno
import stat
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol, TypeVar

import trio

from txfs.errors import ConflictError, TxfsError
from txfs.fs import attributes, commuting, contents, inodes, keys, namespace, paths, privileges
from txfs.fs.access import MAY_WRITE, Caller
from txfs.fs.inodes import Inode
from txfs.fs.paths import Place
from txfs.store.layout import PAGE
from txfs.text import show
from txfs.txn.atoms import ACCESS, DATA, LENGTH, NAMES, READ, UPDATE, Span
from txfs.txn.transaction import Transaction
from txfs.txn.workspace import BULK_PAGES

T = TypeVar("T")


class Perform(Protocol):
    """`Manager.perform`, bound to one transaction."""

    def __call__(self, operation: Callable[[Transaction], T], /) -> Awaitable[T]: ...


class _Naming:
    """Puts a path in front of an error's message."""

    def __init__(self, path: bytes) -> None:
        self._path = path

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, TxfsError) and not isinstance(error, ConflictError):
            raise TxfsError(error.errno, f"{show(self._path)}: {error}") from None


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

        with _Naming(path):
            await self._perform(lock)

    async def add(self, path: bytes, amount: int) -> None:
        with _Naming(path):
            commuting.check_amount(amount)
            await self._at_commit(path, lambda tx, file: commuting.add(tx, file, amount))

    async def append(self, path: bytes, data: bytes) -> None:
        with _Naming(path):
            await self._at_commit(path, lambda tx, file: commuting.append(tx, file, data))

    async def apply(self, files: list[tuple[bytes, bytes | None]]) -> None:
        """Puts each file, or deletes it if it comes with None."""
        for count, (path, data) in enumerate(files, 1):
            await (self.delete(path) if data is None else self.put(path, data))
            if count % 64 == 0:
                await trio.lowlevel.checkpoint()

    async def put(self, path: bytes, data: bytes) -> None:
        """An existing file keeps its mode, owners and other names."""

        def put(tx: Transaction) -> bool:
            # `commit_files` runs again after a conflict, so it need not pay for taking turns.
            place = paths.resolve(tx, self._caller, path)
            file, inode = self._open(tx, path, place, parents=True)
            # A bulk write can meet a full disk. It is tried again only if it is a step of its own.
            if place.file is None and len(data) >= BULK_PAGES * PAGE:
                return False
            contents.replace(tx, self._caller, file, inode, data)
            return True

        with _Naming(path):
            while not await self._perform(put):
                pass

    async def delete(self, path: bytes) -> None:
        """A missing file is no error, so that a repeated request does the same."""

        def delete(tx: Transaction) -> None:
            place = paths.resolve(tx, self._caller, path, follow=False)
            if place.file is not None:
                is_directory = attributes.get(tx, place.file, ACCESS).is_directory
                namespace.remove(tx, self._caller, place.directory, place.name, is_directory)

        with _Naming(path):
            await self._perform(delete)

    async def _at_commit(self, path: bytes, record: Callable[[Transaction, int], None]) -> None:
        """The file loses its privileges in the same step, so that no wait can come between."""

        def open_file(tx: Transaction) -> tuple[int, Inode]:
            return self._open(tx, path, self._resolve_in_turn(tx, path), parents=False)

        def change(tx: Transaction) -> None:
            inode = attributes.get(tx, file, ACCESS)
            self._caller.require(inode, MAY_WRITE)
            lost = privileges.lock(tx, self._caller, file, inode)
            record(tx, file)
            if lost:
                delta = inodes.edit(tx, file)
                privileges.drop(tx, file, inode, delta, lost)
                inodes.save(tx, file, delta)

        file, _ = await self._perform(open_file)
        await self._perform(change)

    def _open(self, tx: Transaction, path: bytes, place: Place, parents: bool) -> tuple[int, Inode]:
        """The file to write, made if it is missing."""
        if paths.names_a_directory(path):
            raise TxfsError(errno.EISDIR)
        if place.file is not None:
            inode = attributes.get(tx, place.file, ACCESS)
            attributes.require_regular(inode)
            self._caller.require(inode, MAY_WRITE)
            return place.file, inode
        if place.rest and not parents:
            raise TxfsError(errno.ENOENT)
        directory, names = place.directory, [place.name, *place.rest]
        if not all(map(keys.is_file_name, names)):
            too_long = max(map(len, names)) > keys.MAX_NAME
            raise TxfsError(errno.ENAMETOOLONG if too_long else errno.ENOENT)
        for name in names[:-1]:
            directory, _ = self._create(tx, directory, name, stat.S_IFDIR | 0o777)
        return self._create(tx, directory, names[-1], stat.S_IFREG | 0o666)

    def _create(self, tx: Transaction, directory: int, name: bytes, mode: int) -> tuple[int, Inode]:
        return namespace.create(tx, self._caller, directory, name, mode, umask=self._umask)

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
