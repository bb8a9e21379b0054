"""Checksummed reads and writes of the page file. No byte leaves here unverified."""

import errno
import itertools
import threading
from collections.abc import Iterable, Iterator

from xxhash import xxh3_64, xxh3_64_intdigest

from txfs.errors import DamageError, TxfsError
from txfs.store.cache import Cache
from txfs.store.disk import Disk
from txfs.store.layout import (
    BLOB_COPIES,
    CHECKSUM_BYTES,
    EXTENT_PAGES,
    PAGE,
    PAGE_FILE,
    Extent,
    Pointer,
    page_checksums,
    pages_for,
)
from txfs.store.repair.mender import Mender
from txfs.store.runs import Run

_PREFETCH_PAGES = 128
Write = tuple[int, memoryview]
"""A first physical page, and whole pages to put there."""


def lay_out(data: bytes | memoryview, runs: Iterable[Run]) -> list[Write]:
    """Cuts whole pages of data to fit the runs."""
    view, writes = memoryview(data), []
    for start, count in runs:
        writes.append((start, view[: count * PAGE]))
        view = view[count * PAGE :]
    return writes


def lay_out_blob(data: bytes, runs: list[Run], born: int) -> tuple[Pointer, list[Write]]:
    padded = data.ljust(pages_for(len(data)) * PAGE, b"\0")
    pointer = Pointer(tuple(runs), len(data), xxh3_64_intdigest(data), born)
    return pointer, lay_out(padded * BLOB_COPIES, runs)


def pointer_to(pieces: list[bytes], runs: list[Run]) -> Pointer:
    """For a blob that is too long to be joined in memory."""
    checksum = xxh3_64()
    for piece in pieces:
        checksum.update(piece)
    return Pointer(tuple(runs), sum(map(len, pieces)), checksum.intdigest(), 0)


def lay_out_pieces(pieces: list[bytes], pointer: Pointer) -> Iterator[Write]:
    """The writes of that blob, made one by one."""
    rest = itertools.chain.from_iterable([[*pieces, bytes(-pointer.length % PAGE)]] * BLOB_COPIES)
    buffer = bytearray()
    for start, count in pointer.runs:
        for page in range(start, start + count, EXTENT_PAGES):
            length = min(EXTENT_PAGES, start + count - page) * PAGE
            while len(buffer) < length:
                buffer += next(rest)
            yield page, memoryview(buffer[:length])
            del buffer[:length]


def extents_of(writes: list[Write], born: int) -> list[Extent]:
    return [
        Extent(start + at // PAGE, born, page_checksums(data[at : at + EXTENT_PAGES * PAGE]))
        for start, data in writes
        for at in range(0, len(data), EXTENT_PAGES * PAGE)
    ]


class PageFile:
    def __init__(self, disk: Disk, cache_size: int, mender: Mender | None = None) -> None:
        self.disk = disk
        self.mender = mender or Mender(disk)
        self._originals: Cache[bytes] = Cache(cache_size)
        self._unwritten: dict[int, memoryview] = {}
        self._blob_end = 0
        self._prefetched = range(0)
        self._sync_lock = threading.Lock()
        self._sync_error: OSError | None = None

    def write(self, writes: Iterable[Write]) -> None:
        for start, data in writes:
            self.disk.write(PAGE_FILE, start * PAGE, data)

    def sync(self) -> None:
        # The kernel reports a lost write to one caller only. A batch and a force may both be
        # syncing, and both must hear of it.
        with self._sync_lock:
            if self._sync_error:
                raise self._sync_error
            try:
                self.disk.sync(PAGE_FILE)
            except OSError as error:
                self._sync_error = error
                raise

    def stage(self, writes: Iterable[Write]) -> None:
        """Serves these pages from memory while a force is on its way to the disk."""
        for start, data in writes:
            for index in range(len(data) // PAGE):
                self._unwritten[start + index] = data[index * PAGE : (index + 1) * PAGE]

    def unstage(self) -> None:
        self._unwritten = {}

    def _read(self, start: int, count: int) -> bytes:
        pages = range(start, start + count)
        if self._unwritten and not self._unwritten.keys().isdisjoint(pages):
            return b"".join(self._unwritten.get(page) or self._read(page, 1) for page in pages)
        try:
            return self.disk.read(PAGE_FILE, start * PAGE, count * PAGE)
        except OSError as error:
            raise TxfsError(errno.EIO, f"cannot read page {start}: {error.strerror}") from None

    def read_extent(self, extent: Extent) -> bytes:
        # The kernel keeps what it reads in bulk. Single pages are the originals of small updates.
        single = len(extent.checksums) == CHECKSUM_BYTES
        if single and (cached := self._originals.get(extent)) is not None:
            return cached
        try:
            data = self._read(extent.start, extent.pages)
            if page_checksums(data) != extent.checksums:
                last = extent.start + extent.pages - 1
                raise DamageError(f"data in pages {extent.start} to {last} fails its checksum")
        except TxfsError:
            if not (data := self._mended(extent)):
                raise
        if single:
            self._originals.put(extent, data, PAGE + 400)
        return data

    def _mended(self, extent: Extent) -> bytes:
        """No side has the pages that a force is still to write."""
        if extent.pages > 1 and self._unwritten and self.mender.mirror:
            pages = (extent.part(page, page + 1) for page in range(extent.pages))
            return b"".join(map(self.read_extent, pages))
        return self.mender.extent_from_mirror(extent)

    def read_copy(self, pointer: Pointer, copy: int) -> bytes:
        """One copy of a blob."""
        parts = [self._read(start, count) for start, count in pointer.runs_of(copy)]
        data = b"".join(parts)[: pointer.length]
        if xxh3_64_intdigest(data) != pointer.checksum:
            raise DamageError(f"the metadata at page {pointer.runs[0][0]} fails its checksum")
        return data

    def _read_ahead(self, pointer: Pointer) -> None:
        """The host cannot tell that blobs are read in a row, since second copies lie between."""
        start, count = pointer.runs[0]
        if start == self._blob_end and start not in self._prefetched:
            self._prefetched = range(start, start + _PREFETCH_PAGES)
            self.disk.prefetch(PAGE_FILE, start * PAGE, _PREFETCH_PAGES * PAGE)
        self._blob_end = start + count

    def read_blob(self, pointer: Pointer) -> bytes:
        self._read_ahead(pointer)
        try:
            return self.read_copy(pointer, 0)
        except TxfsError:
            if data := self.mender.copy_from_mirror(pointer, 0):
                return data
        try:
            data = self.read_copy(pointer, 1)
        except TxfsError:
            if not (data := self.mender.copy_from_mirror(pointer, 1)):
                raise
        self.mender.found_bad_copy(pointer, 0, data)
        return data
