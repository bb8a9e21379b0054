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
_FILES_AT_ONCE = 16

Files = list[tuple[bytes, bytes | None]]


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
        self._last_walk: Walk | None = None
        """To a file that was put, unless other tasks have run or a name has been removed since."""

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

    async def apply(self, files: Files) -> None:
        """Puts each file, or deletes it if it comes with None."""
        done, expects_old, self._last_walk = 0, True, None
        while done < len(files):
            path, data = files[done]
            if data is None:
                await self.delete(path)
                done += 1
            elif expects_old:
                count = await self._replace(files[done : done + _FILES_AT_ONCE])
                done, expects_old = done + count, count == _FILES_AT_ONCE
            else:
                expects_old = await self._put(path, data)
                done += 1

    async def _replace(self, files: Files) -> int:
        """Puts as many of the first files as one operation can. Returns how many that were."""

        def replace(tx: Transaction) -> int:
            locked = self._lock_old_files(tx, files)
            for file, (inode, lost, data) in locked.items():
                contents.replace_locked(tx, file, inode, lost, data)
            return len(locked)

        count = await self._perform(replace)
        await self._give_way()
        return count

    def _lock_old_files(self, tx: Transaction, files: Files) -> dict[int, tuple[Inode, int, bytes]]:
        """Stops at the first that is missing, comes twice, or could meet a full disk."""
        locked: dict[int, tuple[Inode, int, bytes]] = {}
        for path, data in files:
            if data is None or _is_bulk(data) or tx.commutes or self._effort >= paths.STRIDE:
                break
            with _Naming(path):
                walk = self._walk(path)
                place = walk.advance(tx)
                self._effort += walk.steps + _CHANGE + len(data) // PAGE
                if place is None or place.file is None or place.file in locked:
                    return locked
                _require_file_name(path)
                inode = self._writable(tx, place.file)
                lost = contents.lock_to_replace(tx, self._caller, place.file, inode)
                locked[place.file] = inode, lost, data
        return locked

    def _walk(self, path: bytes) -> Walk:
        walk = Walk(self._caller, path)
        if self._last_walk:
            walk.catch_up_with(self._last_walk)
            self._effort += len(path) // _PATH_BYTES_PER_LOOKUP
        self._last_walk = walk
        return walk

    async def put(self, path: bytes, data: bytes) -> None:
        """An existing file keeps its mode, owners and other names."""
        self._last_walk = None
        await self._put(path, data)

    async def _put(self, path: bytes, data: bytes) -> bool:
        """Returns whether the file was there."""

        def put(tx: Transaction, place: Place) -> Place | None:
            if not (opened := self._open(tx, path, place, parents=True)):
                return None
            # A bulk write can meet a full disk. It is tried again only if it is a step of its own.
            if place.file is None and _is_bulk(data):
                return None
            contents.replace(tx, self._caller, *opened, data)
            self._effort += len(data) // PAGE
            return place

        with _Naming(path):
            # `commit_files` runs again after a conflict, so it need not pay for taking turns.
            place = await self._at(self._walk(path), put)
        return place.file is not None

    async def delete(self, path: bytes) -> None:
        """A missing file is no error, so that a repeated request does the same."""

        def delete(tx: Transaction, place: Place) -> bool:
            if place.file is not None:
                is_directory = attributes.get(tx, place.file, ACCESS).is_directory
                namespace.remove(tx, self._caller, place.directory, place.name, is_directory)
            return True

        self._last_walk = None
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
            await self._give_way()
            if result:
                return result

    async def _give_way(self) -> None:
        if self._effort >= paths.STRIDE:
            self._effort, self._last_walk = 0, None
            await trio.lowlevel.checkpoint()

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
        _require_file_name(path)
        if place.file is not None:
            return place.file, self._writable(tx, place.file)
        directory, names = place.directory, [place.name, *place.rest]
        if place.rest and (not parents or b".." in place.rest):
            raise _missing_directory(place)
        directories.check_name(max(names, key=len))
        for name in names[:-1][:_PARENTS_AT_ONCE]:
            directory, _ = self._create(tx, directory, name, stat.S_IFDIR | 0o777)
        if len(place.rest) > _PARENTS_AT_ONCE:
            return None
        return self._create(tx, directory, names[-1], stat.S_IFREG | 0o666)

    def _writable(self, tx: Transaction, file: int) -> Inode:
        inode = attributes.get(tx, file, ACCESS)
        attributes.require_regular(inode)
        self._caller.require(inode, MAY_WRITE)
        return inode

    def _create(self, tx: Transaction, directory: int, name: bytes, mode: int) -> tuple[int, Inode]:
        self._effort += _CHANGE
        return namespace.create(tx, self._caller, directory, name, mode, umask=self._umask)


def _is_bulk(data: bytes) -> bool:
    return len(data) >= BULK_PAGES * PAGE


def _require_file_name(path: bytes) -> None:
    if paths.names_a_directory(path):
        raise TxfsError(errno.EISDIR, "a path that ends like this names a directory, not a file")


def _missing_directory(place: Place) -> TxfsError:
    return TxfsError(errno.ENOENT, f"the directory {show(place.name)} on its way does not exist")
