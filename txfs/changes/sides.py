"""One of the trees that a merge or a revert compares, and how its files match those of another."""

import stat
from collections.abc import AsyncIterator, Awaitable, Callable, Container, Mapping
from functools import partial
from typing import Protocol, TypeVar

from txfs.changes.pacing import Name, Pace, entries_after, names_after
from txfs.fs import directories, inodes, keys
from txfs.fs.directories import Entry
from txfs.fs.inodes import Inode
from txfs.store.stalls.attempts import attempt
from txfs.txn.atoms import INODE, LINKS, READ
from txfs.txn.versions import Reader

T = TypeVar("T")

NOTHING = 0
"""In the place of a file's number: what a missing name leads to."""


class Look(Protocol):
    def __call__(self, operation: Callable[[Reader], T], /) -> Awaitable[T]: ...


class Side:
    """Reads a little at a time. Through a transaction's `perform`, it locks all that it reads."""

    def __init__(self, source: Reader | Look, pace: Pace) -> None:
        self._source = source
        self.pace = pace

    async def look(self, operation: Callable[[Reader], T]) -> T:
        await self.pace.step()
        source = self._source
        return await (
            attempt(operation, source) if isinstance(source, Reader) else source(operation)
        )

    async def find(self, file: int) -> Inode | None:
        """None unless the file has a name."""
        inode = await self.look(partial(_locked_inode, file)) if file > 0 else None
        return inode if inode and inode.links else None

    async def inode(self, file: int) -> Inode:
        return await self.find(file) or await self.look(lambda reader: inodes.peek(reader, file))

    async def is_directory(self, file: int) -> bool:
        inode = await self.find(file)
        return bool(inode and inode.is_directory)

    async def lookup(self, name: Name) -> int:
        if name[0] <= 0:
            return NOTHING
        entry = await self.look(lambda reader: directories.lookup(reader, *name))
        return entry.file if entry else NOTHING

    async def names(self, file: int) -> list[Name]:
        inode, found = await self.find(file), list[Name]()
        while inode and file != keys.ROOT and len(found) < inode.links:
            last = found[-1] if found else None
            if not (more := await self.look(partial(_locked_names, file, last))):
                break
            found += more
        return found

    async def entries(self, directory: int) -> AsyncIterator[list[Entry]]:
        last = None
        while some := await self.look(partial(entries_after, directory=directory, last=last)):
            yield some
            last = some[-1]


def _locked_inode(file: int, reader: Reader) -> Inode | None:
    reader.lock(file, INODE, READ)
    return inodes.find(reader, file)


def _locked_names(file: int, last: Name | None, reader: Reader) -> list[Name]:
    reader.lock(file, LINKS, READ)
    return names_after(reader, file, last)


class Twins:
    """For each file of an earlier tree: the file of a later one that stands for it.

    That is the file itself while it has a name. Once it is gone, it is a new file of its type
    with exactly its names, since editors save by replacing, and builds remake their directories.
    """

    def __init__(self, earlier: Side, later: Side, known: Mapping[int, int]) -> None:
        """`known` has the files that last had another number in the later tree."""
        self._earlier, self._later, self._known = earlier, later, known
        self._twins = {keys.ROOT: keys.ROOT}
        self._originals: dict[int, int] = {}
        self._taken = set(known.values())
        self._renamed: Container[Name] | None = None
        self._set_aside: dict[int, int] = {}
        """With `pass_over_backups`: what would otherwise have been the twin."""

    def pass_over_backups(self, renamed: Container[Name]) -> None:
        """Where a directory was moved and a new one has its name, twins are sought in the new one.

        That does not hold for the names in `renamed`. Call this before asking for any twin.
        """
        self._renamed = renamed

    def last_known(self, file: int) -> int:
        return self._known.get(file, file)

    def original(self, twin: int) -> int:
        """The inverse of `of`, for the files that it has been asked about. Any other is itself."""
        return self._originals.get(twin, twin)

    async def of(self, file: int) -> int:
        pending = [file]
        while file not in self._twins:
            at = pending.pop()
            names = [] if at in self._twins else await self._earlier.names(at)
            is_alive = names and await self._later.find(self.last_known(at))
            if is_alive and self._renamed is None:
                self._match(at, self.last_known(at))
            elif unknown := {name[0] for name in names if name[0] not in self._twins}:
                pending += at, *unknown
            elif is_alive:
                self._match(at, await self._outside_backups(at, names))
            elif at not in self._twins:
                self._match(at, await self._successor(at, names))
        return self._twins[file]

    async def _outside_backups(self, file: int, names: list[Name]) -> int:
        itself, inode = self.last_known(file), await self._earlier.inode(file)
        for directory, name in names:
            spot, backup = (self._twins[directory], name), self._set_aside.get(directory, NOTHING)
            is_in_backup = await self._later.lookup((backup, name)) == itself
            may_be_backup = inode.is_directory and (directory, name) not in (self._renamed or ())
            if (is_in_backup or may_be_backup) and await self._later.lookup(spot) != itself:
                found = await self._newcomer(inode.mode, spot)
                if found or is_in_backup:
                    self._set_aside[file] = itself
                    return found
        return itself

    async def _successor(self, file: int, names: list[Name]) -> int:
        if not names:
            return NOTHING
        spots = [(self._twins[directory], name) for directory, name in names]
        found = await self._newcomer((await self._earlier.inode(file)).mode, spots[0])
        return found if set(spots) == set(await self._later.names(found)) else NOTHING

    async def match_by_name(self, file: int, mode: int, name: Name) -> None:
        """For a file that only a third tree has."""
        self._match(file, await self._newcomer(mode, name))

    async def _newcomer(self, mode: int, name: Name) -> int:
        """The file under a name of the later tree, if it has this type and stands for no other."""
        found = await self._later.lookup(name)
        inode = await self._later.find(found)
        fits = inode and stat.S_IFMT(inode.mode) == stat.S_IFMT(mode) and found not in self._taken
        is_itself = fits and found not in self._known and await self._earlier.find(found)
        return found if fits and not is_itself else NOTHING

    def _match(self, file: int, twin: int) -> None:
        self._twins[file] = twin
        if twin:
            self._originals[twin] = file
            self._taken.add(twin)
