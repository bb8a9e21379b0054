"""The calls on the host's filesystem that `os` lacks, and safe ways to make the others."""

import ctypes
import errno
import os
import stat
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from txfs.errors import TxfsError
from txfs.text import show

Identity = tuple[int, int]
"""An inode's number, which is used again, and its time of birth, which is 0 if unknown."""

NOREPLACE = 1
EXCHANGE = 2
CHUNK = 1 << 20

_libc = ctypes.CDLL(None, use_errno=True)
_Buffer = ctypes.c_char * 256
_SECOND = 10**9
_FEW_FILES, _CLOSERS = 64, 16
_SHORTEST_REST = 0.02
_STATX_HEAD = struct.Struct("=I4xQIIIH2xQQ")
_STATX_TAIL = struct.Struct("=64x" + "qI4x" * 4 + "8xIIQ")
_NO_LINK = 0x100  # AT_SYMLINK_NOFOLLOW
_NO_FOLLOWING = _NO_LINK | 0x800 | 0x1000  # AT_NO_AUTOMOUNT, AT_EMPTY_PATH
_LISTXATTRAT = 465  # the same on every architecture in use
# A filter of system calls may kill a process for one that it does not know.
_MAY_TRY_NEW_CALLS: bool = _libc.prctl(21, 0, 0, 0, 0) == 0  # PR_GET_SECCOMP
_call = _libc.syscall
_BIRTH = 0x800
_WANTED = 0x7FF | _BIRTH | 0x1000  # STATX_BASIC_STATS, STATX_MNT_ID
_IMMUTABLE, _APPEND_ONLY = 0x10, 0x20
_PUNCH_HOLE = 0x1 | 0x2
_OVERLAY = 0x794C7630
_HANDLE_AS_ID, _MOST_HANDLE_BYTES = 0x200, 128
# These have holes, an exchange of two names, and inode numbers that last.
_MOST_LINKS = {
    0xEF53: 65000,  # ext4
    0x58465342: 2**31 - 1,  # XFS
    0x01021994: 2**31 - 1,  # tmpfs
    0x9123683E: 65535,  # Btrfs
    _OVERLAY: 65000,
}


class Status(NamedTuple):
    identity: Identity
    mode: int
    uid: int
    gid: int
    links: int
    size: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    mount: tuple[int, int, int]
    flags: int

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_mine(self) -> bool:
        return self.uid == os.geteuid()

    @property
    def protection(self) -> str | None:
        """The flag of `chattr` that stops even root."""
        if self.flags & _IMMUTABLE:
            return "immutable"
        return "append-only" if self.flags & _APPEND_ONLY else None


def status(descriptor: int, name: bytes = b"") -> Status:
    """Of an open file, or of a name in an open directory. A link is not followed."""
    buffer = _Buffer()
    if _libc.statx(descriptor, name, _NO_FOLLOWING, _WANTED, buffer) < 0:
        _checked(-1)
    known, flags, links, uid, gid, mode, inode, size = _STATX_HEAD.unpack_from(buffer)
    a, a_ns, b, b_ns, c, c_ns, m, m_ns, major, minor, mount = _STATX_TAIL.unpack_from(buffer)
    identity = inode, b * _SECOND + b_ns if known & _BIRTH else 0
    atime, mtime, ctime = a * _SECOND + a_ns, m * _SECOND + m_ns, c * _SECOND + c_ns
    found = identity, mode, uid, gid, links, size, atime, mtime, ctime, (major, minor, mount), flags
    return tuple.__new__(Status, found)  # Several times for each file, so without keywords.


def surely_has_no_xattrs(directory: int, name: bytes) -> bool:
    """Linux 6.13 can tell without a path through /proc, which costs more than all the rest."""
    return _MAY_TRY_NEW_CALLS and _call(_LISTXATTRAT, directory, name, _NO_LINK, None, None) == 0


def rename(source: int, old: bytes, target: int, new: bytes, flags: int = NOREPLACE) -> None:
    _checked(_libc.renameat2(source, old, target, new, flags))


def punch(descriptor: int, start: int, end: int) -> None:
    offset, length = ctypes.c_int64(start), ctypes.c_int64(end - start)
    _checked(_libc.fallocate64(descriptor, _PUNCH_HOLE, offset, length))


def sync_filesystem(descriptor: int) -> None:
    _checked(_libc.syncfs(descriptor))


def require_supported(directory: str) -> None:
    """Refuses a filesystem on which no plan could be committed."""
    with closing(os.open(directory, os.O_PATH | os.O_DIRECTORY)) as handle:
        if _filesystem_type(handle) not in _MOST_LINKS:
            raise TxfsError(
                errno.ENOTSUP,
                f"{show(directory)} is not on ext4, XFS, Btrfs, tmpfs or overlayfs, and elsewhere "
                "a commit could not be made safe against a crash; move it there, use a mount, or "
                "only look, with --dry-run",
            )


def is_overlay(descriptor: int) -> bool:
    return _filesystem_type(descriptor) == _OVERLAY


def is_only_upper(directory: int, name: bytes) -> bool:
    """Whether a file of overlayfs was made in its upper layer. Its file handle says so, but
    before Linux 6.6 it may have none, and then the answer is no."""
    handle = ctypes.create_string_buffer(struct.pack("I", _MOST_HANDLE_BYTES), 256)
    mount = ctypes.byref(ctypes.c_int())
    if _libc.name_to_handle_at(directory, name, handle, mount, _HANDLE_AS_ID) < 0:
        return False
    kind, magic, flags = struct.unpack_from("4xi4xBxB", handle)  # a `struct ovl_fh`
    return (kind, magic) == (0xF8, 0xFB) and bool(flags & 0x4)  # OVL_FH_FLAG_PATH_UPPER


