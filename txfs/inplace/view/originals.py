"""What a transaction has seen of the host's directory: its names, and its files' attributes.

1. The host is asked about each name once. The answer stands, also if it was that the name is
   missing, so the tree holds still under the transaction. Only `Original.follow` departs from that.
2. The names of one inode lead to one `Original`.
3. Nothing is written to the host, not even an access time where that can be avoided.
"""

import errno
import itertools
import os
import sys
import time
from typing import Final

from txfs.errors import TxfsError
from txfs.fs import acls, keys
from txfs.fs.inodes import Inode
from txfs.inplace.commit import host, pending
from txfs.inplace.commit.plan import Seen
from txfs.inplace.view import ticks
from txfs.inplace.view.descriptors import Descriptors, open_quietly
from txfs.store.layout import PAGE, encode, pages_for
from txfs.text import show

# A file has its inode's number where it can, so that git's index is valid inside and outside.
_FIRST_SPARE_NUMBER: Final = 1 << 37
FIRST_NEW_FILE: Final = 1 << 38
_BLOCK: Final = 512
_TYPE: Final = 0o170000
_DIRECTORY: Final = 0o040000
_NO_XATTRS: Final[dict[bytes, bytes]] = {}
_ENCODING: Final = sys.getfilesystemencoding()


class Original:
    """A file of the host, of any type."""

    __slots__ = ("inode", "names", "number", "packed", "seen", "version", "xattrs")

    def __init__(self, number: int, status: os.stat_result, xattrs: dict[bytes, bytes]) -> None:
        self.number = number
        self.names: list[tuple[Directory, bytes]] = []
        """Those that have been seen. It may have more."""
        self.seen = seen = Seen.of(status)
        """As it was first seen. A commit that changes it requires that it is still so."""
        self.version = seen
        """The one whose contents the transaction sees."""
        self.xattrs = xattrs
        self.inode = inode = Inode(
            seen.mode,
            seen.uid,
            seen.gid,
            status.st_nlink,
            seen.size,
            pages_for(status.st_blocks * _BLOCK),
            status.st_atime_ns,
            seen.mtime_ns,
            seen.ctime_ns,
            status.st_rdev,
        )
        if xattrs:
            inode.default_acl = xattrs.pop(acls.DEFAULT_NAME, b"")
            if access := xattrs.pop(acls.ACCESS_NAME, None):
                inode.acl = acls.split(acls.parse(access))[1]
        if seen.mode & _TYPE == _DIRECTORY:
            inode.links, inode.subdirectories = 1, max(0, status.st_nlink - 2)
        self.packed = encode(inode)

    def follow(self, status: os.stat_result) -> None:
        """Moves on to a later version."""
        inode, self.version = self.inode, Seen.of(status)
        inode.size, inode.pages = status.st_size, pages_for(status.st_blocks * _BLOCK)
        inode.atime, inode.mtime = status.st_atime_ns, status.st_mtime_ns
        inode.ctime = status.st_ctime_ns
        self.packed = encode(inode)

    @property
    def path(self) -> bytes:
        """From the top of the directory, which itself has an empty one."""
        at: Original = self
        names: list[bytes] = []
        while at.names:
            at, name = at.names[0]
            names.append(name)
        names.reverse()
        return b"/".join(names)

    @property
    def is_dense(self) -> bool:
        return self.inode.pages * PAGE >= self.inode.size


class Directory(Original):
    __slots__ = ("_subdirectories", "entries", "is_listed", "no_commit_at", "was_entered")

    def __init__(self, number: int, status: os.stat_result, xattrs: dict[bytes, bytes]) -> None:
        super().__init__(number, status, xattrs)
        self.entries: dict[bytes, Original | None] = {pending.WORK: None}
        self.is_listed = self.was_entered = False
        self.no_commit_at = 0
        """All commits of its entries that had begun by this moment are known to be over."""
        self._subdirectories = 0

    def add(self, name: bytes, file: Original) -> None:
        self.entries[name] = file
        file.names.append((self, name))
        # Removals are subtracted from these counts, which not every host keeps.
        inode = self.inode
        if isinstance(file, Directory):
            self._subdirectories += 1
        if len(self.entries) > inode.size or self._subdirectories > inode.subdirectories:
            inode.size = max(inode.size, len(self.entries))
            inode.subdirectories = max(inode.subdirectories, self._subdirectories)
            self.packed = encode(inode)


