"""The one door to stable storage. Tests put a simulated disk behind it to cut the power."""

import contextlib
import errno
import fcntl
import os
import time
from collections.abc import Iterator
from typing import Protocol

from txfs.errors import TxfsError
from txfs.store.layout import PAGE_FILE, SAFE_FILE
from txfs.store.space import sparse
from txfs.store.space.sparse import Allocation
from txfs.store.stalls.readahead import BULK, LONG, ReadAhead
from txfs.text import show

# A killed daemon's lock outlives the signal by the moment that its exit takes.
_LOCK_PATIENCE = 1.0
UNFINISHED_FILE = PAGE_FILE + ".new"
"""The page file of a store that is being made."""


class Disk(Protocol):
    """A directory of files. Nothing is durable until `sync` or `sync_directory` returns.

    A power cut may keep, lose or tear each unsynced write by sector, in any order.
    Calls may come from several threads at once, and fail with `OSError`.
    """

    label: str

    def names(self) -> list[str]: ...
    def create(self, name: str) -> None: ...
    def rename(self, old: str, new: str) -> None: ...
    def remove(self, name: str) -> None: ...
    def sync_directory(self) -> None: ...
    def size(self, name: str) -> int: ...
    def resize(self, name: str, size: int) -> None:
        """Cuts the file, or extends it with space that later writes cannot run out of."""

    def allocate(self, name: str, offset: int, length: int) -> None:
        """Fills a hole with space that later writes cannot run out of, or leaves it a hole."""

    def punch(self, name: str, offset: int, length: int) -> None:
        """Makes a hole, and gives its space to the host. Like a write, it needs a sync to last."""

    def allocation(self, name: str) -> Allocation: ...
    def prefetch(self, name: str, offset: int, length: int) -> None:
        """Advice that these bytes will be read soon. It neither waits nor fails."""

    def evict(self, name: str) -> None:
        """Advice to drop the file from the host's cache, so that reads go to the disk itself."""

    def read(self, name: str, offset: int, length: int) -> bytes: ...
    def write(self, name: str, offset: int, data: bytes | memoryview) -> None: ...
    def sync(self, name: str) -> None: ...
    def free_bytes(self) -> int: ...
    def close(self) -> None: ...


class CachingDisk(Disk, Protocol):
    def read_cached(self, name: str, offset: int, length: int) -> bytes | None: ...


class _Stream:
    """Keeps a long run of reads or writes from filling the host's cache. It is only advice.

    The kernel caches what is read from the mount anyway. Written pages start on their way to the
    disk, so the commit finds little left to sync, and are dropped at a later step.
    """

    _STEP = 4 << 20

    def __init__(self, is_on: bool) -> None:
        self._is_on = is_on
        self._span = 0, 0

    def may_advise(self, start: int, end: int) -> bool:
        """Whether noting these bytes may call the host."""
        steps_on = end // self._STEP > self._span[1] // self._STEP
        return self._is_on and steps_on and end - start >= BULK and end - self._span[0] > LONG

    def note(self, descriptor: int, start: int, end: int) -> None:
        if end - start < BULK or not self._is_on:
            return
        began, last = self._span
        if not 0 <= start - last <= self._STEP:
            began = start
        elif end - began > LONG + self._STEP and end // self._STEP > last // self._STEP:
            behind = end // self._STEP * self._STEP - LONG
            os.posix_fadvise(descriptor, behind, LONG, os.POSIX_FADV_DONTNEED)
        self._span = began, end


class StoreLock:
    """Keeps a process that uses a store alone apart from all others. Hosts of a cluster share it.

    NFS passes on to other machines only the locks of files, so `safe.0` is locked as well as the
    directory. The directory's lock lasts as long as the caller's descriptor.
    """

    def __init__(self, directory: int, label: str, *, shared: bool = False) -> None:
        self._directory, self._label = directory, label
        self._mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        self._file: int | None = None
        self._take(directory, self._mode)
        self.take_file()

    def take_file(self) -> None:
        """A file that cannot be opened is left to those who read it, and say what is wrong."""
        self.close()
        # NFS gives an exclusive lock only to a writer.
        for access, mode in (os.O_RDWR, self._mode), (os.O_RDONLY, fcntl.LOCK_SH):
            try:
                self._file = os.open(SAFE_FILE, access | os.O_NONBLOCK, dir_fd=self._directory)
            except OSError:
                continue
            return self._take(self._file, mode)

    def _take(self, descriptor: int, mode: int) -> None:
        deadline = time.monotonic() + _LOCK_PATIENCE
        while True:
            try:
                return fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno == errno.ENOLCK and descriptor == self._file:
                    return  # The server keeps no locks. Hosts still leave their safes as a sign.
                if error.errno == errno.EAGAIN and time.monotonic() < deadline:
                    time.sleep(0.02)
                    continue
                self.close()
                if error.errno != errno.EAGAIN:
                    raise
                raise TxfsError(
                    errno.EBUSY,
                    f"the store {self._label} is in use by another process; unmount it first",
                ) from None

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None


