"""Reaches the files below a directory at any depth, following no link and crossing no mount."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from txfs.errors import TxfsError
from txfs.inplace.commit import host
from txfs.inplace.commit.host import Status
from txfs.text import show

_HANDLE = os.O_PATH | os.O_NOFOLLOW
_MOST_OPEN = 64
_NAME = rb"(?!\.\.?(?:/|\Z))[^/\0]{1,255}"
_PLAIN = re.compile(rb"%b(?:/%b)*" % (_NAME, _NAME))
ABSENT = FileNotFoundError, NotADirectoryError


def split(path: bytes) -> tuple[bytes, bytes]:
    parent, _, name = path.rpartition(b"/")
    return parent, name


def parent_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def join(parent: bytes, name: bytes) -> bytes:
    return parent + b"/" + name if parent and name else parent or name


def depth(path: bytes) -> int:
    return path.count(b"/") + bool(path)


def lineage(path: bytes) -> Iterator[bytes]:
    """The path and those above it, nearest first, without the root."""
    while path:
        yield path
        path = parent_of(path)


def is_plain(path: bytes) -> bool:
    """Whether it is the root or a path that can only lead down."""
    return not path or _PLAIN.fullmatch(path) is not None


class Tree:
    def __init__(self, directory: str) -> None:
        self.path = directory
        with host.closing(os.open(directory, os.O_PATH | os.O_DIRECTORY)) as handle:
            try:
                self.root = host.reopen(handle)
            except OSError as error:
                raise OSError(error.errno, error.strerror, directory) from None
        self._mount = host.status(self.root).mount
        self.is_layered = host.is_overlay(self.root)
        self._pinned = {b"": self.root}
        self._recent: dict[bytes, int] = {}
        self._last = b"", self.root

    def __enter__(self) -> "Tree":
        return self

    def __exit__(self, *_: object) -> None:
        self.forget()
        while self._pinned:
            os.close(self._pinned.popitem()[1])

    def absolute(self, path: bytes) -> str:
        return os.path.join(self.path, os.fsdecode(path)) if path else self.path

    def show(self, path: bytes) -> str:
        return show(self.absolute(path))

    def pin(self, path: bytes, descriptor: int) -> None:
        """From now on the path means this directory, whoever renames it. Takes the descriptor."""
        self._pinned[path], self._last = descriptor, (path, descriptor)

    def forget(self) -> None:
        """Must be called when directories may have moved."""
        self._last = b"", self.root
        while self._recent:
            os.close(self._recent.popitem()[1])

    def directory(self, path: bytes) -> int:
        """A descriptor that stays ours, and stays valid over the next call too."""
        if path == self._last[0]:
            return self._last[1]
        wanted, missing, self._last = path, [], (b"", self.root)
        while path not in self._pinned and path not in self._recent:
            missing.append(path)
            path = parent_of(path)
        if path in self._pinned:
            descriptor = self._pinned[path]
        else:
            descriptor = self._recent[path] = self._recent.pop(path)
        for count, path in enumerate(reversed(missing)):
            with self.blaming(path):
                descriptor = os.open(split(path)[1], _HANDLE | os.O_DIRECTORY, dir_fd=descriptor)
            try:
                self._require_here(path, host.status(descriptor))
            except BaseException:
                os.close(descriptor)
                raise
            if count >= _MOST_OPEN // 2:  # a deep walk must not push out the last answer
                os.close(self._recent.pop(parent_of(path)))
            elif len(self._recent) >= _MOST_OPEN:
                os.close(self._recent.pop(next(iter(self._recent))))
            self._recent[path] = descriptor
        self._last = wanted, descriptor
        return descriptor

    def entry(self, path: bytes) -> tuple[int, bytes]:
        parent, _, name = path.rpartition(b"/")
        return self.directory(parent), name

    def status(self, path: bytes) -> Status | None:
        parent, _, name = path.rpartition(b"/")
        try:
            found = host.status(self.directory(parent), name)
        except ABSENT:
            return None
        except OSError as error:
            self.blame(path, error)
            raise
        if found.mount != self._mount:
            raise self._elsewhere(path, found)
        return self._lasting(found) if self.is_layered else found

    def status_of(self, descriptor: int, name: bytes = b"") -> Status:
        return self._lasting(host.status(descriptor, name))

    def _lasting(self, found: Status) -> Status:
        """On overlayfs, a file is born again when it is copied up."""
        return found._replace(identity=(found.identity[0], 0)) if self.is_layered else found

    @contextmanager
    def handle(self, path: bytes) -> Iterator[int]:
        """The file itself, of whatever type, opened with O_PATH."""
        try:
            directory, name = self.entry(path)
            descriptor = os.open(name or b".", _HANDLE, dir_fd=directory)
            try:
                self._require_here(path, host.status(descriptor))
                yield descriptor
            finally:
                os.close(descriptor)
        except OSError as error:
            self.blame(path, error)
            raise

    def allows(self, path: bytes, access: int) -> bool:
        with self.handle(path) as handle:
            return os.access(host.through(handle), access, effective_ids=True)

    def rename(self, source: bytes, target: bytes, flags: int = host.NOREPLACE) -> None:
        host.rename(*self.entry(source), *self.entry(target), flags)

    def link(self, source: bytes, target: bytes) -> None:
        (here, old), (there, new) = self.entry(source), self.entry(target)
        os.link(old, new, src_dir_fd=here, dst_dir_fd=there, follow_symlinks=False)

    @contextmanager
    def blaming(self, path: bytes) -> Iterator[None]:
        """Gives the errors of the block a path that means something to the user."""
        try:
            yield
        except OSError as error:
            self.blame(path, error)
            raise

    def blame(self, path: bytes, error: OSError) -> None:
        named = isinstance(error.filename, str) and error.filename.startswith(self.path)
        if not named and not isinstance(error, TxfsError):
            error.filename = self.absolute(path)

    def scattered(self) -> TxfsError:
        return TxfsError(
            errno.ENOTSUP,
            f"{self.show(b'')} is on an overlayfs with layers on several filesystems, whose inode "
            "numbers would not outlast a crash; mount it with xino=on",
        )

    def _require_here(self, path: bytes, found: Status) -> None:
        if found.mount != self._mount:
            raise self._elsewhere(path, found)

    def _elsewhere(self, path: bytes, found: Status) -> TxfsError:
        if self.is_layered and found.mount[2] == self._mount[2]:
            return self.scattered()
        return TxfsError(
            errno.EXDEV,
            f"{self.show(path)} is another mount, and one commit cannot span two; "
            "leave it out with --exclude",
        )