class Originals:
    def __init__(self, path: str, tell: pending.Tell, check: pending.Check | None) -> None:
        """`path` is absolute and has no symbolic links. The rest is for others' commits.
        Without `check`, this is only a stand-in until a transaction begins, and waits for none."""
        self.path = path
        self._tell, self._check = tell, check
        try:
            if check:
                pending.finish_around(path, tell, check)
            self._top = os.open(path, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW)
        except OSError as error:
            raise self.failure(error, b"") from None
        self.began_ns, status = time.time_ns(), os.fstat(self._top)
        self.root = Directory(keys.ROOT, status, _xattrs(self._top, b"."))
        self.root.entries[keys.RESERVED_NAME] = None
        self.root.was_entered = True
        self.by_number: dict[int, Original] = {keys.ROOT: self.root}
        self._device = status.st_dev
        self._linked: dict[tuple[int, Seen], Original] = {}
        self._spare_numbers = itertools.count(_FIRST_SPARE_NUMBER)
        self._descriptors: Descriptors[Directory] = Descriptors()

    def close(self) -> None:
        self._descriptors.close()
        os.close(self._top)

    def failure(self, error: OSError, path: bytes) -> TxfsError:
        if isinstance(error, TxfsError):
            return error
        place = show(self._absolute(path))
        return TxfsError(error.errno or errno.EIO, f"cannot read {place}: {error.strerror}")

    def _absolute(self, path: bytes) -> str:
        return os.path.join(self.path, os.fsdecode(path)) if path else self.path

    def lookup(self, directory: Directory, name: bytes) -> Original | None:
        if name not in directory.entries and not directory.is_listed and keys.is_file_name(name):
            try:
                self._look(directory, self._enter(directory), name)
            except OSError as error:
                raise self.failure(error, os.path.join(directory.path, name)) from None
        return directory.entries.get(name)

    def complete(self, directory: Directory) -> None:
        """Looks at all of its names."""
        if directory.is_listed:
            return
        try:
            place = self._enter(directory)
            descriptor = open_quietly(place, b".", os.O_DIRECTORY)
            try:
                names = os.listdir(descriptor)
            finally:
                os.close(descriptor)
            for text in names:
                if (name := text.encode(_ENCODING, "surrogateescape")) not in directory.entries:
                    self._look(directory, place, name)
        except FileNotFoundError:
            pass  # Someone has removed it, and so it is empty.
        except OSError as error:
            raise self.failure(error, directory.path) from None
        directory.is_listed = True

    def link_target(self, link: Original) -> bytes:
        try:
            place, name = self.place_of(link)
            return os.readlink(name, dir_fd=place)
        except OSError as error:
            raise self.failure(error, link.path) from None

    def place_of(self, file: Original) -> tuple[int, bytes]:
        """A directory's descriptor, which is good until the next call, and the name in it."""
        directory, name = file.names[0]
        return self._descriptor(directory), name

    def await_commits(self, file: Original, ctime_ns: int) -> None:
        """Lets another run finish a commit that may be in the middle of this file."""
        directory = file.names[0][0]
        if not ticks.is_before(ctime_ns, directory.no_commit_at):
            moment = ticks.now()
            pending.finish_around(self._absolute(directory.path), self._tell, self._check)
            directory.no_commit_at = moment

    def _enter(self, directory: Directory) -> int:
        if not directory.was_entered:
            if _may_have_commit(self._descriptor(directory), b"."):
                pending.finish_in(self._absolute(directory.path), self._tell, self._check)
            directory.was_entered = True
        return self._descriptor(directory)

    def _descriptor(self, directory: Directory) -> int:
        """Opened name by name, so no path is too long and no symbolic link is followed."""
        way: list[Directory] = []
        descriptor: int | None = None
        while directory.names and (descriptor := self._descriptors.get(directory)) is None:
            way.append(directory)
            directory = directory.names[0][0]
        if descriptor is None:
            descriptor = self._top
        for step in reversed(way):
            flags = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
            descriptor = os.open(step.names[0][1], flags, dir_fd=descriptor)
            self._descriptors.put(step, descriptor)
        return descriptor

    def _look(self, directory: Directory, place: int, name: bytes) -> None:
        try:
            status = os.lstat(name, dir_fd=place)
            if status.st_mode & _TYPE != _DIRECTORY:
                ticks.wait_out(status.st_ctime_ns)
            elif _may_have_commit(place, name):
                # It can change the directory's own attributes.
                self._try_to_finish(self._absolute(os.path.join(directory.path, name)))
                status = os.lstat(name, dir_fd=place)
            directory.add(name, self._known(status) or self._new(status, _xattrs(place, name)))
        except FileNotFoundError:
            directory.entries[name] = None

    def _try_to_finish(self, place: str) -> None:
        """A commit that cannot be finished stops only those who enter its directory. They get
        a bare errno, so the cause is told here."""
        try:
            pending.finish_in(place, self._tell, self._check)
        except TxfsError as error:
            if error.errno in (errno.EINTR, errno.ETIMEDOUT):
                raise
            self._tell(str(error))

    def _known(self, status: os.stat_result) -> Original | None:
        """A file that has changed since it was seen under another name counts as another one.

        The two cannot both be changed by a commit, since the first is a conflict.
        """
        file = self._linked.get((status.st_dev, Seen.of(status))) if status.st_nlink > 1 else None
        return file if file and len(file.names) < file.inode.links else None

    def _new(self, status: os.stat_result, xattrs: dict[bytes, bytes]) -> Original:
        number = status.st_ino
        is_free = 0 < number < _FIRST_SPARE_NUMBER and number not in self.by_number
        if not is_free or status.st_dev != self._device:
            number = next(self._spare_numbers)
        if status.st_mode & _TYPE == _DIRECTORY:
            directory = self.by_number[number] = Directory(number, status, xattrs)
            return directory
        file = self.by_number[number] = Original(number, status, xattrs)
        if status.st_nlink > 1:
            self._linked[status.st_dev, file.seen] = file
        return file


def _may_have_commit(place: int, name: bytes) -> bool:
    try:
        os.lstat(name + b"/" + pending.WORK, dir_fd=place)
    except OSError:
        return False
    return True


def _xattrs(place: int, name: bytes) -> dict[bytes, bytes]:
    """Those that this user may read."""
    if host.surely_has_no_xattrs(place, name):
        return _NO_XATTRS
    path = b"/proc/self/fd/%d/%b" % (place, name)
    found: dict[bytes, bytes] = {}
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.EACCES):
            raise
        return {}
    for text in names:
        attribute = os.fsencode(text)
        if attribute.startswith(b"trusted.SGI_ACL_"):
            continue  # XFS shows root each access control list a second time.
        try:
            found[attribute] = os.getxattr(path, attribute, follow_symlinks=False)
        except OSError as error:
            if error.errno not in (errno.ENODATA, errno.EACCES, errno.EPERM, errno.ENOTSUP):
                raise
    return found
