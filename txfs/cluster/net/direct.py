"""A file on a shared disk, read and written past this machine's cache."""

import ctypes
import errno
import mmap
import os
import threading

from txfs.store.layout import PAGE, pages_for

_CHUNK = 1 << 20
_AT_EMPTY_PATH, _AT_STATX_FORCE_SYNC = 0x1000, 0x2000
_STATX_BASIC_STATS = 0x7FF
_STATX_BYTES = 256
_STATX_SIZE = slice(40, 48)

_libc = ctypes.CDLL(None, use_errno=True)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_fallocate.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64


class _Buffers(threading.local):
    """`O_DIRECT` wants memory that begins on a page."""

    def __init__(self) -> None:
        self.chunk = memoryview(mmap.mmap(-1, _CHUNK, mmap.MAP_PRIVATE))


_buffers = _Buffers()


def refresh(descriptor: int) -> int:
    """Makes the kernel ask the disk's server about a file or a directory. Returns its size."""
    status = ctypes.create_string_buffer(_STATX_BYTES)
    flags = _AT_EMPTY_PATH | _AT_STATX_FORCE_SYNC
    while _libc.statx(descriptor, b"", flags, _STATX_BASIC_STATS, status):
        if (code := ctypes.get_errno()) != errno.EINTR:
            raise OSError(code, os.strerror(code))
    return ctypes.c_uint64.from_buffer_copy(status.raw[_STATX_SIZE]).value


class DirectFile:
    """It is closed when the last thread lets go of it, so none can use a stale descriptor."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._known_size = 0

    def __del__(self) -> None:
        os.close(self.descriptor)

    def size(self) -> int:
        self._known_size = size = refresh(self.descriptor)
        return size

    def read(self, offset: int, length: int) -> bytes:
        chunk, parts = _buffers.chunk, []
        end = offset + length
        while offset < end:
            skipped = offset % PAGE
            wanted = min(skipped + end - offset, _CHUNK)
            window = chunk[: pages_for(wanted) * PAGE]
            found = os.preadv(self.descriptor, [window], offset - skipped)
            # The kernel ends a read at the size that it last heard of.
            if found < wanted and self.size() > offset - skipped + found:
                found = os.preadv(self.descriptor, [window], offset - skipped)
            parts.append(bytes(window[skipped : min(found, wanted)]))
            if found < wanted:
                break
            offset += wanted - skipped
        return b"".join(parts)

    def write(self, offset: int, data: bytes | memoryview) -> None:
        """Whole pages only."""
        # If a write past the size that FUSE knows fails, it cuts the file back to that size.
        if offset + len(data) > self._known_size:
            self.size()
        chunk, rest = _buffers.chunk, memoryview(data)
        while rest:
            count = min(len(rest), _CHUNK)
            chunk[:count] = rest[:count]
            done = os.pwrite(self.descriptor, chunk[:count], offset)
            if not (done := done - done % PAGE):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            offset, rest = offset + done, rest[done:]

    def allocate(self, offset: int, length: int) -> None:
        """Whole pages that hold nothing yet.

        Not by `posix_fallocate`: where the call is missing, it writes single bytes instead.
        """
        while _fallocate(self.descriptor, 0, offset, length):
            code = ctypes.get_errno()
            if code in (errno.EOPNOTSUPP, errno.ENOSYS):
                for at in range(offset, offset + length, _CHUNK):
                    self.write(at, bytes(min(_CHUNK, offset + length - at)))
                return
            if code != errno.EINTR:
                raise OSError(code, os.strerror(code))
