"""What differs between two states of the tree, by path, at the cost of what changed.

A moved directory is one change, which carries along everything in it that no other change names.
"""

import itertools
import stat
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator

import msgspec

from txfs.changes.pacing import Name, Pace, entries_after, names_after
from txfs.changes.packed import Sorter
from txfs.changes.patching import Patcher, Version
from txfs.changes.selection import EVERYTHING, Selection
from txfs.fs import directories, inodes, keys, xattrs
from txfs.fs.access import MAY_READ, MAY_SEARCH, Caller
from txfs.fs.inodes import Delta, Inode
from txfs.fs.paths import Paths
from txfs.store.layout import DATA, key_file
from txfs.txn.atoms import Span
from txfs.txn.versions import Overlay, Reader

_CONTENT_KINDS = {DATA[0], keys.APPENDED}
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
_FILES_BETWEEN_FORGETTING = 8192


class Change(msgspec.Struct, array_like=True, gc=False):
    change: str
    """A, M, D or R: added, modified, deleted or renamed."""
    path: bytes
    type: str
    old: Version | None
    new: Version | None
    displaced: bool = False
    """The old name was in a directory that has moved, so a new file at its path is unrelated."""
    also_modified: bool = False
    """Of a rename: the next change is a modification of the same file."""
    conflict: str | None = None
    """Why a merge could not bring it."""

    @property
    def old_path(self) -> bytes | None:
        return self.old.path if self.old and self.change == "R" else None


