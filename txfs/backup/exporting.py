"""`txfs export`: writes an unmounted store's files to a new directory of the host."""

import ctypes
import errno
import os
import stat
from collections import Counter
from contextlib import closing

from txfs.backup.check import surviving_names
from txfs.backup.hosttree import HostTree, appearing
from txfs.backup.invariants import readable_items
from txfs.backup.opening import Progress, host_errors, no_progress, reading
from txfs.errors import TxfsError
from txfs.fs import directories, inodes, keys, xattrs
from txfs.fs.inodes import Inode
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.layout import (
    EXTENT,
    MAX_PAGES,
    PAGE,
    Extent,
    key_page,
    page_key,
    value_pages,
)
from txfs.text import show
from txfs.txn.versions import Fixed


def export_tree(
    store: str, destination: str, salvage: bool = False, progress: Progress = no_progress
) -> list[str]:
    """Returns a sentence on each thing that could not be saved."""
    notes: list[str] = []
    with host_errors():
        if os.path.lexists(destination) and (
            not os.path.isdir(destination) or os.listdir(destination)
        ):
            raise TxfsError(
                errno.EEXIST, f"{show(destination)} exists and is not empty; name a new directory"
            )
        with (
            reading(store, notes.append if salvage else None) as opened,
            appearing(destination) as staging,
            closing(HostTree(staging)) as host,
        ):
            notes += _Exporter(opened.tree, host, salvage, progress).run()
            _sync_filesystem(os.path.dirname(staging))
    return notes


def _sync_filesystem(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), path)
    finally:
        os.close(descriptor)


class _Exporter:
    """A salvage saves a file with lost pages as NAME.damaged, with holes in their place."""

    def __init__(self, tree: Tree, host: HostTree, salvage: bool, progress: Progress) -> None:
        self._tree = tree
        self._reader = Fixed(tree)
        self._host = host
        self._salvage = salvage
        self._progress = progress
        self._linked: dict[int, bytes] = {}
        self._notes: list[str] = []
        self._refused: Counter[str] = Counter()
        self._survivors: dict[int, dict[bytes, int]] = {}

    def run(self) -> list[str]:
        if self._salvage:
            self._gather_survivors()
        made = [(keys.ROOT, b"")]
        for directory, relative in made:
            children = self._children(directory, relative)
            for name, file in children.items():
                path = os.path.join(relative, name)
                inode = self._inode(file, path)
                if (inode and inode.is_directory) or (not inode and file in self._survivors):
                    os.mkdir(self._host.path(path), 0o700)
                    made.append((file, path))
                elif inode:
                    self._write(file, inode, path, children)
        # Last, and from the bottom up: a directory's mode may keep even its owner out.
        for directory, relative in reversed(made):
            if inode := self._inode(directory, relative, quiet=bool(relative)):
                self._set_attributes(directory, inode, relative)
        return self._notes + [
            f"could not {what}: {count} times" for what, count in self._refused.items()
        ]

    def _damage(self, path: bytes, what: str) -> None:
        note = f"{show(path or b'.')} is damaged: {what}"
        if not self._salvage:
            raise TxfsError(errno.EIO, f"{note}; --salvage saves the rest")
        self._notes.append(note)

    def _gather_survivors(self) -> None:
        names = surviving_names(self._tree)
        for file, places in names.items():
            for directory, name in places:
                self._survivors.setdefault(directory, {})[name] = file
        top = self._survivors.setdefault(keys.ROOT, {})
        for directory in self._survivors.keys() - names.keys() - {keys.ROOT}:
            top[_unused(b"lost-directory-%d" % directory, top)] = directory

    def _children(self, directory: int, relative: bytes) -> dict[bytes, int]:
        try:
            children = {one.name: one.file for one in directories.entries(self._reader, directory)}
        except TxfsError:
            self._damage(relative, "names may be missing from it")
            children = {}
        return self._survivors.get(directory, {}) | children

    def _inode(self, file: int, path: bytes, quiet: bool = False) -> Inode | None:
        try:
            return inodes.stored(self._tree, file)
        except TxfsError:
            if not quiet:
                self._damage(path, "its inode is lost")
            return None

    def _write(self, file: int, inode: Inode, path: bytes, siblings: dict[bytes, int]) -> None:
        target = self._host.path(path)
        if file in self._linked:
            os.link(self._host.path(self._linked[file]), target, follow_symlinks=False)
            return
        if stat.S_ISREG(inode.mode):
            if lost := self._write_contents(file, inode, target):
                name = _unused(os.path.basename(path)[:230] + b".damaged", siblings)
                self._damage(path, f"{lost} of its pages cannot be read")
                os.rename(target, self._host.path(os.path.join(os.path.dirname(path), name)))
                self._notes[-1] += f"; the rest is in {show(name)}"
                return
        elif not self._make_special(file, inode, path):
            return
        if inode.links > 1:
            self._linked[file] = path
        self._set_attributes(file, inode, path)

    def _make_special(self, file: int, inode: Inode, path: bytes) -> bool:
        try:
            if stat.S_ISLNK(inode.mode):
                os.symlink(directories.link_target(self._reader, file), self._host.path(path))
            else:
                os.mknod(self._host.path(path), inode.mode, inode.rdev)
            return True
        except TxfsError:
            self._damage(path, "its target is lost")
        except PermissionError:
            self._notes.append(f"{show(path)}: not permitted to make this special file")
        return False

    def _write_contents(self, file: int, inode: Inode, target: bytes) -> int:
        """Returns how many pages could not be read."""
        saved = 0
        with open(target, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as output:
            for key, value in readable_items(
                self._tree, page_key(file, 0), page_key(file, MAX_PAGES)
            ):
                pending = [(key_page(key), value)]
                while pending:
                    page, value = pending.pop()
                    try:
                        data = pagetable.contents(self._tree, value)
                    except TxfsError:
                        pending += _single_pages(page, value)
                        continue
                    output.seek(page * PAGE)
                    data = data.ljust(PAGE, b"\0")[: inode.size - page * PAGE]
                    self._progress(output.write(data))
                    saved += value_pages(value)
            output.truncate(inode.size)
        return inode.pages - saved

    def _set_attributes(self, file: int, inode: Inode, path: bytes) -> None:
        target, mode = self._host.path(path), stat.S_IMODE(inode.mode)
        try:
            os.chown(target, inode.uid, inode.gid, follow_symlinks=False)
        except OSError as error:
            self._refused[f"set the owner ({error.strerror})"] += 1
            mode &= ~(stat.S_ISUID | stat.S_ISGID)
        try:
            named = xattrs.peek(self._reader, file)
        except TxfsError:
            self._damage(path, "its xattrs are lost")
            named = {}
        for name, value in named.items():
            try:
                os.setxattr(target, name, value, follow_symlinks=False)
            except OSError as error:
                self._refused[f"set the xattr {show(name)} ({error.strerror})"] += 1
        if not stat.S_ISLNK(inode.mode):
            os.chmod(target, mode)
        os.utime(target, ns=(inode.atime, inode.mtime), follow_symlinks=False)


def _single_pages(page: int, value: bytes) -> list[tuple[int, bytes]]:
    """The pages of an extent one by one, since most of them may be whole."""
    if value[0] != EXTENT or value_pages(value) == 1:
        return []
    extent = Extent.unpack(value)
    return [(page + at, extent.part(at, at + 1).pack()) for at in range(extent.pages)]


def _unused(name: bytes, taken: dict[bytes, int]) -> bytes:
    while name in taken:
        name += b"_"
    return name