def most_links(descriptor: int) -> int:
    return _MOST_LINKS[_filesystem_type(descriptor)]


def _filesystem_type(descriptor: int) -> int:
    buffer = _Buffer()
    _checked(_libc.fstatfs(descriptor, buffer))
    return ctypes.c_ulong.from_buffer(buffer).value & 0xFFFFFFFF


def _checked(result: int) -> None:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def through(descriptor: int) -> bytes:
    """A path to the very inode that is open, even if it is a link or was opened with O_PATH."""
    return b"/proc/self/fd/%d" % descriptor


def reopen(descriptor: int, flags: int = os.O_RDONLY) -> int:
    """Opens a regular file or a directory for use. Its owner leaves its access time alone."""
    try:
        return os.open(through(descriptor), flags | os.O_NOATIME)
    except PermissionError as error:
        if error.errno != errno.EPERM:
            raise
        return os.open(through(descriptor), flags)


@contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def close_all(descriptors: list[int]) -> None:
    """Empties the list, of files that have nothing left to sync.

    The last close of a deleted file frees its blocks, and can wait for the disk to read a bitmap or
    to discard them. So many files are closed side by side.
    """

    def close_some() -> None:
        with suppress(IndexError):
            while True:
                with suppress(OSError):  # It is closed all the same.
                    os.close(descriptors.pop())

    helpers = []
    with suppress(RuntimeError):  # The system allows no more threads.
        for _ in range(min(len(descriptors) // _FEW_FILES, _CLOSERS)):
            (helper := threading.Thread(target=close_some, name="close")).start()
            helpers.append(helper)
    close_some()
    for helper in helpers:
        helper.join()


def names_in(directory: int) -> list[bytes]:
    with closing(reopen(directory)) as readable:
        return sorted(map(os.fsencode, os.listdir(readable)))


def subdirectories_of(directory: int) -> list[bytes]:
    with closing(reopen(directory)) as readable, os.scandir(readable) as listing:
        return [os.fsencode(e.name) for e in listing if e.is_dir(follow_symlinks=False)]


def write_all(descriptor: int, data: bytes, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def chunks(start: int, end: int) -> Iterator[tuple[int, int]]:
    """The offsets and lengths of a range's pieces, cut at multiples of `CHUNK`."""
    while start < end:
        stop = min(end, (start // CHUNK + 1) * CHUNK)
        yield start, stop - start
        start = stop


def data_in(descriptor: int, start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """The offsets and bytes of what a file has in a range, but for its holes."""
    while start < end:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return
        # SEEK_HOLE could search the whole of a large file for the sake of one byte.
        for offset, length in chunks(start, min(end, (start // CHUNK + 1) * CHUNK)):
            if not (data := os.pread(descriptor, length, offset)):
                return
            yield offset, data
            start = offset + len(data)


def write_sparsely(descriptor: int, data: bytes, offset: int) -> None:
    """For a part of the file that is a hole so far."""
    if data.count(0) < len(data):
        write_all(descriptor, data, offset)


@contextmanager
def times_kept(directory: int) -> Iterator[None]:
    """Hides that a name of our own came or went. Only a directory's owner can."""
    before = status(directory)
    yield
    with suppress(PermissionError):
        os.utime(through(directory), ns=(before.atime_ns, before.mtime_ns))


@contextmanager
def writing_back(directory: int) -> Iterator[None]:
    """Keeps the disk at work during the block, so that the sync after it has little left to do.

    A sync that fails here is raised after the block. A failed write of an inode may be reported
    only once, and the later sync would then succeed without it.
    """
    is_over = threading.Event()
    failures: list[OSError] = []

    def write_back() -> None:
        try:
            while True:
                began = time.monotonic()
                sync_filesystem(directory)
                if is_over.wait(max(_SHORTEST_REST, time.monotonic() - began)):
                    return
        except OSError as error:
            failures.append(error)

    helper = threading.Thread(target=write_back, name="write back")
    with suppress(RuntimeError):  # The system allows no more threads.
        helper.start()
    try:
        yield
    finally:
        is_over.set()
        if helper.is_alive():
            helper.join()
    if failures:
        raise failures[0]


class Syncs:
    """The files and directories that have changed since the last `flush`."""

    MOST = 32  # beyond this, one sync of the filesystem is quicker

    def __init__(self, filesystem: int) -> None:
        self._filesystem = filesystem
        self._open: dict[Identity, int] = {}
        self._everything = False

    def add(self, descriptor: int) -> None:
        if self._everything:
            return
        found = status(descriptor)
        if found.identity in self._open:
            return
        if len(self._open) < self.MOST and (found.is_directory or stat.S_ISREG(found.mode)):
            with suppress(PermissionError):
                self._open[found.identity] = reopen(descriptor)
                return
        self._everything = True

    def flush(self) -> None:
        if self._everything:
            sync_filesystem(self._filesystem)
        else:
            for descriptor in self._open.values():
                os.fsync(descriptor)
        self.close()

    def close(self) -> None:
        self._everything = False
        while self._open:
            os.close(self._open.popitem()[1])