class HostDisk:
    """A store's directory on the host, held under an exclusive lock."""

    _spares_cache = True
    """Whether long runs of reads and writes are kept out of the host's cache."""

    def __init__(self, path: str, *, create: bool = False, read_only: bool = False) -> None:
        self.label = show(path)
        self._access = os.O_RDONLY if read_only else os.O_RDWR
        self._files: dict[str, int] = {}
        self._reads, self._writes = _Stream(self._spares_cache), _Stream(self._spares_cache)
        self._ahead = ReadAhead(lambda: self._file(PAGE_FILE))
        self._can_tell_cached = True
        try:
            if create and not os.path.lexists(path):
                make_directory(os.path.abspath(path), 0o700)
            self._directory = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise TxfsError(
                error.errno or errno.EIO, f"cannot open the store {self.label}: {error.strerror}"
            ) from None
        self._held: StoreLock | None = None
        self._lock()
        self._in_memory = sparse.is_in_memory(self._directory)

    def _lock(self) -> None:
        try:
            self._held = StoreLock(self._directory, self.label)
        except BaseException:
            os.close(self._directory)
            raise

    def _file(self, name: str) -> int:
        if name not in self._files:
            self._files[name] = os.open(name, self._access, dir_fd=self._directory)
        return self._files[name]

    def names(self) -> list[str]:
        return os.listdir(self._directory)

    def create(self, name: str) -> None:
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
        self._files[name] = os.open(name, flags, 0o600, dir_fd=self._directory)
        if name == SAFE_FILE and self._held:
            self._held.take_file()
        if name not in (UNFINISHED_FILE, SAFE_FILE):  # They may be a store of another machine's.
            os.ftruncate(self._files[name], 0)

    def rename(self, old: str, new: str) -> None:
        os.rename(old, new, src_dir_fd=self._directory, dst_dir_fd=self._directory)
        self._files[new] = self._files.pop(old)

    def remove(self, name: str) -> None:
        os.unlink(name, dir_fd=self._directory)
        if name in self._files:
            os.close(self._files.pop(name))

    def sync_directory(self) -> None:
        os.fsync(self._directory)

    def size(self, name: str) -> int:
        return os.fstat(self._file(name)).st_size

    def resize(self, name: str, size: int) -> None:
        present = self.size(name)
        if size <= present:
            with self._changing(name, size, present):
                os.ftruncate(self._file(name), size)
            return
        try:
            os.posix_fallocate(self._file(name), present, size - present)
        except OSError:
            with contextlib.suppress(OSError):  # The host keeps what it had found before it failed.
                os.ftruncate(self._file(name), present)
            raise

    def allocate(self, name: str, offset: int, length: int) -> None:
        try:
            os.posix_fallocate(self._file(name), offset, length)
        except OSError:
            with contextlib.suppress(OSError):
                self.punch(name, offset, length)
            raise

    def punch(self, name: str, offset: int, length: int) -> None:
        with self._changing(name, offset, offset + length):
            sparse.punch(self._file(name), offset, length)

    @contextlib.contextmanager
    def _changing(self, name: str, start: int, end: int) -> Iterator[None]:
        try:
            yield
        finally:
            if name == PAGE_FILE:
                self._ahead.forget(start, end)

    def allocation(self, name: str) -> Allocation:
        return sparse.allocation(self._file(name))

    def prefetch(self, name: str, offset: int, length: int) -> None:
        with contextlib.suppress(OSError):
            os.posix_fadvise(self._file(name), offset, length, os.POSIX_FADV_WILLNEED)

    def evict(self, name: str) -> None:
        self._ahead.forget()
        with contextlib.suppress(OSError):
            os.posix_fadvise(self._file(name), 0, 0, os.POSIX_FADV_DONTNEED)

    def read(self, name: str, offset: int, length: int) -> bytes:
        if name == PAGE_FILE and (data := self._ahead.take(offset, offset + length, wait=True)):
            return data
        data = os.pread(self._file(name), length, offset)
        self._reads.note(self._file(name), offset, offset + length)
        return data

    def read_cached(self, name: str, offset: int, length: int) -> bytes | None:
        """None unless all of these bytes are known to be in memory. Only the loop calls this."""
        if self._in_memory:
            return self.read(name, offset, length)
        if name == PAGE_FILE and self._spares_cache and self._ahead.follow(offset, offset + length):
            return self._ahead.take(offset, offset + length, wait=False)
        if not self._can_tell_cached or self._reads.may_advise(offset, offset + length):
            return None
        buffer = bytearray(length)
        try:
            if os.preadv(self._file(name), [buffer], offset, os.RWF_NOWAIT) < length:
                return None
        except OSError as error:  # If the disk is at fault, `read` meets the error again.
            self._can_tell_cached = error.errno != errno.EOPNOTSUPP
            return None
        self._reads.note(self._file(name), offset, offset + length)
        return bytes(buffer)

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        with self._changing(name, offset, offset + len(data)):
            done = os.pwrite(self._file(name), data, offset)
            while done < len(data):
                done += os.pwrite(self._file(name), memoryview(data)[done:], offset + done)
        self._writes.note(self._file(name), offset, offset + done)

    def sync(self, name: str) -> None:
        os.fdatasync(self._file(name))

    def free_bytes(self) -> int:
        host = os.fstatvfs(self._directory)
        return host.f_bavail * host.f_frsize

    def close(self) -> None:
        self._ahead.close()
        while self._files:
            os.close(self._files.popitem()[1])
        if self._held:
            self._held.close()
        os.close(self._directory)


def make_directory(path: str, mode: int) -> None:
    """Like `makedirs`, but a power cut cannot take the new names away again."""
    parent = os.path.dirname(path)
    if not os.path.isdir(parent):
        make_directory(parent, 0o777)
    try:
        os.mkdir(path, mode)
    except FileExistsError:
        if not os.path.isdir(path):  # Else another mount has been quicker.
            raise
    descriptor = os.open(parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
