"""From paths to files, with the checks that the kernel would make, and from files to paths."""

import errno
import stat
from collections.abc import Iterator
from typing import NamedTuple

from txfs.errors import TxfsError
from txfs.fs import attributes, directories, inodes, keys
from txfs.fs.access import MAY_SEARCH, SYSTEM, Caller
from txfs.txn.atoms import ACCESS, READ
from txfs.txn.versions import Reader

MAX_PATH = 4096
_MAX_SYMLINKS = 40


class Place(NamedTuple):
    """Where a path leads. If `file` is None, `name` is missing and `rest` was to follow it."""

    directory: int
    name: bytes
    file: int | None
    rest: list[bytes]


def resolve(
    reader: Reader, caller: Caller, path: bytes, *, follow: bool = True, mode: int = READ
) -> Place:
    """Never reads a file's length. `mode` is the lock for the last name."""
    if len(path) >= MAX_PATH or b"\0" in path:
        raise TxfsError(errno.EINVAL if b"\0" in path else errno.ENAMETOOLONG)
    trail = [Place(keys.ROOT, b"", keys.ROOT, [])]
    pending, symlinks = _components(path), 0
    while pending:
        name, directory = pending.pop(), trail[-1].file
        assert directory is not None
        parent = attributes.get(reader, directory, ACCESS)
        if not parent.is_directory:
            raise TxfsError(errno.ENOTDIR)
        caller.require(parent, MAY_SEARCH)
        if name == b"..":
            trail.pop()
            if not trail:
                raise TxfsError(errno.EXDEV, "the path leads out of the mount")
            continue
        entry = directories.lookup(reader, directory, name, READ if pending else mode)
        if not entry:
            return Place(directory, name, None, pending[::-1])
        if not stat.S_ISLNK(entry.type) or not (follow or pending):
            trail.append(Place(directory, name, entry.file, []))
            continue
        symlinks += 1
        if symlinks > _MAX_SYMLINKS:
            raise TxfsError(errno.ELOOP)
        # As with the kernel's protected_symlinks, a stranger's link in /tmp is not followed.
        shared = parent.mode & stat.S_ISVTX and parent.mode & stat.S_IWOTH
        if shared and inodes.peek(reader, entry.file).uid not in (caller.uid, parent.uid):
            raise TxfsError(errno.EACCES)
        target = directories.link_target(reader, entry.file)
        if target.startswith(b"/"):
            raise TxfsError(errno.EXDEV, "the path passes through an absolute symbolic link")
        pending += _components(target)
    place = trail[-1]
    assert place.file is not None
    if names_a_directory(path) and not inodes.peek(reader, place.file).is_directory:
        raise TxfsError(errno.ENOTDIR)
    return place


def names_a_directory(path: bytes) -> bool:
    return path.endswith((b"/", b"/.", b"/.."))


def _components(path: bytes) -> list[bytes]:
    return [name for name in reversed(path.split(b"/")) if name not in (b"", b".")]


class Paths:
    """The paths in one state that a caller may know of. Takes no locks."""

    def __init__(self, reader: Reader, caller: Caller = SYSTEM, needs: int = MAY_SEARCH) -> None:
        """`needs` is what the caller must be allowed in each directory on the way."""
        self._needs = needs
        self._reader = reader
        self._caller = caller
        self._prefixes: dict[int, bytes | None] = {}

    def of(self, file: int) -> Iterator[bytes]:
        if file == keys.ROOT:
            yield b"."
        for directory, name in directories.names_of(self._reader, file):
            if (path := self.join(directory, name)) is not None:
                yield path

    def join(self, directory: int, name: bytes) -> bytes | None:
        prefix = self._prefix(directory)
        return None if prefix is None else prefix + name

    def _prefix(self, directory: int) -> bytes | None:
        chain = []
        while directory not in self._prefixes:
            self._prefixes[directory] = None
            inode = inodes.find(self._reader, directory)
            if not inode or not self._caller.may(inode, self._needs):
                break
            if directory == keys.ROOT:
                self._prefixes[directory] = b""
            elif above := next(directories.names_of(self._reader, directory), None):
                chain.append((directory, above[1]))
                directory = above[0]
        prefix = self._prefixes[directory]
        for below, name in reversed(chain):
            prefix = self._prefixes[below] = None if prefix is None else prefix + name + b"/"
        return prefix
