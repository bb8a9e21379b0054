"""The changes that commands ask for by path. Each step is an operation that may wait."""

import errno
import stat
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Protocol, TypeVar

import trio

from txfs.errors import ConflictError, TxfsError
from txfs.fs import (
    attributes,
    commuting,
    contents,
    directories,
    inodes,
    namespace,
    paths,
    privileges,
)
from txfs.fs.access import MAY_WRITE, Caller
from txfs.fs.inodes import Inode
from txfs.fs.paths import Place, Walk
from txfs.store.layout import PAGE
from txfs.text import show
from txfs.txn.atoms import ACCESS, DATA, LENGTH, NAMES, READ, UPDATE, Span
from txfs.txn.transaction import Transaction
from txfs.txn.workspace import BULK_PAGES

T = TypeVar("T")

_CHANGE = 2  # A change takes about as long as this many lookups.
_PATH_BYTES_PER_LOOKUP = 64
_PARENTS_AT_ONCE = paths.STRIDE // _CHANGE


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
        self._effort = 0
        """The work since other tasks last ran, counted in lookups."""

    async def lock(self, path: bytes, span: Span | None) -> None:
        """Only who may write a file can keep others from it."""

        def lock(tx: Transaction, place: Place) -> bool:
            if place.rest:
                raise _missing_directory(place)
            inode = attributes.get(tx, place.file or place.directory, ACCESS)
            self._caller.require(inode, MAY_WRITE)
            if place.file is None:
                directories.lookup(tx, place.directory, place.name, UPDATE)
            elif inode.is_directory:
                tx.lock(place.file, NAMES, UPDATE)
            else:
                for wanted in [span] if span else [LENGTH, DATA]:
                    tx.lock(place.file, wanted, UPDATE)
            return True

        with _Naming(path):
            await self._at(Walk(self._caller, path), lock, in_turn=True)

    async def add(self, path: bytes, amount: int) -> None:
        with _Naming(path):
            commuting.check_amount(amount)
            await self._at_commit(path, lambda tx, file: commuting.add(tx, file, amount))

    async def append(self, path: bytes, data: bytes) -> None:
        with _Naming(path):
            await self._at_commit(path, lambda tx, file: commuting.append(tx, file, data))

    async def apply(self, files: list[tuple[bytes, bytes | None]]) -> None:
        """Puts each file, or deletes it if it comes with None."""
        earlier: Walk | None = None
        for path, data in files:
            if data is None:
                await self.delete(path)
                earlier = None
            else:
                earlier = await self._put(path, data, earlier)

    async def put(self, path: bytes, data: bytes) -> None:
        """An existing file keeps its mode, owners and other names."""
        await self._put(path, data, None)

    async def _put(self, path: bytes, data: bytes, earlier: Walk | None) -> Walk:
        def put(tx: Transaction, place: Place) -> bool:
            if not (opened := self._open(tx, path, place, parents=True)):
                return False
            # A bulk write can meet a full disk. It is tried again only if it is a step of its own.
            if place.file is None and len(data) >= BULK_PAGES * PAGE:
                return False
            contents.replace(tx, self._caller, *opened, data)
            self._effort += len(data) // PAGE
            return True

        with _Naming(path):
            walk = Walk(self._caller, path)
            if earlier and self._effort:  # Otherwise other tasks have just run.
                walk.catch_up_with(earlier)
                self._effort += len(path) // _PATH_BYTES_PER_LOOKUP
            # `commit_files` runs again after a conflict, so it need not pay for taking turns.
            await self._at(walk, put)
        return walk

    async def delete(self, path: bytes) -> None:
        """A missing file is no error, so that a repeated request does the same."""

        def delete(tx: Transaction, place: Place) -> bool:
            if place.file is not None:
                is_directory = attributes.get(tx, place.file, ACCESS).is_directory
                namespace.remove(tx, self._caller, place.directory, place.name, is_directory)
            return True

        with _Naming(path):
            await self._at(Walk(self._caller, path, follow=False), delete)

    async def _at(
        self, walk: Walk, act: Callable[[Transaction, Place], T | None], *, in_turn: bool = False
    ) -> T:
        """Walks the path and acts at its end, again and again until that has a result.

        A short path takes one operation. Along a deep one, other tasks run between the operations.
        """

        def step(tx: Transaction) -> "T | None":
            place = walk.advance(tx, partial(self._mode_in_turn, tx) if in_turn else None)
            return place and act(tx, place)

        while True:
            steps = walk.steps
            result = await self._perform(step)
            self._effort += walk.steps - steps + _CHANGE
            if self._effort >= paths.STRIDE:
                self._effort = 0
                await trio.lowlevel.checkpoint()
            if result:
                return result

    def _mode_in_turn(self, tx: Transaction, directory: int, parent: Inode, name: bytes) -> int:
        """Takes a missing name for update at once. A read would go before whoever is making it."""
        is_missing = not directories.lookup(tx.unlocked(), directory, name)
        return UPDATE if is_missing and self._caller.may(parent, MAY_WRITE) else READ

    async def _at_commit(self, path: bytes, record: Callable[[Transaction, int], None]) -> None:
        """The file loses its privileges in the same step, so that no wait can come between."""

        def open_file(tx: Transaction, place: Place) -> tuple[int, Inode] | None:
            return self._open(tx, path, place, parents=False)

        def change(tx: Transaction) -> None:
            inode = attributes.get(tx, file, ACCESS)
            self._caller.require(inode, MAY_WRITE)
            lost = privileges.lock(tx, self._caller, file, inode)
            record(tx, file)
            if lost:
                delta = inodes.edit(tx, file)
                privileges.drop(tx, file, inode, delta, lost)
                inodes.save(tx, file, delta)

        file, _ = await self._at(Walk(self._caller, path), open_file, in_turn=True)
        await self._perform(change)

    def _open(
        self, tx: Transaction, path: bytes, place: Place, parents: bool
    ) -> tuple[int, Inode] | None:
        """The file to write, made if it is missing. None if only some parents are made so far."""
        if paths.names_a_directory(path):
            raise TxfsError(
                errno.EISDIR, "a path that ends like this names a directory, not a file"
            )
        if place.file is not None:
            inode = attributes.get(tx, place.file, ACCESS)
            attributes.require_regular(inode)
            self._caller.require(inode, MAY_WRITE)
            return place.file, inode
        directory, names = place.directory, [place.name, *place.rest]
        if place.rest and (not parents or b".." in place.rest):
            raise _missing_directory(place)
        directories.check_name(max(names, key=len))
        for name in names[:-1][:_PARENTS_AT_ONCE]:
            directory, _ = self._create(tx, directory, name, stat.S_IFDIR | 0o777)
        if len(place.rest) > _PARENTS_AT_ONCE:
            return None
        return self._create(tx, directory, names[-1], stat.S_IFREG | 0o666)

    def _create(self, tx: Transaction, directory: int, name: bytes, mode: int) -> tuple[int, Inode]:
        self._effort += _CHANGE
        return namespace.create(tx, self._caller, directory, name, mode, umask=self._umask)


def _missing_directory(place: Place) -> TxfsError:
    return TxfsError(errno.ENOENT, f"the directory {show(place.name)} on its way does not exist")
