"""From paths to files, with the checks that the kernel would make, and from files to paths."""

import errno
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from txfs.errors import TxfsError
from txfs.fs import attributes, directories, inodes, keys
from txfs.fs.access import MAY_SEARCH, SYSTEM, Caller
from txfs.fs.inodes import Inode
from txfs.text import show
from txfs.txn.atoms import ACCESS, READ
from txfs.txn.versions import Reader

MAX_PATH = 4096
STRIDE = 256
"""So many names take a few milliseconds to look up."""
_MAX_SYMLINKS = 40
_PREFIXES_KEPT = 256


class Place(NamedTuple):
    """Where a path leads. If `file` is None, `name` is missing and `rest` was to follow it."""

    directory: int
    name: bytes
    file: int | None
    rest: list[bytes]


LockChoice = Callable[[int, Inode, bytes], int]
"""From a directory, its inode and a name in it: the mode in which to lock the name."""


class Walk:
    """Follows a path, a stride at a time: through symbolic links it can have 80,000 names.

    It moves past a name only once it has all locks for it, so `advance` can be called again after a
    wait. It never reads a file's length.
    """

    def __init__(self, caller: Caller, path: bytes, *, follow: bool = True) -> None:
        if b"\0" in path:
            raise TxfsError(errno.EINVAL, "a path cannot hold a zero byte")
        if len(path) >= MAX_PATH:
            raise TxfsError(errno.ENAMETOOLONG, f"a path has at most {MAX_PATH - 1} bytes")
        self._caller = caller
        self._follow = follow
        self._wants_directory = names_a_directory(path)
        self._trail = [(keys.ROOT, b"", keys.ROOT)]
        self._pending = _components(path)
        self._symlinks = 0
        self._searched: tuple[int, Inode] | None = None
        """The last directory that the caller was found to be allowed to search."""
        self.steps = 0

    def catch_up_with(self, earlier: "Walk") -> None:
        """Skips the directories that the same caller and reader have just passed through.

        No name may have been removed since.
        """
        pending, trail, self._searched = self._pending, self._trail, earlier._searched
        for passed in earlier._trail[1:]:
            if len(pending) < 2 or pending[-1] != passed[1]:
                return
            trail.append(passed)
            pending.pop()

    def advance(self, reader: Reader, lock_last: LockChoice | None = None) -> Place | None:
        """None if the end is more than a stride away. The last name is looked up anew each time."""
        pending, trail = self._pending, self._trail
        for _ in range(STRIDE):
            if not pending:
                return Place(*trail[-1], [])
            self.steps += 1
            name, directory, is_last = pending[-1], trail[-1][2], len(pending) == 1
            parent = self._search(reader, directory)
            if name == b"..":
                if len(trail) == 1:
                    raise TxfsError(errno.EXDEV, "the path leads out of the mount")
                del trail[-1], pending[-1]
                continue
            mode = lock_last(directory, parent, name) if lock_last and is_last else READ
            entry = directories.lookup(reader, directory, name, mode)
            if not entry:
                return Place(directory, name, None, pending[-2::-1])
            if stat.S_ISLNK(entry.type) and (self._follow or not is_last):
                pending[-1:] = self._target(reader, parent, entry.file)
            elif not is_last:
                trail.append((directory, pending.pop(), entry.file))
            elif self._wants_directory and not stat.S_ISDIR(entry.type):
                raise _not_a_directory(name)
            else:
                return Place(directory, name, entry.file, [])
        return None

    def _search(self, reader: Reader, directory: int) -> Inode:
        if self._searched and self._searched[0] == directory:
            return self._searched[1]
        inode = attributes.get(reader, directory, ACCESS)
        if not inode.is_directory:
            raise _not_a_directory(self._trail[-1][1])
        self._caller.require(inode, MAY_SEARCH)
        self._searched = directory, inode
        return inode

    def _target(self, reader: Reader, parent: Inode, link: int) -> list[bytes]:
        if self._symlinks >= _MAX_SYMLINKS:
            raise TxfsError(
                errno.ELOOP, f"the path passes through more than {_MAX_SYMLINKS} symbolic links"
            )
        # As with the kernel's protected_symlinks, a stranger's link in /tmp is not followed.
        shared = parent.mode & stat.S_ISVTX and parent.mode & stat.S_IWOTH
        if shared and inodes.peek(reader, link).uid not in (self._caller.uid, parent.uid):
            raise TxfsError(
                errno.EACCES,
                "Permission denied: the path passes through another user's symbolic link in a "
                "shared directory; name its target instead",
            )
        target = directories.link_target(reader, link)
        if target.startswith(b"/"):
            raise TxfsError(
                errno.EXDEV,
                "the path passes through an absolute symbolic link; name its target instead",
            )
        self._symlinks += 1
        return _components(target)


def _not_a_directory(name: bytes) -> TxfsError:
    return TxfsError(errno.ENOTDIR, f"{show(name)} is not a directory")


def resolve(reader: Reader, caller: Caller, path: bytes, *, follow: bool = True) -> Place:
    """A whole walk without a break."""
    walk = Walk(caller, path, follow=follow)
    while not (place := walk.advance(reader)):
        pass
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
        self._above: dict[int, tuple[int, bytes] | None] = {}
        """For each directory: its parent and its name there, or None if it is out of reach."""
        self._prefixes: dict[int, bytes] = {}
        """Only a few recent ones, since all of a deep path's grow with the square of its depth."""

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
        at, names = directory, [b""]
        while at not in self._prefixes:
            above = self._step_up(at)
            if not above or len(names) > len(self._above):  # Only a damaged store has a loop.
                return None
            if at == keys.ROOT:
                break
            at, name = above
            names.append(name)
        prefix = self._prefixes.get(at, b"") + b"/".join(reversed(names))
        if len(self._prefixes) >= _PREFIXES_KEPT:
            self._prefixes.clear()
        self._prefixes[directory] = prefix
        return prefix

    def _step_up(self, directory: int) -> tuple[int, bytes] | None:
        if directory not in self._above:
            inode, above = inodes.find(self._reader, directory), None
            if inode and self._caller.may(inode, self._needs):
                root = (directory, b"") if directory == keys.ROOT else None
                above = root or next(directories.names_of(self._reader, directory), None)
            self._above[directory] = above
        return self._above[directory]