class Diff:
    """Paths that the caller could not reach are left out, and so is text that they cannot read."""

    def __init__(self, old: Reader, new: Reader, caller: Caller) -> None:
        self._old, self._new, self._caller = old, new, caller
        self._patcher = Patcher(old, new, caller)
        self._pace = Pace()
        self._selection = EVERYTHING
        self._forget_paths()
        # For patches, and only of paths below a directory that has moved:
        self._modified: set[bytes] = set()
        self._deleted: dict[bytes, Version | None] = {}
        """None once the deletion has been written."""

    def _forget_paths(self) -> None:
        """Empties the caches, which would otherwise grow with the number of directories."""
        self._old_paths = Paths(self._old, self._caller)
        self._new_paths = Paths(self._new, self._caller)
        self._listable = Paths(self._new, self._caller, MAY_READ | MAY_SEARCH)
        self._displaced: dict[int, bool] = {keys.ROOT: False}

    async def changes(
        self, changed_keys: Iterable[bytes], patch: bool, selection: Selection = EVERYTHING
    ) -> Iterator[Change]:
        """Sorted by path. `changed_keys` is in order, and holds at least every key that differs.

        With `patch`, `patch_parts` may be called for them. A move is shown if either of its
        paths is selected.
        """
        found = Sorter(list[Change], lambda one: (one.path, "DRAM".index(one.change)))
        self._selection = selection
        async for some in self._found(changed_keys):
            for change in some:
                if await self._is_selected(change):
                    found.add(change)
                await self._pace.step()
        if patch:
            await self._note_what_moves_carry(_joined(found))
        return _joined(found)

    async def _is_selected(self, change: Change) -> bool:
        for version in filter(None, (change.new, change.old)):
            if await self._selection.chooses([version.path], change.type == "directory"):
                return True
        return False

    async def _found(self, changed_keys: Iterable[bytes]) -> AsyncIterator[list[Change]]:
        """The changes of one file after another."""
        for count, (file, group) in enumerate(itertools.groupby(changed_keys, key_file), 1):
            kinds = set()
            for key in group:
                kinds.add(keys.kind_of(key))
                await self._pace.step()
            yield await self._of_file(file, kinds)
            if count % _FILES_BETWEEN_FORGETTING == 0:
                self._forget_paths()

    async def _note_what_moves_carry(self, changes: Iterable[Change]) -> None:
        """The patch of a moved directory names each file in it, ahead of that file's own change."""
        around: list[bytes] = []  # The moved directories whose files may still come.
        for change in changes:
            while around and change.path > around[-1] and not change.path.startswith(around[-1]):
                around.pop()
            if change.path.startswith(tuple(around)):
                if change.change == "M":
                    self._modified.add(change.path)
                elif change.change == "D":
                    self._deleted[change.path] = change.old
            if (change.change, change.type) == ("R", "directory"):
                around.append(change.path + b"/")
            await self._pace.step()

    async def _of_file(self, file: int, kinds: set[int]) -> list[Change]:
        old, new = inodes.find(self._old, file), inodes.find(self._new, file)
        inode = new or old
        if not inode:
            return []
        kind = type_name(inode)
        was = await self._names(self._old, self._old_paths, file, old)
        now = await self._names(self._new, self._new_paths, file, new)
        gone = {was[name]: self._is_displaced(name[0]) for name in was.keys() - now.keys()}
        come = {now[name] for name in now.keys() - was.keys()}
        # For each path that the file has now and had before: where it was.
        origins = {now[name]: was[name] for name in now.keys() & was.keys()}
        if len(now) > 1 and (listable := await self._names(self._new, self._listable, file, new)):
            # Writing to a file must not reveal its other names.
            origins = {path: origins[path] for path in listable.values() if path in origins}
        for path in [path for path in come if gone.get(path) is False]:
            origins[path] = path  # Its directory was replaced.
            come.remove(path)
            del gone[path]
        changes = []
        for origin, path in zip(sorted(gone), sorted(come), strict=False):
            changes.append(Change("R", path, kind, Version(origin, file), Version(path, file)))
            origins[path] = origin
            come.remove(path)
            del gone[origin]
        changes += [Change("D", path, kind, Version(path, file), None, gone[path]) for path in gone]
        changes += [Change("A", path, kind, None, Version(path, file)) for path in come]
        if old and new and origins and self._is_modified(file, old, new, kinds):
            changes += [
                Change("M", path, kind, Version(origin, file), Version(path, file))
                for path, origin in origins.items()
            ]
        return changes

    async def _names(
        self, reader: Reader, paths: Paths, file: int, inode: Inode | None
    ) -> dict[Name, bytes]:
        """The names that the caller may know of, with their paths."""
        if file == keys.ROOT:
            return {(file, b""): b"."}
        found: dict[Name, bytes] = {}
        last, left = None, inode.links if inode else 0
        while left > 0 and (names := names_after(reader, file, last)):
            found |= {name: path for name in names if (path := paths.join(*name))}
            last, left = names[-1], left - len(names)
            await self._pace.step()
        return found

    def _is_modified(self, file: int, old: Inode, new: Inode, kinds: set[int]) -> bool:
        if _access(old) != _access(new):
            return True
        if keys.XATTR in kinds:
            before, after = (xattrs.peek(side, file) for side in (self._old, self._new))
            if before != after:
                return True
        if old.is_directory:
            return False
        was, now = (inodes.delta_of(side, file) or Delta() for side in (self._old, self._new))
        if was.pending and was.mtime == now.mtime and not now.mtime_was_set:
            return (
                False  # An `add` or `append` that both sides have may since have been carried out.
            )
        return (
            (old.size, old.mtime, was.added) != (new.size, new.mtime, now.added)
            or bool(kinds & _CONTENT_KINDS)
            # A hole, or a cut and an extension, changes bytes without a write.
            or _erased(self._old, file, old) != _erased(self._new, file, new)
        )

    def _is_displaced(self, directory: int) -> bool:
        """Whether an old directory, or the nearest one above it that is left, has another path."""
        chain = []
        while directory not in self._displaced:
            chain.append(directory)
            if path := next(self._new_paths.of(directory), None):
                self._displaced[directory] = path != next(self._old_paths.of(directory))
            else:
                directory = directories.parent_of(self._old, directory)
        self._displaced.update(dict.fromkeys(chain, self._displaced[directory]))
        return self._displaced[directory]

    async def line_counts(self, change: Change) -> tuple[int, int] | None:
        """The lines added and removed. Those of a moved file are counted with its modification."""
        if change.type not in ("file", "symlink"):
            return None
        return (0, 0) if change.change == "R" else await self._patcher.count(change.old, change.new)

    async def patch_parts(self, change: Change) -> list[str]:
        """To be called for each of `changes` in turn. Joined, all the parts are one git patch."""
        if change.change == "D":
            return [await self._deletion(change.path, change.old)]
        if change.type != "directory":
            if change.also_modified:
                return []  # A move and an edit of one file must share a header.
            return [await self._patcher.patch(change.old, change.new, edited=change.change != "R")]
        if change.change == "R" and change.old and change.new:
            return await self._moves(change.old.path, change.new)
        return []

    async def _moves(self, top_origin: bytes, top: Version) -> list[str]:
        """A patch knows no directories, so each file in one that has moved is moved by itself."""
        parts, pending = [], deque([(top_origin, top)])
        while pending:
            origin, directory = pending.popleft()
            if not self._patcher.may_list(directory.file):
                parts.append(self._patcher.excuse("No permission to read", directory.path))
                continue
            for entry in await self._sorted_entries(directory.file):
                name, file = entry.name, entry.file
                await self._pace.step()
                if self._patcher.is_full:
                    return [*parts, self._patcher.excuse("Too large to show", top.path)]
                if not (number := self._old_number(directory.file, name, file)):
                    continue
                old = Version(origin + b"/" + name, number)
                new = Version(directory.path + b"/" + name, file)
                if stat.S_ISDIR(entry.type):
                    pending.append((old.path, new))
                elif new.path not in self._modified and await self._selection.chooses(
                    [old.path, new.path], False
                ):
                    # The file that was at this path goes first, or git would delete the new one.
                    parts.append(await self._deletion(new.path, None))
                    parts.append(await self._patcher.patch(old, new, edited=False))
        return parts

    async def _sorted_entries(self, directory: int) -> Iterable[directories.Entry]:
        entries = Sorter(list[directories.Entry], lambda entry: (entry.name, 0))
        last = None
        while some := entries_after(self._new, directory, last):
            for last in some:
                entries.add(last)
            await self._pace.step()
        return entries

    def _old_number(self, directory: int, name: bytes, file: int) -> int | None:
        """Of a file that had the same name in the same directory before."""
        before = directories.lookup(self._old, directory, name)
        return file if before and before.file == file else None

    async def _deletion(self, path: bytes, version: Version | None) -> str:
        """Each is written once, though one below a moved directory is asked for twice."""
        if path in self._deleted:
            version, self._deleted[path] = self._deleted[path], None
        return await self._patcher.patch(version, None, edited=True) if version else ""


def type_name(inode: Inode) -> str:
    return _TYPES.get(stat.S_IFMT(inode.mode), "special")


def _access(inode: Inode) -> tuple[object, ...]:
    return inode.mode, inode.uid, inode.gid, inode.acl, inode.default_acl


def _erased(reader: Reader, file: int, inode: Inode) -> list[Span]:
    """The ranges of the file in which a transaction has dropped the committed bytes."""
    if not stat.S_ISREG(inode.mode) or not isinstance(reader, Overlay):
        return []
    ranges = reader.changes().cuts.within(file, 0, inode.size)
    return [(low, min(high, inode.size)) for low, high in ranges]


def _joined(changes: Iterable[Change]) -> Iterator[Change]:
    """A file that takes the place of another of its type is, to the user, the same file changed."""
    for _, group in itertools.groupby(changes, lambda change: change.path):
        last, *others = group
        for change in others:
            replaces = change.change == "A" and change.type != "directory" and not last.displaced
            if replaces and (last.change, last.type) == ("D", change.type):
                conflict = change.conflict or last.conflict
                last = Change("M", last.path, last.type, last.old, change.new, conflict=conflict)
                continue
            last.also_modified = (last.change, change.change) == ("R", "M")
            yield last
            last = change
        yield last
