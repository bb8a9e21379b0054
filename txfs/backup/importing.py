"""`txfs import`: copies a directory of the host into an unmounted store, all or nothing.

It writes the store's items itself and does not go through a transaction, which would hold every
file in memory, and would let new files inherit a group or an ACL that the originals lack.
"""

import errno
import os
import stat
import struct
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import trio

from txfs.backup import hostxattrs
from txfs.backup.hosttree import HostTree
from txfs.backup.opening import Progress, host_errors, no_progress, writing
from txfs.backup.spool import Spool
from txfs.errors import TxfsError
from txfs.fs import acls, clock, directories, inodes, keys, xattrs
from txfs.fs.inodes import Inode
from txfs.fs.volume import Volume
from txfs.store.layout import PAGE, encode, file_key, key_file, pages_for
from txfs.store.longdraft import LongDraft, long_draft
from txfs.store.store import Store
from txfs.text import show
from txfs.txn.atoms import EVERYTHING, WRITE
from txfs.txn.transaction import Transaction
from txfs.txn.waiting import WaitLimits

_CHUNK = 1 << 20
_HOST_IDENTITY = struct.Struct("QQ")


def import_tree(source: str, store: str, progress: Progress = no_progress) -> None:
    """The store is made if it is missing. It must not have any of the top-level names yet."""
    if not os.path.isdir(source):
        raise TxfsError(
            errno.ENOTDIR, f"{show(source)} is not a directory; name the directory to import"
        )
    real = os.path.realpath(source)
    if os.path.commonpath([real, os.path.realpath(store)]) == real:
        raise TxfsError(
            errno.EINVAL,
            f"the store {show(store)} lies inside {show(source)}, the directory to import; "
            "put it elsewhere",
        )
    with writing(store) as opened:
        copy_into(opened, source, progress)


def copy_into(store: Store, source: str, progress: Progress = no_progress) -> None:
    """An empty store also takes on the attributes of `source` itself."""
    with host_errors(), closing(HostTree(source)) as host:
        if store.prepared:
            trio.run(_heed_prepared, store, source)
        with long_draft(store) as draft, Spool() as queue, Spool() as names, Spool() as linked:
            _Importer(store, draft, host, progress, names, linked).run(queue)


async def _heed_prepared(store: Store, source: str) -> None:
    """A prepared transaction keeps its locks while the store is unmounted."""

    def claim(name: bytes, tx: Transaction) -> None:
        directories.lookup(tx, keys.ROOT, name, WRITE)
        if not inodes.peek(tx, keys.ROOT).size:
            tx.lock(keys.ROOT, EVERYTHING, WRITE)

    manager = Volume(store, WaitLimits(0, 0, 0)).manager
    with os.scandir(os.fsencode(source)) as listing:
        for entry in listing:
            try:
                await manager.perform_plain(partial(claim, entry.name))
            except TxfsError as error:
                if error.errno != errno.EBUSY:
                    raise
                why = "a prepared transaction has locked it; mount the store and end that first"
                raise _refusal(errno.EBUSY, entry.name, why) from None


def _refusal(code: int, path: bytes, why: str) -> TxfsError:
    return TxfsError(code, f"cannot import {show(path or b'.')}: {why}")


