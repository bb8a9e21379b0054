"""What a branch or a transaction has changed, as names and files, and how to take a part of it.

Files have their numbers in the old tree here, also where the new one has replaced them (`Twins`).
"""

import errno
import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from txfs.changes.pacing import Name, Pace
from txfs.changes.selection import Selection
from txfs.changes.sides import Side, Twins
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.access import MAY_READ, MAY_SEARCH, Caller
from txfs.fs.paths import Paths
from txfs.store.layout import key_file
from txfs.text import show
from txfs.txn.versions import Reader

MAX_CHANGES = 2_000_000
"""Of files and names. Each takes some hundred bytes of memory."""
OUT_OF_REACH = b"(a path that you cannot reach)"


class Rebinding(NamedTuple):
    """The files that one name has led to."""

    was: int
    now: int


class Part(NamedTuple):
    names: set[Name]
    files: set[int]
    """Those of `ChangeSet.touched` whose contents and attributes belong to it."""


class ChangeSet:
    def __init__(
        self, old: Reader, new: Reader, known: Mapping[int, int], caller: Caller, pace: Pace
    ) -> None:
        self.old, self.new, self._pace = Side(old, pace), Side(new, pace), pace
        self.twins = Twins(self.old, self.new, known)
        self._paths = Paths(old), Paths(new)
        self._visible = Paths(old, caller), Paths(new, caller)
        self._listable = Paths(new, caller, MAY_READ | MAY_SEARCH)
        self.numbers = set(known)
        """Every file that differs, by its number in either tree."""
        self.entries: set[Name] = set()
        """The same for names."""
        self.names: dict[Name, Rebinding] = {}
        self.lost: dict[int, list[Name]] = {}
        self.gained: dict[int, list[Name]] = {}
        self.touched: set[int] = set()
        """The files of both trees that may differ, if only in their times."""
        self.added: set[int] = set()
        self.removed: set[int] = set()

    async def read(self, changed_keys: Iterable[bytes]) -> None:
        for key in changed_keys:
            if file := key_file(key):
                self.numbers.add(file)
                if keys.kind_of(key) == keys.ENTRY:
                    self.entries.add((file, keys.entry_name(key)))
            if len(self.numbers) + len(self.entries) > MAX_CHANGES:
                raise TxfsError(
                    errno.E2BIG,
                    f"over {MAX_CHANGES} files and names have changed, which is too many to "
                    "compare; delete what you do not need, or copy the rest out",
                )
            await self._pace.step()
        for file in self.numbers:
            if await self.old.find(file):
                (self.touched if await self.twins.of(file) else self.removed).add(file)
        for file in self.numbers:
            await self._pace.step()
            is_new = file not in self.touched and self.twins.original(file) == file
            if is_new and await self.new.find(file):
                self.added.add(file)
        for directory, name in self.entries:
            await self._compare((self.twins.original(directory), name))

    async def _compare(self, name: Name) -> None:
        was, now = await self.old.lookup(name), await self.new.lookup(await self.in_new(name))
        now = self.twins.original(now)
        if was != now and name not in self.names:
            self.names[name] = Rebinding(was, now)
            for file, lists in ((was, self.lost), (now, self.gained)):
                if file:
                    lists.setdefault(file, []).append(name)

    async def number_in_new(self, file: int) -> int:
        return file if file in self.added else await self.twins.of(file)

    async def in_new(self, name: Name) -> Name:
        return await self.number_in_new(name[0]), name[1]

    async def names_in_new(self, file: int) -> list[Name]:
        names = await self.new.names(await self.number_in_new(file))
        return [(self.twins.original(directory), name) for directory, name in names]

    async def is_directory(self, file: int) -> bool:
        return await (self.new if file in self.added else self.old).is_directory(file)

    def is_moved(self, file: int) -> bool:
        return file in self.lost and file in self.gained

    # Paths, as far as the caller may know them

    def old_path(self, name: Name) -> bytes | None:
        return self._visible[0].join(*name)

    async def new_path(self, name: Name) -> bytes | None:
        return self._visible[1].join(*await self.in_new(name))

    async def path(self, name: Name) -> bytes:
        """For a message."""
        is_gone = name in self.names and not self.names[name].now
        return (self.old_path(name) if is_gone else await self.new_path(name)) or OUT_OF_REACH

    async def known_names(self, file: int) -> list[Name]:
        """Writing to a file must not reveal its other names."""
        names = await self.names_in_new(file)
        listable = [name for name in names if self._listable.join(*await self.in_new(name))]
        return listable or [name for name in names if await self.new_path(name)][:1]

    async def path_of(self, file: int) -> bytes:
        names = await self.known_names(file)
        return await self.path(names[0]) if names else b"." if file == keys.ROOT else OUT_OF_REACH

    # Parts

    async def choose(
        self, selection: Selection, backwards: bool = False, without: Part | None = None
    ) -> Part:
        """The part that the selection names, if it can be made alone, or taken back alone."""
        part = Part(set(), set())
        for name, (was, now) in self.names.items():
            if selection.is_everything or await self._is_chosen(selection, name, was, now):
                part.names.add(name)
            await self._pace.step()
        for file in self.touched:
            if selection.is_everything or await self.is_file_chosen(selection, file):
                part.files.add(file)
            await self._pace.step()
        if without:
            part.names.difference_update(without.names)
            part.files.difference_update(without.files)
        if not selection.is_everything:
            await self._fit_directories(part.names, backwards)
            await self._require_whole_moves(part.names)
            await self._require_no_loop((await self.rest(part)).names if backwards else part.names)
        return part

    async def rest(self, part: Part) -> Part:
        rest = Part(set(), self.touched - part.files)
        for name in self.names:
            if name not in part.names:
                rest.names.add(name)
            await self._pace.step()
        return rest

    async def _is_chosen(self, selection: Selection, name: Name, *files: int) -> bool:
        paths = {self._paths[0].join(*name), self._paths[1].join(*await self.in_new(name))}
        is_directory = any([await self.is_directory(file) for file in files])
        return await selection.chooses(filter(None, paths), is_directory)

    async def is_file_chosen(self, selection: Selection, file: int) -> bool:
        """Contents belong to a file and not to a name, so one chosen name is enough."""
        if file == keys.ROOT:
            return await selection.chooses([b"."], True)
        # In an ordinary directory, it may be left with names that have not been seen.
        for name in await self.names_in_new(file) or self.lost.get(file, []):
            if await self._is_chosen(selection, name, file):
                return True
        return False

    async def _fit_directories(self, chosen: set[Name], backwards: bool) -> None:
        """Brings the directories that chosen names need, and keeps those that do not get empty."""
        coming, going = (self.added, self.gained), (self.removed, self.lost)
        if backwards:
            coming, going = going, coming
        for name in self.names:
            while name in chosen and name[0] in coming[0]:
                if (name := coming[1][name[0]][0]) in chosen:
                    break
                chosen.add(name)
            await self._pace.step()
        for name in self.names:
            while name not in chosen and name[0] in going[0]:
                below, name = name, going[1][name[0]][0]
                if name not in chosen:
                    break
                if all(self.names[name]):
                    raise _inseparable(
                        f"the directory {show(await self.path(name))} cannot be replaced while "
                        f"{show(await self.path(below))} stays in it"
                    )
                chosen.remove(name)
            await self._pace.step()

    async def _require_whole_moves(self, chosen: set[Name]) -> None:
        for file, lost in self.lost.items():
            names = [*lost, *self.gained[file]] if file in self.gained else []
            if len({name in chosen for name in names}) > 1:
                ends = ({one in chosen: one for one in some} for some in (lost, self.gained[file]))
                halves = itertools.product(*(end.values() for end in ends))
                old, new = next(two for two in halves if (two[0] in chosen) != (two[1] in chosen))
                raise _inseparable(
                    f"{show(self.old_path(old) or OUT_OF_REACH)} was moved to "
                    f"{show(await self.path(new))}, and only half of that move is selected"
                )
            await self._pace.step()

    async def _require_no_loop(self, made: set[Name]) -> None:
        rooted = {keys.ROOT}
        for file in self.lost:
            trail: dict[int, Name] = {}
            at = file
            is_made = file in self.gained and self.gained[file][0] in made
            while is_made and at not in rooted and at not in trail:
                arrived = at in self.gained and self.gained[at][0] in made
                trail[at] = (self.gained[at] if arrived else await self.old.names(at))[0]
                at = trail[at][0]
                await self._pace.step()
            if at in trail:
                other = next(one for one in trail if one in self.gained and trail[one] not in made)
                raise _inseparable(
                    f"the move to {show(await self.path_of(file))} needs the move to "
                    f"{show(await self.path_of(other))}, or a directory would be inside itself"
                )
            rooted.update(trail)
            await self._pace.step()


def _inseparable(why: str) -> TxfsError:
    return TxfsError(errno.EINVAL, f"{why}; select both or neither")
