"""The work directory: its files, who may have made it, and how far its commit has come.

0, 1, ...   the slots: new files and trees, and later those that they displaced
data        the new bytes of the files that are written in place, and hashes of the old ones
reserve     room for the steps
draft       the record, or another file, while it is being made
redo.N      the record, when N rounds are over. Without one, all here is rubbish.
"""

import errno
import os
import re
import stat
from collections.abc import Callable
from contextlib import suppress

from txfs.errors import TxfsError
from txfs.inplace.commit import attributes, host, record
from txfs.inplace.commit.host import Identity, Status
from txfs.inplace.commit.pending import WORK
from txfs.inplace.commit.record import Attributes, Record
from txfs.inplace.commit.tree import Tree, join, split

DATA, RESERVE, DRAFT = join(WORK, b"data"), join(WORK, b"reserve"), join(WORK, b"draft")
_RECORD = re.compile(rb"redo\.(0|[1-9][0-9]{0,8})")
_OTHERS = re.compile(rb"[0-9]+|data|reserve|draft")


class Work:
    def __init__(self, tree: Tree) -> None:
        """Opens the one that exists, if nobody else can have written to it."""
        self.tree = tree
        self.rounds_over: int | None = None
        with tree.handle(WORK) as handle:
            found = host.status(handle)
            if not found.is_mine:
                raise TxfsError(
                    errno.EPERM,
                    f"{tree.show(WORK)} belongs to user {found.uid}, and may be a commit of theirs "
                    f"that was interrupted; that user must run 'txfs recover {tree.show(b'')}'",
                )
            if not found.is_directory or found.mode & (stat.S_IRWXG | stat.S_IRWXO):
                raise self._distrust("it is not a directory that only you can use")
            attributes.open_up(handle, stat.S_IRWXU)
            self.descriptor = host.reopen(handle)
        tree.pin(WORK, self.descriptor)
        names = [name for name in host.names_in(self.descriptor) if not _OTHERS.fullmatch(name)]
        if names:
            if len(names) > 1 or not (match := _RECORD.fullmatch(names[0])):
                raise self._distrust("it has files that no commit makes")
            self.rounds_over = int(match[1])

    @classmethod
    def make(cls, tree: Tree) -> "Work":
        with tree.blaming(WORK), host.times_kept(tree.root):
            os.mkdir(WORK, 0o700, dir_fd=tree.root)
        return cls(tree)

    def disinherit(self) -> None:
        """What is made here must not get the default ACL of the directory above."""
        attributes.give(self.descriptor, Attributes(xattrs={attributes.DEFAULT_ACL: None}))

    def create(self, path: bytes) -> int:
        directory, name = self.tree.entry(path)
        descriptor = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory)
        attributes.open_up(descriptor, stat.S_IRUSR | stat.S_IWUSR)  # whatever the umask
        return descriptor

    def create_unnamed(self) -> int:
        descriptor = self.create(DRAFT)
        os.unlink(split(DRAFT)[1], dir_fd=self.descriptor)
        return descriptor

    def open(self, path: bytes) -> int:
        with self.tree.handle(path) as handle:
            found = host.status(handle)
            if not stat.S_ISREG(found.mode) or not found.is_mine:
                raise self._distrust("it has files that no commit makes")
            return host.reopen(handle)

    def place(self) -> tuple[Identity, Identity]:
        """Its home and itself."""
        tree = self.tree
        return tree.status_of(tree.root).identity, tree.status_of(self.descriptor).identity

    def read_record(self) -> Record:
        with open(self.open(self._record_path()), "rb") as file:
            try:
                found = record.decode(file.read())
            except ValueError as error:
                raise self._distrust(f"its record {error}") from None
        if (found.home, found.work) != self.place():
            raise self._distrust("it was copied or moved here from another directory")
        return found

    def advance(self) -> None:
        """Makes the draft the record, which is the commit point, or ends a round."""
        old = DRAFT if self.rounds_over is None else self._record_path()
        over = 0 if self.rounds_over is None else self.rounds_over + 1
        self.tree.rename(old, join(WORK, b"redo.%d" % over))
        self.rounds_over = over
        os.fsync(self.descriptor)

    def _record_path(self) -> bytes:
        return join(WORK, b"redo.%d" % (self.rounds_over or 0))

    def delete(self, top: bytes, may: Callable[[Status], bool] = lambda _: True) -> None:
        """Deletes all at and below `top` that it `may`, whatever the depth and the modes."""
        tree, waiting = self.tree, [(top, False)]
        while waiting:
            path, emptied = waiting.pop()
            if (found := tree.status(path)) is None or not may(found):
                continue
            is_directory = found.is_directory
            if is_directory and not emptied:
                waiting.append((path, True))
                with suppress(PermissionError), tree.handle(path) as handle:
                    attributes.open_up(handle, stat.S_IRWXU)
                    waiting += [(path + b"/" + name, False) for name in host.names_in(handle)]
                continue
            try:
                directory, name = tree.entry(path)
                (os.rmdir if is_directory else os.unlink)(name, dir_fd=directory)
            except OSError as error:
                if error.errno not in (errno.ENOTEMPTY, errno.EACCES, errno.EPERM):
                    tree.blame(path, error)
                    raise
        tree.forget()

    def remove(self) -> None:
        """Needs no sync: if a power cut brings it back, it is only removed again."""
        for name in host.names_in(self.descriptor):
            self.delete(join(WORK, name))
        with self.tree.blaming(WORK), host.times_kept(self.tree.root):
            os.rmdir(WORK, dir_fd=self.tree.root)

    def _distrust(self, cause: str) -> TxfsError:
        return TxfsError(
            errno.EPERM,
            f"{self.tree.show(WORK)} is not obeyed, since {cause}; "
            "take from it any files that you miss, and then remove it",
        )
