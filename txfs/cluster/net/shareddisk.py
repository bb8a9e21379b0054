"""A store's directory that other hosts use at the same time.

1. Nothing is taken from this machine's cache: no bytes, no size and no name.
2. No call changes bytes of the page file other than those that it names. A paused host may make
   its call a minute late, when the file's end has long been another host's.
3. Only the page file and this process's own safes stay open. Another host may remove the rest.
4. Hosts share the locks that a lone process takes for itself. Each also locks its own safe, which
   shows that it is alive, as far as the disk passes locks on.
"""

import contextlib
import errno
import fcntl
import os
import re

from txfs.cluster.net.direct import DirectFile, refresh
from txfs.errors import TxfsError
from txfs.store.disk import StoreLock
from txfs.store.layout import PAGE, PAGE_FILE, SAFE_FILE, pages_for
from txfs.store.space import sparse
from txfs.store.space.sparse import Allocation
from txfs.text import show

_OF_A_HOST = re.compile(r"(safe|gone)\.([1-9][0-9]*)")
# What NFS and FUSE call a file that has been removed, but is still open.
_REMNANTS = ".nfs", ".fuse_hidden"


class SharedDisk:
    def __init__(self, path: str) -> None:
        self.label = show(path)
        self._kept: dict[str, DirectFile] = {}
        try:
            self._directory = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise TxfsError(
                error.errno or errno.EIO, f"cannot open the store {self.label}: {error.strerror}"
            ) from None
        try:
            refresh(self._directory)
            self._lock = StoreLock(self._directory, self.label, shared=True)
        except BaseException:
            os.close(self._directory)
            raise

    def _open(self, name: str, flags: int = 0) -> DirectFile:
        flags |= os.O_RDWR | os.O_DIRECT | os.O_NOFOLLOW
        try:
            return DirectFile(os.open(name, flags, 0o600, dir_fd=self._directory))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise TxfsError(
                errno.EINVAL,
                f"hosts cannot share the store {self.label}: its filesystem has no O_DIRECT",
            ) from None

    def _file(self, name: str) -> DirectFile:
        if file := self._kept.get(name):
            return file
        try:
            file = self._open(name)
        except FileNotFoundError:
            self._doubt_absence(name)
            file = self._open(name)
        return self._kept.setdefault(name, file) if name == PAGE_FILE else file

    def _doubt_absence(self, name: str) -> None:
        """NFS remembers a missing name until it hears that the directory has changed. FUSE asks
        again for a call that would create the name, as this one would if it could succeed."""
        refresh(self._directory)
        with contextlib.suppress(OSError):
            os.link(".", name, src_dir_fd=self._directory, dst_dir_fd=self._directory)

    def names(self) -> list[str]:
        refresh(self._directory)
        listing = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=self._directory)
        try:
            return [name for name in os.listdir(listing) if not name.startswith(_REMNANTS)]
        finally:
            os.close(listing)

    def create(self, name: str) -> None:
        """Raises `FileExistsError` if the name is taken."""
        match = _OF_A_HOST.fullmatch(name)
        if match and match[1] == "gone":
            self._kept.pop(f"safe.{match[2]}", None)
        file = self._open(name, os.O_CREAT | os.O_EXCL)
        if match and match[1] == "safe":
            with contextlib.suppress(OSError):  # Only `txfs forget` looks, and not only here.
                fcntl.flock(file.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._kept[name] = file
        elif name == SAFE_FILE:
            self._lock.take_file()

    def is_locked(self, name: str) -> bool:
        """Whether the process that created this safe is seen to be alive."""
        file = self._open(name)
        try:
            fcntl.flock(file.descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def rename(self, old: str, new: str) -> None:
        os.rename(old, new, src_dir_fd=self._directory, dst_dir_fd=self._directory)
        self._kept.pop(new, None)
        if file := self._kept.pop(old, None):
            self._kept[new] = file

    def remove(self, name: str) -> None:
        self._kept.pop(name, None)
        os.unlink(name, dir_fd=self._directory)

    def sync_directory(self) -> None:
        os.fsync(self._directory)

    def size(self, name: str) -> int:
        return self._file(name).size()

    def resize(self, name: str, size: int) -> None:
        """Not for the page file, which grows by `allocate` alone."""
        if name == PAGE_FILE:
            raise TxfsError(
                errno.EPERM, f"the page file of {self.label} cannot be resized while it is shared"
            )
        file = self._file(name)
        start = pages_for(file.size()) * PAGE
        if size > start:
            file.allocate(start, pages_for(size) * PAGE - start)
        os.ftruncate(file.descriptor, size)

    def allocate(self, name: str, offset: int, length: int) -> None:
        """It may extend the file. The range must hold nothing: it may be filled with zeros."""
        self._check_whole_pages(name, offset, length)
        self._file(name).allocate(offset, length)

    def punch(self, name: str, offset: int, length: int) -> None:
        file = self._file(name)
        sparse.punch(file.descriptor, offset, length)

    def allocation(self, name: str) -> Allocation:
        file = self._file(name)
        file.size()
        return sparse.allocation(file.descriptor)

    def prefetch(self, name: str, offset: int, length: int) -> None:
        pass

    def evict(self, name: str) -> None:
        pass

    def read(self, name: str, offset: int, length: int) -> bytes:
        return self._file(name).read(offset, length)

    def read_cached(self, name: str, offset: int, length: int) -> bytes | None:
        return None

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        self._check_whole_pages(name, offset, len(data))
        self._file(name).write(offset, data)

    def _check_whole_pages(self, name: str, offset: int, length: int) -> None:
        if offset % PAGE or length % PAGE:
            raise ValueError(f"{length} bytes at {offset} of {name} are not whole pages")

    def sync(self, name: str) -> None:
        file = self._file(name)
        os.fdatasync(file.descriptor)

    def free_bytes(self) -> int:
        host = os.fstatvfs(self._directory)
        return host.f_bavail * host.f_frsize

    def close(self) -> None:
        self._kept.clear()
        self._lock.close()
        os.close(self._directory)
