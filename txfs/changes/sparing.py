"""Applies a merge's selection to the names that only the mount has."""

import errno
from collections.abc import Iterable

from txfs.changes.changeset import OUT_OF_REACH, Part
from txfs.changes.comparison import Comparison
from txfs.changes.pacing import Name
from txfs.changes.selection import Selection
from txfs.changes.sides import NOTHING
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.access import MAY_READ, MAY_SEARCH
from txfs.text import show


class Sparing:
    """Where the branch's owner may not look, it finds nothing, or patterns could guess names."""

    def __init__(self, both: Comparison, selection: Selection) -> None:
        self._changes, self._three, self._rights = both.changes, both.three, both.rights
        self._old, self._mount, self._selection = both.ancestor.side, both.mount, selection
        self._above: dict[int, Name] = {}

    async def changes_to_leave(self) -> Part:
        """The branch's changes that would touch what is not selected on the mount."""
        changes, left = self._changes, Part(set(), set())
        if self._selection.is_everything:
            return left
        for name, (was, now) in changes.names.items():
            is_kept = not now and await self._holds_unselected(name, was)
            if is_kept or await self._is_excluded(name, was, now):
                left.names.add(name)
                while name[0] in changes.removed:
                    if changes.names[name := changes.lost[name[0]][0]].now:
                        break
                    left.names.add(name)
            await self._mount.pace.step()
        for file in changes.touched if self._selection.leaves_some else ():
            names = await changes.names_in_new(file)
            if names and all([await self._is_excluded(name, file) for name in names]):
                left.files.add(file)
        return left

    async def require_none_excluded(self, swept: Iterable[Name]) -> None:
        """`swept` has the mount's names that go only because their directory does."""
        for name in swept if self._selection.leaves_some else ():
            is_directory = await self._mount.is_directory(await self._mount.lookup(name))
            if await self._selection.excludes(path := await self._path(name), is_directory):
                raise TxfsError(
                    errno.EINVAL,
                    f"{show(path if await self._may_list(name[0]) else OUT_OF_REACH)} is excluded, "
                    "but the branch would replace a directory above it; nothing was merged: "
                    "exclude that directory too, or move what you want to keep out of it",
                )

    async def _path(self, name: Name) -> bytes:
        directory, names = name[0], [name[1]]
        while directory != keys.ROOT:
            if directory not in self._above:
                self._above[directory] = (await self._mount.names(directory))[0]
            directory, last = self._above[directory]
            names.append(last)
            await self._mount.pace.step()
        return b"/".join(reversed(names))

    async def _may_list(self, directory: int) -> bool:
        rights = self._rights
        return await rights.may_enter(directory) and await rights.may(directory, MAY_READ)

    async def _twin(self, file: int) -> int:
        is_old = file and file not in self._changes.added
        return await self._three.twins.of(file) if is_old else NOTHING

    async def _is_excluded(self, name: Name, *files: int) -> bool:
        """By where the name would be on the mount, or by where the mount has moved its files."""
        changes, excludes = self._changes, self._selection.excludes
        if not self._selection.leaves_some:
            return False
        directory, below = name
        while not (twin := await self._twin(directory)):
            is_new = directory in changes.added
            directory, last = (
                changes.gained[directory] if is_new else await self._old.names(directory)
            )[0]
            below = last + b"/" + below
        is_directory = any([await changes.is_directory(file) for file in files])
        spots = [(twin, below)] if await self._rights.may_enter(twin) else []
        for file in files:
            spots += await self._moved_to(file)
        return any([await excludes(await self._path(spot), is_directory) for spot in spots])

    async def _moved_to(self, file: int) -> list[Name]:
        before = {await self._three.spot(name) for name in await self._old.names(file)}
        now = set(await self._mount.names(await self._twin(file)))
        return [one for one in now - before if before - now and await self._may_list(one[0])]

    async def _holds_unselected(self, name: Name, file: int) -> bool:
        """Whether the mount has put such a name anywhere in a directory that the branch removed."""
        changes = self._changes
        if file not in changes.removed or not await changes.is_directory(file):
            return False
        top = await self._twin(file)
        if not top or not await self._may_list(top):
            return False
        spot = (await self._mount.names(top))[0]
        known = await self._path(spot), changes.old_path(name), await changes.new_path(name)
        pending = [(top, set(filter(None, known)))]
        while pending:
            directory, paths = pending.pop()
            async for entries in self._mount.entries(directory):
                for entry in entries:
                    if directory == top and (file, entry.name) in changes.names:
                        continue
                    below = {path + b"/" + entry.name for path in paths}
                    is_directory = await self._mount.is_directory(entry.file)
                    if not await self._selection.chooses(below, is_directory):
                        return True
                    if is_directory and await self._rights.may(entry.file, MAY_READ | MAY_SEARCH):
                        pending.append((entry.file, below))
        return False
