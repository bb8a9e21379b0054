"""What a commit does differently on overlayfs, the root of most containers.

A file of a lower layer is *copied up* when it is first changed or renamed. That takes room, renews
its birth and change times, and parts it from its other names. A directory that a lower layer has
cannot be renamed at all.
"""

import copy
import errno
import os
import stat
from contextlib import suppress

from txfs.errors import TxfsError
from txfs.inplace.commit import attributes, host
from txfs.inplace.commit.host import Status
from txfs.inplace.commit.names import Names
from txfs.inplace.commit.plan import File, Seen
from txfs.inplace.commit.tree import Tree, join


def can_be_moved(tree: Tree, directory: bytes) -> bool:
    if not tree.is_layered:
        return True
    # With nfs_export, a directory of several layers can pass for upper. It counts one link.
    return host.is_only_upper(*tree.entry(directory)) and _status(tree, directory).links > 1


def adapted(tree: Tree, files: list[File]) -> list[File]:
    """The same changes, in a form that the filesystem can take. `files` must have no conflict."""
    if not tree.is_layered:
        return files
    files = _Rebuilding(tree, files).files
    for file in _touched(files):
        found = _status(tree, file.origin)
        if found.links > 1 and not host.is_only_upper(*tree.entry(file.origin)):
            raise TxfsError(
                errno.ENOTSUP,
                f"{tree.show(file.origin)} has several names and may be in a lower layer of "
                "overlayfs, where a change would part it from the others; replace it with a copy "
                "first, or work in a volume",
            )
    return files


def room_for_copies(tree: Tree, files: list[File]) -> int:
    """The most that the steps can copy up, after `copy_up`. Removed files are renamed too."""
    room = 0
    for file in _touched(files) if tree.is_layered else ():
        is_up = file.contents and tree.allows(file.origin, os.R_OK | os.W_OK)
        if not is_up and not host.is_only_upper(*tree.entry(file.origin)):
            room += _status(tree, file.origin).size + 8192
    return room


def copy_up(tree: Tree, files: list[File]) -> None:
    """Of the files that are written in place. Their new change times are then no conflict."""
    for file in files if tree.is_layered else ():
        if file.seen is None or not file.contents or host.is_only_upper(*tree.entry(file.origin)):
            continue
        with tree.handle(file.origin) as handle:
            was_as_seen = Seen.of(os.fstat(handle)) == file.seen
            with suppress(PermissionError):
                os.close(host.reopen(handle, os.O_RDWR))
            if was_as_seen:
                file.seen = file.seen._replace(ctime_ns=os.fstat(handle).st_ctime_ns)


def require_lasting_numbers(tree: Tree, trial: int) -> None:
    """A record knows its files by their inode numbers. `trial` is a new regular file."""
    if tree.is_layered and os.fstat(trial).st_dev != os.fstat(tree.root).st_dev:
        raise tree.scattered()


def _touched(files: list[File]) -> list[File]:
    return [file for file in files if file.seen and file.kind != stat.S_IFDIR]


def _status(tree: Tree, path: bytes) -> Status:
    with tree.handle(path) as handle:
        return tree.status_of(handle)


class _Rebuilding:
    """Turns the move of a directory that cannot be moved into a new directory, moves of all that
    is in it, and a removal. The plan that it is given stays as it is."""

    def __init__(self, tree: Tree, files: list[File]) -> None:
        self._tree, self._lost = tree, Names(files).removed
        self.files = list(map(copy.copy, files))
        self._old = {file.seen.inode: file for file in self.files if file.seen}
        waiting = [file for file in self._old.values() if file.kind == stat.S_IFDIR and file.added]
        while waiting:
            if not can_be_moved(tree, (directory := waiting.pop()).origin):
                waiting += self._rebuild(directory)

    def _rebuild(self, old: File) -> list[File]:
        """Returns the directories in it, which now move."""
        with self._tree.handle(old.origin) as handle:
            found, names = host.status(handle), host.names_in(handle)
            listed = map(os.fsencode, os.listxattr(host.through(handle)))
            xattrs = {name: attributes.read_xattr(handle, name) for name in listed} | old.xattrs
        new = File(kind=stat.S_IFDIR, added=old.added, xattrs=xattrs)
        for field in "mode", "uid", "gid", "atime_ns", "mtime_ns":
            wanted = getattr(old, field)
            setattr(new, field, getattr(found, field) if wanted is None else wanted)
        new.mode = stat.S_IMODE(new.mode or 0)
        self.files.append(new)
        old.added = []
        moved = []
        for name in names:
            if (path := join(old.origin, name)) not in self._lost:
                moved.append(file := self._file_at(path))
                file.removed = [*file.removed, path]
                file.added = [*file.added, join(new.added[0], name)]
        return [file for file in moved if file.kind == stat.S_IFDIR]

    def _file_at(self, path: bytes) -> File:
        with self._tree.handle(path) as handle:
            seen = Seen.of(os.fstat(handle))
        if seen.inode not in self._old:
            self._old[seen.inode] = File(kind=stat.S_IFMT(seen.mode), seen=seen, origin=path)
            self.files.append(self._old[seen.inode])
        return self._old[seen.inode]
