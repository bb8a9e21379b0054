"""What differs between two states of the tree, by path, at the cost of what changed.

A moved directory is one change, which carries along everything in it that no other change names.
"""

import itertools
import stat
from collections.abc import Iterable
from dataclasses import dataclass

import trio

from txfs.changes.patching import Patcher, Version
from txfs.fs import directories, inodes, keys, xattrs
from txfs.fs.access import MAY_READ, MAY_SEARCH, Caller
from txfs.fs.inodes import Delta, Inode
from txfs.fs.paths import Paths
from txfs.store.layout import DATA, key_file
from txfs.txn.versions import Overlay, Reader

_CONTENT_KINDS = {DATA[0], keys.APPENDED}
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}


@dataclass
class Change:
    change: str
    path: bytes
    type: str
    old: Version | None
    new: Version | None
    displaced: bool = False
    """Whether the old name was in a directory that has moved, so that its path means another."""

    @property
    def old_path(self) -> bytes | None:
        return self.old.path if self.old and self.change == "R" else None


class Diff:
    """Paths that the caller could not reach are left out, and so is text that they cannot read."""

    def __init__(self, old: Reader, new: Reader, caller: Caller) -> None:
        self._old, self._new = old, new
        self._old_paths, self._new_paths = Paths(old, caller), Paths(new, caller)
        self._listable = Paths(new, caller, MAY_READ | MAY_SEARCH)
        self._patcher = Patcher(old, new, caller)
        self._displaced: dict[int, bool] = {keys.ROOT: False}
        self._modified: set[bytes] = set()
        self._deletions: dict[bytes, Change] = {}
        """Those whose patch is still to come."""

    async def changes(self, changed_keys: Iterable[bytes]) -> list[Change]:
        """`changed_keys` is in order, and holds at least every key that differs."""
        changes: list[Change] = []
        for count, (file, group) in enumerate(itertools.groupby(changed_keys, key_file), 1):
            changes += self._of_file(file, set(map(keys.kind_of, group)))
            if count % 64 == 0:
                await trio.lowlevel.checkpoint()
        changes.sort(key=lambda one: (one.path, "DRAM".index(one.change)))
        changes = _join_replacements(changes)
        self._modified = {one.path for one in changes if one.change == "M"}
        self._deletions = {one.path: one for one in changes if one.change == "D"}
        return changes

    def _of_file(self, file: int, kinds: set[int]) -> list[Change]:
        old, new = inodes.find(self._old, file), inodes.find(self._new, file)
        inode = new or old
        if not inode:
            return []
        kind = _TYPES.get(stat.S_IFMT(inode.mode), "special")
        was, now = (
            _names(self._old, self._old_paths, file),
            _names(self._new, self._new_paths, file),
        )
        gone = {was[name]: self._is_displaced(name[0]) for name in was.keys() - now.keys()}
        come = {now[name] for name in now.keys() - was.keys()}
        # For each path that the file has now and had before: where it was.
        origins = {now[name]: was[name] for name in now.keys() & was.keys()}
        if len(now) > 1 and (listable := set(self._listable.of(file))):
            # Writing to a file must not reveal its other names.
            origins = {path: origins[path] for path in origins.keys() & listable}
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

    def _is_modified(self, file: int, old: Inode, new: Inode, kinds: set[int]) -> bool:
        if (old.mode, old.uid, old.gid) != (new.mode, new.uid, new.gid):
            return True
        if keys.XATTR in kinds:
            before, after = (xattrs.peek(side, file) for side in (self._old, self._new))
            if before != after:
                return True
        if old.is_directory:
            return False
        was, now = (inodes.delta_of(side, file) or Delta() for side in (self._old, self._new))
        if was.pending and was.mtime == now.mtime and not now.mtime_was_set:
            return False  # At most, a read has turned an `add` or `append` into a write.
        return (
            (old.size, old.mtime, was.added) != (new.size, new.mtime, now.added)
            or bool(kinds & _CONTENT_KINDS)
            # Cutting a file and extending it again changes its bytes without a write.
            or _shows_until(self._old, file, old) != _shows_until(self._new, file, new)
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

    async def patch(self, change: Change) -> str:
        """To be called for each of `changes` in turn. Together the answers are one git patch."""
        if change.change == "D":
            return await self._deletion(change.path)
        if change.type != "directory":
            if change.change == "R" and change.path in self._modified:
                return ""  # A move and an edit of one file must share a header.
            return await self._patcher.patch(change.old, change.new, edited=change.change != "R")
        if change.change != "R" or not change.old or not change.new:
            return ""
        # A patch knows no directories, so each file in this one moves.
        parts, pending = [], [(change.old.path, change.new)]
        for origin, directory in pending:
            if not self._patcher.may_list(directory.file):
                parts.append(self._patcher.excuse("No permission to read", directory.path))
                continue
            for entry in sorted(directories.entries(self._new, directory.file)):
                old = Version(origin + b"/" + entry.name, entry.file)
                new = Version(directory.path + b"/" + entry.name, entry.file)
                if not self._stayed(directory.file, entry):
                    continue
                if stat.S_ISDIR(entry.type):
                    pending.append((old.path, new))
                elif new.path not in self._modified:
                    # Once a patch has made a path, git takes that for what a deletion means.
                    parts.append(await self._deletion(new.path))
                    parts.append(await self._patcher.patch(old, new, edited=False))
                await trio.lowlevel.checkpoint()
        return "".join(parts)

    def _stayed(self, directory: int, entry: directories.Entry) -> bool:
        before = directories.lookup(self._old, directory, entry.name)
        return before is not None and before.file == entry.file

    async def _deletion(self, path: bytes) -> str:
        change = self._deletions.pop(path, None)
        return await self._patcher.patch(change.old, None, edited=True) if change else ""


def _names(reader: Reader, paths: Paths, file: int) -> dict[tuple[int, bytes], bytes]:
    if file == keys.ROOT:
        return {(file, b""): b"."}
    names = directories.names_of(reader, file)
    return {name: path for name in names if (path := paths.join(*name))}


def _shows_until(reader: Reader, file: int, inode: Inode) -> int:
    """How far the committed bytes show through a transaction's changes."""
    if not stat.S_ISREG(inode.mode) or not isinstance(reader, Overlay):
        return 0
    return min(inode.size, reader.changes().cuts.get(file, inode.size))


def _join_replacements(changes: list[Change]) -> list[Change]:
    """A file that takes the place of another of its type is, to the user, the same file changed."""
    joined: list[Change] = []
    for change in changes:
        last = joined[-1] if joined else None
        replaces = change.change == "A" and change.type != "directory"
        if (
            last
            and replaces
            and not last.displaced
            and (last.change, last.path, last.type) == ("D", change.path, change.type)
        ):
            last.change, last.new = "M", change.new
        else:
            joined.append(change)
    return joined