class _Importer:
    def __init__(
        self,
        store: Store,
        draft: LongDraft,
        host: HostTree,
        progress: Progress,
        names: Spool,
        linked: Spool,
    ) -> None:
        self._store = store
        self._draft = draft
        self._host = host
        self._progress = progress
        self._names = names
        """The directory in hand, sorted as the store keeps it. So each node is written once."""
        self._linked = linked
        """For each file of the host that has several names: its number in the store."""
        self._now = clock.now()

    def run(self, queue: Spool) -> None:
        """`queue` holds the directories that are still to be filled, with their paths."""
        queue.put(file_key(keys.ROOT))
        for key, relative in queue.items():
            directory = key_file(key)
            inode = inodes.stored(self._draft.tree, directory)
            if inode and inode.size:
                inode.mtime = inode.ctime = self._now  # A root with files keeps its attributes.
            else:
                if inode:
                    self._draft.purge(directory)
                inode = self._copy_attributes(
                    relative, os.lstat(self._host.path(relative)), directory
                )
            for entry_key, name in self._listing(directory, relative):
                path = os.path.join(relative, name)
                if directory == keys.ROOT:
                    self._require_free(entry_key, name)
                status = os.lstat(self._host.path(path))
                if stat.S_ISDIR(status.st_mode):
                    file = self._store.new_file()
                    queue.put(file_key(file), path)
                    inode.subdirectories += 1
                else:
                    file = self._link(path, status) or self._copy(path, status)
                self._draft.put(entry_key, keys.entry_value(file, status.st_mode))
                self._draft.put(keys.backlink_key(file, directory, name), keys.PRESENT)
                inode.size += 1
            self._save(directory, inode)

    def _listing(self, directory: int, relative: bytes) -> Iterator[tuple[bytes, bytes]]:
        self._names.clear()
        with os.scandir(self._host.path(relative)) as listing:
            for name in (entry.name for entry in listing):
                if not keys.is_file_name(name):
                    why = f"a name has at most {keys.MAX_NAME} bytes; rename it"
                    raise _refusal(errno.ENAMETOOLONG, os.path.join(relative, name), why)
                self._names.put(keys.entry_key(directory, keys.name_hash(name), name))
        return ((key, keys.entry_name(key)) for key, _ in self._names.items())

    def _require_free(self, entry_key: bytes, name: bytes) -> None:
        if name == keys.RESERVED_NAME:
            raise _refusal(errno.EPERM, name, "that name is reserved at the root; rename it")
        if self._draft.tree.get(entry_key):
            why = "the store has that name already; rename one, or import into a new store"
            raise _refusal(errno.EEXIST, name, why)

    def _link(self, path: bytes, status: os.stat_result) -> int | None:
        """Counts one more name, if the file has been copied under another."""
        known = self._linked.get(_identity(status)) if status.st_nlink > 1 else None
        inode = inodes.stored(self._draft.tree, key_file(known)) if known else None
        if not known or not inode or stat.S_IFMT(inode.mode) != stat.S_IFMT(status.st_mode):
            return None
        if inode.links >= inodes.MAX_LINKS:
            why = f"a file has at most {inodes.MAX_LINKS} hard links; replace some by copies"
            raise _refusal(errno.EMLINK, path, why)
        inode.links += 1
        self._save(key_file(known), inode)
        return key_file(known)

    def _copy(self, path: bytes, status: os.stat_result) -> int:
        file = self._store.new_file()
        inode = self._copy_attributes(path, status, file)
        if status.st_nlink > 1:
            self._linked.put(_identity(status), file_key(file))
        if stat.S_ISLNK(inode.mode):
            target = os.readlink(self._host.path(path))
            inode.size = len(target)
            self._draft.put(keys.key(file, keys.TARGET), target)
        elif stat.S_ISREG(inode.mode):
            inode.size = status.st_size
            if inode.size > inodes.MAX_SIZE:
                raise _refusal(errno.EFBIG, path, "a file has at most 4 EiB; shorten it")
            for page, data in _pages_of(self._host.path(path), inode.size):
                self._draft.write_pages(file, page, data)
                inode.pages += pages_for(len(data))
                self._progress(len(data))
        self._save(file, inode)
        return file

    def _copy_attributes(self, path: bytes, status: os.stat_result, file: int) -> Inode:
        """Stores the xattrs. Returns the inode of a file that is still empty, to be saved."""
        inode = Inode(status.st_mode, status.st_uid, status.st_gid, links=1, rdev=status.st_rdev)
        inode.atime, inode.mtime = map(_storable, (status.st_atime_ns, status.st_mtime_ns))
        inode.ctime = self._now
        for name, value in hostxattrs.read(self._host.path(path)).items():
            try:
                self._copy_xattr(file, inode, name, value)
            except TxfsError as error:
                if error.errno in (errno.ENOSPC, errno.EIO):
                    raise
                why = f"{error}; remove that with `setfattr -x` or `setfacl -b`"
                raise _refusal(error.errno, path, why) from None
        return inode

    def _copy_xattr(self, file: int, inode: Inode, name: bytes, value: bytes) -> None:
        if name not in acls.NAMES:
            if not name.startswith(xattrs.NAMESPACES):
                raise TxfsError(errno.ENOTSUP, f"txfs cannot keep its xattr {show(name)}")
            self._draft.put(keys.key(file, keys.XATTR, name), keys.PRESENT + value)
        elif (rules := acls.parse(value)) and name == acls.ACCESS_NAME:
            _, inode.acl = acls.split(rules)
        elif rules:
            inode.default_acl = acls.value_of(rules)

    def _save(self, file: int, inode: Inode) -> None:
        self._draft.put(keys.inode_key(file), encode(inode))


def _identity(status: os.stat_result) -> bytes:
    return _HOST_IDENTITY.pack(status.st_dev, status.st_ino)


def _storable(nanoseconds: int) -> int:
    return min(max(nanoseconds, -(1 << 63)), (1 << 64) - 1)


def _pages_of(path: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    """The file without its holes, in chunks that each start at a page, with that page's number."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        offset = 0
        while offset < size:
            try:
                data_at = os.lseek(descriptor, offset, os.SEEK_DATA)
                hole_at = os.lseek(descriptor, data_at, os.SEEK_HOLE)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                return
            offset = data_at // PAGE * PAGE
            end = min(pages_for(hole_at) * PAGE, size, offset + _CHUNK)
            data = b""
            while offset + len(data) < end and (
                more := os.pread(descriptor, end - offset - len(data), offset + len(data))
            ):
                data += more
            if not data:
                return
            yield offset // PAGE, data
            offset += pages_for(len(data)) * PAGE
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    finally:
        os.close(descriptor)
