"""`txfs export`: writes an unmounted store's files to a new directory of the host."""

import ctypes
import errno
import itertools
import os
import stat
from collections import Counter
from collections.abc import Iterator
from contextlib import closing

from txfs.backup import hostxattrs
from txfs.backup.hosttree import HostTree, appearing
from txfs.backup.opening import (
    Progress,
    branches_left_out,
    host_errors,
    no_note,
    no_progress,
)
from txfs.backup.spool import Spool
from txfs.backup.survivors import Survivors, readable_items
from txfs.errors import TxfsError
from txfs.fs import acls, directories, inodes, keys, xattrs
from txfs.fs.inodes import Inode
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.layout import (
    EXTENT,
    FILE_BYTES,
    MAX_PAGES,
    PAGE,
    Extent,
    file_key,
    key_file,
    key_page,
    page_key,
    value_pages,
)
from txfs.store.mirror.host import open_for_reading
from txfs.store.recovery import Report
from txfs.text import show
from txfs.txn.versions import Fixed


def export_tree(
    store: str,
    destination: str,
    salvage: bool = False,
    progress: Progress = no_progress,
    note: Report = no_note,
    branch: bytes | None = None,
) -> list[str]:
    """Of the mount's tree, or of a branch. Returns a sentence on each thing that was lost.

    `note` is told of branches that are left out, and of a mirror that is not read.
    """
    notes: list[str] = []
    with host_errors():
        if os.path.lexists(destination) and (
            not os.path.isdir(destination) or os.listdir(destination)
        ):
            raise TxfsError(
                errno.EEXIST, f"{show(destination)} exists and is not empty; name a new directory"
            )
        with (
            closing(open_for_reading(store, note, notes.append if salvage else None)) as opened,
            appearing(destination) as staging,
            closing(HostTree(staging)) as host,
            Spool() as names,
            Spool() as linked,
            Spool() as made,
        ):
            tree = opened.tree if branch is None else opened.branches.named(branch).tree
            survivors = Survivors(tree, names) if salvage else None
            notes += _Exporter(tree, host, survivors, progress, linked).run(made)
            _sync_filesystem(os.path.dirname(staging))
    if branch is None and (left_out := branches_left_out(opened.branches, "export")):
        note(left_out)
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

    def __init__(
        self,
        tree: Tree,
        host: HostTree,
        survivors: Survivors | None,
        progress: Progress,
        linked: Spool,
    ) -> None:
        """With `survivors` it is a salvage. Without, any damage ends it."""
        self._tree = tree
        self._reader = Fixed(tree)
        self._host = host
        self._survivors = survivors
        self._progress = progress
        self._linked = linked
        """For each file with several names: the path under which it was written."""
        self._notes: list[str] = []
        self._refusals: Counter[str] = Counter()
        self._first_refused: dict[str, bytes] = {}

    def run(self, made: Spool) -> list[str]:
        """`made` collects the directories, each after its parent, with their paths."""
        self._disinherit()
        places = (number.to_bytes(8) for number in itertools.count())
        made.put(next(places), file_key(keys.ROOT))
        for _, value in made.items():
            directory, relative = key_file(value), value[FILE_BYTES:]
            for name, file in self._children(directory, relative):
                path = os.path.join(relative, name)
                inode = self._inode(file, path)
                if inode.is_directory if inode else self._has_children(file):
                    os.mkdir(self._host.path(path), 0o700)
                    made.put(next(places), file_key(file) + path)
                elif inode:
                    self._write(file, inode, path, directory)
        # Last, and from the bottom up: a directory's mode may keep even its owner out, and its
        # default ACL would pass to the files that are made in it.
        for _, value in made.drain():
            directory, relative = key_file(value), value[FILE_BYTES:]
            if inode := self._inode(directory, relative, quiet=bool(relative)):
                self._set_attributes(directory, inode, relative)
        for what, count in self._refusals.items():
            more = f" and {count - 1} more" if count > 1 else ""
            self._notes.append(f"could not {what} on {show(self._first_refused[what])}{more}")
        return self._notes

    def _disinherit(self) -> None:
        """The new directory has got ACLs from its parent's default, and would hand them down."""
        for name in acls.NAMES:
            hostxattrs.discard(self._host.path(b""), name)
        os.chmod(self._host.path(b""), 0o700)

    def _damage(self, path: bytes, what: str) -> None:
        note = f"{show(path or b'.')} is damaged: {what}"
        if not self._survivors:
            raise TxfsError(errno.EIO, f"{note}; --salvage saves the rest")
        self._notes.append(note)

    def _refused(self, path: bytes, what: str, error: OSError) -> None:
        what = f"{what} ({error.strerror})"
        self._refusals[what] += 1
        self._first_refused.setdefault(what, path or b".")

    def _children(self, directory: int, relative: bytes) -> Iterator[tuple[bytes, int]]:
        try:
            for entry in directories.entries(self._reader, directory):
                if not self._survivors:
                    yield entry.name, entry.file
        except TxfsError:
            self._damage(relative, "names may be missing from it")
        if self._survivors:
            yield from self._survivors.children(directory)
            for lost in self._survivors.lost_directories() if directory == keys.ROOT else ():
                yield self._unused(directory, relative, b"lost-directory-%d" % lost), lost

    def _has_children(self, file: int) -> bool:
        return bool(self._survivors and any(self._survivors.children(file)))

    def _unused(self, directory: int, relative: bytes, name: bytes) -> bytes:
        """A name like this one that is neither written yet nor still to come."""
        assert self._survivors
        numbered = (b"%s.%d" % (name, number) for number in itertools.count(2))
        return next(
            one
            for one in itertools.chain([name], numbered)
            if not self._survivors.has(directory, one)
            and not os.path.lexists(self._host.path(os.path.join(relative, one)))
        )

    def _inode(self, file: int, path: bytes, quiet: bool = False) -> Inode | None:
        try:
            return inodes.stored(self._tree, file)
        except TxfsError:
            if not quiet:
                self._damage(path, "its inode is lost")
            return None

    def _write(self, file: int, inode: Inode, path: bytes, directory: int) -> None:
        if inode.links > 1 and (twin := self._linked.get(file_key(file))):
            os.link(self._host.path(twin), self._host.path(path), follow_symlinks=False)
            return
        if stat.S_ISREG(inode.mode):
            if lost := self._write_contents(file, inode, self._host.path(path)):
                self._damage(path, f"{lost} of its pages cannot be read")
                relative, name = os.path.split(path)
                name = self._unused(directory, relative, name[:230] + b".damaged")
                os.rename(self._host.path(path), self._host.path(os.path.join(relative, name)))
                self._notes[-1] += f"; the rest is in {show(name)}"
                return
        elif not self._make_special(file, inode, path):
            return
        if inode.links > 1:
            self._linked.put(file_key(file), path)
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
            self._notes.append(f"left out the device {show(path)}; only root can make it")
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
            self._refused(path, "set the owner", error)
            mode &= ~(stat.S_ISUID | stat.S_ISGID)
        try:
            named = xattrs.peek(self._reader, file)
        except TxfsError:
            self._damage(path, "its xattrs are lost")
            named = acls.as_xattrs(inode)
        # ACLs come last, since they may take away the right to set the others.
        for name, value in sorted(named.items(), key=lambda item: item[0] in acls.NAMES):
            try:
                hostxattrs.write(target, name, value)
            except OSError as error:
                self._refused(path, f"set the xattr {show(name)}", error)
                if name == acls.ACCESS_NAME:
                    mode = _without_acl(mode, value)
        if not stat.S_ISLNK(inode.mode):
            os.chmod(target, mode)
        os.utime(target, ns=(inode.atime, inode.mtime), follow_symlinks=False)


def _without_acl(mode: int, acl: bytes) -> int:
    """Beside an ACL the group's bits are its mask. Alone, they could give the group too much."""
    group = next(rule for rule in acls.parse(acl) if rule.tag == acls.OWNING_GROUP)
    return mode & (~stat.S_IRWXG | group.rights << 3)


def _single_pages(page: int, value: bytes) -> list[tuple[int, bytes]]:
    """The pages of an extent one by one, since most of them may be whole."""
    if value[0] != EXTENT or value_pages(value) == 1:
        return []
    extent = Extent.unpack(value)
    return [(page + at, extent.part(at, at + 1).pack()) for at in range(extent.pages)]
