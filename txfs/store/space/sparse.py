"""Holes in a file of the host, and its kind: the system calls that Python has no function for."""

import contextlib
import ctypes
import errno
import fcntl
import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

from txfs.store.layout import PAGE, pages_for
from txfs.store.runs import Run

_PUNCH_HOLE_KEEP_SIZE = 0x03
_FS_IOC_FIEMAP = 0xC020660B
_FIEMAP = struct.Struct("=QQIIII")  # start, length, flags, extents found, room for extents, unused
_FIEMAP_EXTENT = struct.Struct("=Q8xQ32x")  # offset, length
_EXTENTS_PER_CALL = 1024
_TMPFS_MAGIC = 0x01021994

_libc = ctypes.CDLL(None, use_errno=True)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_fallocate.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64

ByteRange = tuple[int, int]
"""From the first offset up to the second."""


class Allocation(NamedTuple):
    """The parts of a file that take space on the host."""

    ranges: list[ByteRange]
    exact: bool = True
    """If not, parts that were allocated but never written may be left out."""

    def holes(self, pages: int) -> Iterator[Run]:
        """Of so many pages, those that lie wholly or partly outside the ranges."""
        at = 0
        for low, high in (*self.ranges, (pages * PAGE, pages * PAGE)):
            if (end := min(pages_for(low), pages)) > at:
                yield at, end - at
            at = max(at, end, high // PAGE)


def punch(descriptor: int, offset: int, length: int) -> None:
    while _fallocate(descriptor, _PUNCH_HOLE_KEEP_SIZE, offset, length):
        if (code := ctypes.get_errno()) != errno.EINTR:
            raise OSError(code, os.strerror(code))


def is_in_memory(descriptor: int) -> bool:
    status = (ctypes.c_long * 32)()  # More than a `struct statfs`, which begins with the type.
    return not _libc.fstatfs(descriptor, status) and status[0] == _TMPFS_MAGIC


def allocation(descriptor: int) -> Allocation:
    status = os.fstat(descriptor)
    with contextlib.suppress(OSError):  # Hosts without the call refuse it in many ways.
        return Allocation(_joined(_extents(descriptor, status.st_size)))
    if status.st_blocks * 512 >= status.st_size:
        return Allocation([(0, status.st_size)])
    return Allocation(_joined(_written(descriptor, status.st_size)), exact=False)


def _extents(descriptor: int, size: int) -> Iterator[ByteRange]:
    at = 0
    while at < size:
        buffer = bytearray(_FIEMAP.pack(at, size - at, 0, 0, _EXTENTS_PER_CALL, 0))
        buffer += bytes(_EXTENTS_PER_CALL * _FIEMAP_EXTENT.size)
        fcntl.ioctl(descriptor, _FS_IOC_FIEMAP, buffer)
        if not (found := _FIEMAP.unpack_from(buffer)[3]):
            return
        listed = buffer[_FIEMAP.size :][: found * _FIEMAP_EXTENT.size]
        for offset, length in _FIEMAP_EXTENT.iter_unpack(listed):
            at = offset + length
            yield offset, at


def _written(descriptor: int, size: int) -> Iterator[ByteRange]:
    at = 0
    while at < size:
        try:
            start = os.lseek(descriptor, at, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        at = os.lseek(descriptor, start, os.SEEK_HOLE)
        yield start, at


def _joined(ranges: Iterator[ByteRange]) -> list[ByteRange]:
    joined: list[ByteRange] = []
    for low, high in ranges:
        if joined and joined[-1][1] >= low:
            low = joined.pop()[0]
        joined.append((low, high))
    return joined
