"""The one door to stable storage. Tests put a simulated disk behind it to cut the power."""

import errno
import fcntl
import os
import time
from typing import Protocol

from txfs.errors import TxfsError
from txfs.text import show

# A killed daemon's lock outlives the signal by the moment that its exit takes.
_LOCK_PATIENCE = 1.0
_BULK_READ = 64 << 10
_STREAM = 64 << 20
_STREAM_STEP = 4 << 20


class Disk(Protocol):
    """A directory of files. Nothing is durable until `sync` or `sync_directory` returns.

    A power cut may keep, lose or tear each unsynced write by sector, in any order.
    Calls may come from several threads at once, and fail with `OSError`.
    """

    label: str

    def names(self) -> list[str]: ...
    def create(self, name: str) -> None: ...
    def rename(self, old: str, new: str) -> None: ...
    def sync_directory(self) -> None: ...
    def size(self, name: str) -> int: ...
    def resize(self, name: str, size: int) -> None:
        """Cuts the file, or extends it with space that later writes cannot run out of."""

    def read(self, name: str, offset: int, length: int) -> bytes: ...
    def write(self, name: str, offset: int, data: bytes | memoryview) -> None: ...
    def sync(self, name: str) -> None: ...
    def free_bytes(self) -> int: ...
    def close(self) -> None: ...


class HostDisk:
    """A store's directory on the host, held under an exclusive lock."""

    def __init__(self, path: str, *, create: bool = False, read_only: bool = False) -> None:
        self.label = show(path)
        self._access = os.O_RDONLY if read_only else os.O_RDWR
        self._files: dict[str, int] = {}
        self._stream = 0, 0
        try:
            if create and not os.path.lexists(path):
                _make_directory(os.path.abspath(path), 0o700)
            self._directory = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise TxfsError(
                error.errno or errno.EIO, f"cannot open the store {self.label}: {error.strerror}"
            ) from None
        self._lock()

    def _lock(self) -> None:
        deadline = time.monotonic() + _LOCK_PATIENCE
        while True:
            try:
                fcntl.flock(self._directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            except BlockingIOError:
                if time.monotonic() > deadline:
                    os.close(self._directory)
                    raise TxfsError(
                        errno.EBUSY,
                        f"the store {self.label} is in use by another process; unmount it first",
                    ) from None
                time.sleep(0.02)

    def _file(self, name: str) -> int:
        if name not in self._files:
            self._files[name] = os.open(name, self._access, dir_fd=self._directory)
        return self._files[name]

    def names(self) -> list[str]:
        return os.listdir(self._directory)

    def create(self, name: str) -> None:
        flags = os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        self._files[name] = os.open(name, flags, 0o600, dir_fd=self._directory)

    def rename(self, old: str, new: str) -> None:
        os.rename(old, new, src_dir_fd=self._directory, dst_dir_fd=self._directory)
        self._files[new] = self._files.pop(old)

    def sync_directory(self) -> None:
        os.fsync(self._directory)

    def size(self, name: str) -> int:
        return os.fstat(self._file(name)).st_size

    def resize(self, name: str, size: int) -> None:
        present = self.size(name)
        if size > present:
            os.posix_fallocate(self._file(name), present, size - present)
        else:
            os.ftruncate(self._file(name), size)

    def read(self, name: str, offset: int, length: int) -> bytes:
        data = os.pread(self._file(name), length, offset)
        if length >= _BULK_READ:
            self._drop_behind(self._file(name), offset, offset + length)
        return data

    def _drop_behind(self, descriptor: int, start: int, end: int) -> None:
        """The kernel caches what it reads from the mount. A long stream need not be there twice."""
        began, last = self._stream
        if not 0 <= start - last <= _STREAM_STEP:
            began = start
        elif end - began > _STREAM and end // _STREAM_STEP > last // _STREAM_STEP:
            behind = (end // _STREAM_STEP - 1) * _STREAM_STEP
            os.posix_fadvise(descriptor, behind, _STREAM_STEP, os.POSIX_FADV_DONTNEED)
        self._stream = began, end

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        done = os.pwrite(self._file(name), data, offset)
        while done < len(data):
            done += os.pwrite(self._file(name), memoryview(data)[done:], offset + done)

    def sync(self, name: str) -> None:
        os.fdatasync(self._file(name))

    def free_bytes(self) -> int:
        host = os.fstatvfs(self._directory)
        return host.f_bavail * host.f_frsize

    def close(self) -> None:
        while self._files:
            os.close(self._files.popitem()[1])
        os.close(self._directory)


def _make_directory(path: str, mode: int) -> None:
    """Like `makedirs`, but a power cut cannot take the new names away again."""
    parent = os.path.dirname(path)
    if not os.path.isdir(parent):
        _make_directory(parent, 0o777)
    os.mkdir(path, mode)
    descriptor = os.open(parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
