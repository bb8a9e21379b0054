"""Recovers a tree that a crash left, and decides whether the result is wholly old or new."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from tools.dircrash import trees
from tools.dircrash.planning import PROJECT, Case
from tools.dircrash.trees import Picture, State
from txfs.inplace.commit import recovery
from txfs.inplace.commit.pending import WORK


class ViolationError(Exception):
    pass


@contextmanager
def built(state: State, parent: str) -> Iterator[tuple[bytes, trees.Aliases]]:
    top = os.fsencode(tempfile.mkdtemp(dir=parent))
    os.rmdir(top)
    try:
        yield top, trees.build(state, top)
    finally:
        shutil.rmtree(top)


def recover(top: bytes) -> bool:
    """What `txfs recover` does. The record is in the project, or else right above it."""
    homes = [path for path in (top, top + b"/" + PROJECT) if os.path.lexists(path + b"/" + WORK)]
    return all(recovery.recover(os.fsdecode(home), lambda _: None) for home in homes)


class Judge:
    def __init__(self, case: Case) -> None:
        self.user = case.user
        self.old = _timeless(trees.picture(case.old))
        self.new = _timeless(trees.picture(case.new))
        self.unsynced: bytes | None = None
        """A file that was written just before the commit, so that its old bytes are uncertain."""
        self.intruded = False
        """Whether someone changed files after the commit point, so that versions are kept."""

    def recovered(self, top: bytes) -> Picture:
        try:
            with trees.acting_as(self.user):
                clean = recover(top)
        except OSError as error:
            raise ViolationError(f"recovery failed: {error}") from error
        if not clean and not self.intruded:
            raise ViolationError("recovery blames someone else for a change")
        return _timeless(trees.picture(trees.read(top)))

    def judge(self, top: bytes, committed: bool) -> bool:
        """Returns whether the tree came out new."""
        found = self.recovered(top)
        if found == self.new:
            return True
        if self.unsynced in found:
            found[self.unsynced] = self.old[self.unsynced]
        if found != self.old:
            nearest = min((trees.differences(one, found) for one in (self.old, self.new)), key=len)
            raise ViolationError("\n".join(["the tree is neither old nor new:", *nearest[:5]]))
        if committed:
            raise ViolationError("a commit that had been answered is lost")
        return False


def _timeless(picture: Picture) -> Picture:
    """A crash can change the time of the directory that holds the work directory, and what
    is kept has the time of its keeping."""
    result = dict(picture)
    for path, (facts, data, first) in picture.items():
        if path in (b"", PROJECT) or b"/txfs-kept-" in path:
            result[path] = facts._replace(mtime_ns=0), data, first
    return result
