"""Shows one file's change in the format of `git diff`, which `git apply` and `patch -p1` read."""

import re
import stat
from typing import NamedTuple

import trio

from txfs.changes.hunks import hunks
from txfs.fs import commuting, directories, inodes
from txfs.fs.access import MAY_READ, MAY_SEARCH, Caller
from txfs.text import decode, show
from txfs.txn.versions import Overlay, Reader

MAX_FILE_BYTES = 1 << 20
MAX_PATCH_BYTES = 64 << 20
"""Beyond this, changed files are only named. The patch waits in memory until it is read."""
_UNPRINTABLE = re.compile(rb'[^ -~]|["\\]')


class Version(NamedTuple):
    """A file under one of its paths, on one side of a diff."""

    path: bytes
    file: int


class Patcher:
    def __init__(self, old: Reader, new: Reader, caller: Caller) -> None:
        self._old, self._new, self._caller = old, new, caller
        self._room = MAX_PATCH_BYTES
        self._elsewhere: dict[int, tuple[Reader, int] | None] = {}

    def take_old_text(self, file: int, source: tuple[Reader, int] | None) -> None:
        """For a file whose contents the old side lacks: the file that has them, if any does."""
        self._elsewhere[file] = source

    @property
    def is_full(self) -> bool:
        return self._room <= 0

    def may_list(self, directory: int) -> bool:
        sides = inodes.find(self._old, directory), inodes.find(self._new, directory)
        return all(self._caller.may(inode, MAY_READ | MAY_SEARCH) for inode in sides if inode)

    @staticmethod
    def excuse(reason: str, path: bytes) -> str:
        return f"{reason}: {show(path)}\n"

    async def patch(self, old: Version | None, new: Version | None, edited: bool) -> str:
        """Without `edited`, the file has only moved."""
        source, target = old or new, new or old
        assert source and target
        old_mode, new_mode = _mode(self._old, old), _mode(self._new, new)
        if not (old_mode or new_mode):
            return ""
        labels = _quote(b"a/" + source.path), _quote(b"b/" + target.path)
        header, body = [], ""
        if not old or not new:
            header.append(
                f"new file mode {new_mode:o}" if new else f"deleted file mode {old_mode:o}"
            )
        elif old_mode != new_mode or stat.S_ISLNK(new_mode):
            # `patch` takes whatever has no mode for a regular file.
            header += f"old mode {old_mode:o}", f"new mode {new_mode:o}"
        if source.path != target.path:
            header += f"rename from {_quote(source.path)}", f"rename to {_quote(target.path)}"
        if edited:
            before, after = self._old_text(old), self._text(self._new, new)
            if isinstance(before, str):
                return self.excuse(before, target.path)
            if isinstance(after, str):
                return self.excuse(after, target.path)
            if before != after:
                body = await trio.to_thread.run_sync(hunks, decode(before), decode(after))
            elif not new:
                header.append("index e69de29..0000000")  # Or `patch` keeps an empty file.
        if not body and (source.path, old_mode) == (target.path, new_mode):
            return ""
        if body:
            header.append(f"--- {labels[0] if old else '/dev/null'}")
            header.append(f"+++ {labels[1] if new else '/dev/null'}")
        text = "\n".join([f"diff --git {labels[0]} {labels[1]}", *header, body])
        self._room -= len(text)
        return text

    async def count(self, old: Version | None, new: Version | None) -> tuple[int, int] | None:
        """The lines added and removed, if both sides have text to show."""
        before, after = self._old_text(old), self._text(self._new, new)
        if isinstance(before, str) or isinstance(after, str):
            return None
        if not (before and after):
            return _lines(after), _lines(before)
        body = await trio.to_thread.run_sync(hunks, decode(before), decode(after))
        return body.count("\n+"), body.count("\n-")

    def _old_text(self, version: Version | None) -> bytes | str:
        if not version or version.file not in self._elsewhere:
            return self._text(self._old, version)
        if source := self._elsewhere[version.file]:
            return self._text(source[0], Version(version.path, source[1]))
        return "The version that was merged before is gone"

    def _text(self, reader: Reader, version: Version | None) -> bytes | str:
        """The contents, or why they are not shown."""
        if version is None:
            return b""
        file = version.file
        inode = inodes.peek(reader, file)
        if stat.S_ISLNK(inode.mode):
            return directories.link_target(reader, file)
        if not self._caller.may(inode, MAY_READ):
            return "No permission to read"
        delta = inodes.delta_of(reader, file)
        if inode.size + (delta.appended if delta else 0) > min(MAX_FILE_BYTES, self._room):
            return "Too large to show"
        data = reader.read(file, 0, inode.size) if inode.size else b""
        if delta and delta.pending and isinstance(reader, Overlay):
            offset, end = commuting.outcome(reader, file, delta, lambda *_: data, inode.size)
            data = data[:offset] + end
        return "Binary file" if b"\0" in data else data


def _lines(text: bytes) -> int:
    return text.count(b"\n") + (text[-1:] not in (b"", b"\n"))


def _mode(reader: Reader, version: Version | None) -> int:
    """The mode as git writes it. 0 for what a patch cannot hold."""
    mode = inodes.peek(reader, version.file).mode if version else 0
    return stat.S_IFLNK if stat.S_ISLNK(mode) else mode if stat.S_ISREG(mode) else 0


def _quote(path: bytes) -> str:
    escaped = _UNPRINTABLE.sub(lambda match: b"\\%03o" % match[0][0], path).decode()
    return f'"{escaped}"' if "\\" in escaped or " " in escaped else escaped
