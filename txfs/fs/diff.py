"""What differs between two states of the tree, by path, at the cost of what changed."""

import difflib
import itertools
import stat
from collections.abc import Iterable
from dataclasses import dataclass

import trio

from txfs.fs import commuting, directories, keys
from txfs.fs import inode as inodes
from txfs.fs.access import MAY_READ, Caller
from txfs.fs.inode import Inode
from txfs.fs.paths import Paths
from txfs.store.layout import DATA, key_file
from txfs.text import decode, show
from txfs.txn.versions import Overlay, Reader

MAX_PATCH_BYTES = 1 << 20
_CONTENT_KINDS = (DATA[0], keys.XATTR, keys.APPENDED)
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}


@dataclass
class Change:
    change: str
    path: bytes
    type: str
    old_file: int | None
    new_file: int | None
    old_path: bytes | None = None


class Diff:
    """Paths that the caller could not reach are left out, and so is text that they cannot read."""

    def __init__(self, old: Reader, new: Reader, caller: Caller) -> None:
        self._old, self._new, self._caller = old, new, caller
        self._old_paths, self._new_paths = Paths(old, caller), Paths(new, caller)

    async def changes(self, changed_keys: Iterable[bytes]) -> list[Change]:
        """`changed_keys` is in order, and holds at least every key that differs."""
        changes: list[Change] = []
        for count, (file, group) in enumerate(itertools.groupby(changed_keys, key_file), 1):
            rewritten = any(keys.kind_of(key) in _CONTENT_KINDS for key in group)
            changes += self._of_file(file, rewritten)
            if count % 64 == 0:
                await trio.lowlevel.checkpoint()
        return _join_replacements(
            sorted(changes, key=lambda one: (one.path, "DRAM".index(one.change)))
        )

    def _of_file(self, file: int, rewritten: bool) -> list[Change]:
        old, new = inodes.find(self._old, file), inodes.find(self._new, file)
        inode = new or old
        if not inode:
            return []
        kind = _TYPES.get(stat.S_IFMT(inode.mode), "special")
        was, now = (set(directories.names_of(side, file)) for side in (self._old, self._new))
        gone = sorted(filter(None, (self._old_paths.join(*name) for name in was - now)))
        come = sorted(filter(None, (self._new_paths.join(*name) for name in now - was)))
        moves = list(zip(gone, come, strict=False))
        changes = [Change("R", path, kind, None, None, old) for old, path in moves if old != path]
        changes += [Change("D", path, kind, file, None) for path in gone[len(moves) :]]
        changes += [Change("A", path, kind, None, file) for path in come[len(moves) :]]
        if old and new and (rewritten or _essence(old) != _essence(new)):
            kept = set(self._new_paths.of(file)) - set(come[len(moves) :])
            changes += [Change("M", path, kind, file, file) for path in kept]
        return changes

    async def patch(self, change: Change) -> str:
        if change.change == "R" or change.type in ("directory", "special"):
            return ""
        old, new = self._text(self._old, change.old_file), self._text(self._new, change.new_file)
        if isinstance(old, str) or isinstance(new, str):
            return f"{old if isinstance(old, str) else new!s}: {show(change.path)}\n"
        labels = (
            show(b"a/" + change.path) if change.old_file else "/dev/null",
            show(b"b/" + change.path) if change.new_file else "/dev/null",
        )
        return await trio.to_thread.run_sync(_unified, old, new, labels)

    def _text(self, reader: Reader, file: int | None) -> bytes | str:
        """The contents, or why they are not shown."""
        if file is None:
            return b""
        inode = inodes.peek(reader, file)
        if stat.S_ISLNK(inode.mode):
            return directories.link_target(reader, file)
        if not self._caller.may(inode, MAY_READ):
            return "No permission to read"
        delta = inodes.delta_of(reader, file)
        if inode.size + (delta.appended if delta else 0) > MAX_PATCH_BYTES:
            return "Too large to show"
        data = reader.read(file, 0, inode.size) if inode.size else b""
        if delta and delta.pending and isinstance(reader, Overlay):
            offset, end = commuting.outcome(reader, file, delta, lambda *_: data, inode.size)
            data = data[:offset] + end
        return "Binary file" if b"\0" in data else data


def _essence(inode: Inode) -> tuple[int, ...]:
    access = inode.mode, inode.uid, inode.gid
    return access if inode.is_directory else (*access, inode.size, inode.mtime)


def _join_replacements(changes: list[Change]) -> list[Change]:
    """A file that takes the place of another of its type is, to the user, the same file changed."""
    joined: list[Change] = []
    for change in changes:
        last = joined[-1] if joined else None
        replaces = change.change == "A" and change.type != "directory"
        if (
            last
            and replaces
            and (last.change, last.path, last.type) == ("D", change.path, change.type)
        ):
            last.change, last.new_file = "M", change.new_file
        else:
            joined.append(change)
    return joined


def _unified(old: bytes, new: bytes, labels: tuple[str, str]) -> str:
    lines = difflib.unified_diff(_lines(old), _lines(new), *labels)
    return "".join(
        line if line.endswith("\n") else line + "\n\\ No newline at end of file\n" for line in lines
    )


def _lines(data: bytes) -> list[str]:
    *whole, last = decode(data).split("\n")
    return [line + "\n" for line in whole] + ([last] if last else [])
