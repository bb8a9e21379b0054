"""Keeps apart the commits on a directory, on those above it and on those below it.

Nothing may be created to lock, and `flock` on a directory is the user's to take. So a commit
puts *marks* on the directories themselves: read locks of `fcntl` on one byte, the only kind that
a directory can have. It sets its own mark first and then looks for those of others, so of two
that collide at least one sees the other. The kernel drops the marks of a process that dies.
"""

import fcntl
import os
import random
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from txfs.inplace.commit import host
from txfs.inplace.commit.pending import Check, Tell, upwards
from txfs.inplace.commit.tree import Tree

_HERE, _BELOW = 0x74786673, 0x74786675  # the bytes that say where a commit is
_FLOCK = struct.Struct("hhqqi4x")
_SILENCE = 2.0


class Patience:
    """Paces a wait that has to poll, and on a terminal says once what takes so long."""

    def __init__(self, tell: Tell, check: Check | None = None) -> None:
        self._tell = tell if os.isatty(2) else None
        self._check = check
        self._start = time.monotonic()

    @property
    def waited(self) -> float:
        return time.monotonic() - self._start

    def pause(self, reason: str) -> None:
        if self._check:
            self._check()
        if self._tell and self.waited > _SILENCE:
            self._tell(f"waiting for {reason}")
            self._tell = None
        time.sleep(random.uniform(0.001, min(0.1, 0.004 + self.waited / 4)))


@contextmanager
def exclusively(directory: str, tell: Tell, check: Check | None = None) -> Iterator[Tree]:
    patience = Patience(tell, check)
    while True:
        with Tree(directory) as tree, ExitStack() as marks:
            reason = f"another commit on, above or below {tree.show(b'')}"
            above = reversed(upwards(directory)[1:])
            if all(_pass(place, marks) for place in above) and _claim(tree):
                # Newcomers below now stand back, so this wait ends.
                while _is_marked(tree.root, _BELOW):
                    patience.pause(reason)
                if os.path.samestat(os.fstat(tree.root), os.stat(directory)):
                    yield tree
                    return
        patience.pause(reason)


def _pass(directory: str, marks: ExitStack) -> bool:
    try:
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:
        return True  # A commit up there still notices our work directory.
    marks.enter_context(host.closing(descriptor))
    lock(descriptor, fcntl.F_RDLCK, _BELOW, 1)
    return not _is_marked(descriptor, _HERE)


def _claim(tree: Tree) -> bool:
    lock(tree.root, fcntl.F_RDLCK, _HERE, 1)
    return not _is_marked(tree.root, _HERE)


def _is_marked(descriptor: int, byte: int) -> bool:
    return holder(descriptor, byte, 1) is not None


def request(kind: int, start: int = 0, length: int = 0) -> bytes:
    return _FLOCK.pack(kind, os.SEEK_SET, start, length, 0)


def lock(descriptor: int, kind: int, start: int = 0, length: int = 0) -> None:
    """Takes a lock of `fcntl` that belongs to the open file, or raises `BlockingIOError`."""
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request(kind, start, length))


def holder(descriptor: int, start: int = 0, length: int = 0) -> int | None:
    """If anyone else has a lock of `fcntl` on the range: the process, or -1 if that is unknown."""
    question = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, length, 0)
    kind, _, _, _, process = _FLOCK.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, question))
    return None if kind == fcntl.F_UNLCK else int(process)
