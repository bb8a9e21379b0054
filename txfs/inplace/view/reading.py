"""The bytes of the host's files, which others may be writing at this very moment.

A transaction sees one version of each file: the one that is there when it first opens the file.

1. A short file is read whole at that moment, and again until it holds still.
2. A long one is read as it is needed. If it turns out to have changed in the middle, the reading
   goes on, but the file is *mixed*, and the transaction can no longer commit.
3. Stores through a mapping change no times. So each block's hash is noted as it is read, and
   `verify` reads the blocks again when the file is closed, or else before a commit.
4. A file is copied when it is opened for writing, or if it is long, leased. The transaction's
   version of it then stays whole, to be saved after a conflict, whatever others do to the original.
"""

import errno
import os
import stat
from collections import Counter
from collections.abc import Iterator
from typing import Final

from xxhash import xxh3_64_intdigest

from txfs.changes.pacing import Pace
from txfs.inplace.commit import host
from txfs.inplace.commit.plan import Range, Seen
from txfs.inplace.view import ticks
from txfs.inplace.view.descriptors import Descriptors, open_quietly
from txfs.inplace.view.leases import Leases
from txfs.inplace.view.originals import Original, Originals
from txfs.inplace.view.scratch import anonymous_file, has_room_for

BLOCK: Final = 64 << 10
_MOST_SEARCHED = 1 << 20
_ALWAYS_COPIED = 8 << 20
_MOST_COPIED = 256 << 20  # of a file that cannot be leased
_MOST_SHORT_FILES = 256
_OFFERS_SKIPPED = 32
_TRIES = 8
_RECENT_NS = 2 * 10**9


class Reading:
    def __init__(self, originals: Originals) -> None:
        self._originals = originals
        self._descriptors: Descriptors[Original] = Descriptors()
        self._short: dict[Original, bytes] = {}
        """The last few that were read whole."""
        self._offered: Original | None = None
        self._offers_to_skip = 0
        self._spool: int | None = None
        self._spooled = 0
        self._copies: dict[Original, int] = {}
        """Their offsets in the spool."""
        self._protected: set[Original] = set()
        """Those that are copied or leased, or could not be."""
        self.leases = Leases()
        self._hashes: dict[Original, dict[int, int]] = {}
        """By block, for each file whose version is fixed."""
        self._solid: set[Original] = set()
        """Those that are known to have no holes."""
        self._verified: dict[Original, int] = {}
        """How many blocks were read twice."""
        self._is_closed = False
        self.inputs: set[Original] = set()
        """The files that a program has opened for reading."""
        self.mixed: Counter[Original] = Counter()
        """How many reads have returned bytes of another version."""

    def close(self) -> None:
        self._is_closed = True
        self._descriptors.close()
        self.leases.close()
        if self._spool is not None:
            os.close(self._spool)

    # Opening

    def open(self, file: Original, *, reads: bool, writes: bool) -> None:
        """A file that has not been read yet moves on to its present version."""
        try:
            if file not in self._hashes:
                self._fix_version(file)
            if writes and file not in self._protected and file.inode.size:
                self._protected.add(file)
                self._protect(file)
        except OSError as error:
            if reads and file not in self._hashes:
                raise self._originals.failure(error, file.path) from None
        if reads:
            self.inputs.add(file)

    def _fix_version(self, file: Original) -> None:
        for attempt in range(_TRIES):
            descriptor, status = self._open_anew(file)
            version = Seen.of(status)
            # Any commit that was interrupted before we began has been finished.
            if version.ctime_ns > self._originals.began_ns - _RECENT_NS:
                self._originals.await_commits(file, version.ctime_ns)
                if not attempt:  # A log that never rests would otherwise never be read.
                    ticks.wait_out(version.ctime_ns)
            is_solid = _await_write(descriptor, version.size)
            is_short = version.size <= BLOCK
            data = os.pread(descriptor, version.size, 0) if is_short else b""
            is_steady = not is_short or data == os.pread(descriptor, version.size, 0)
            if is_steady and Seen.of(os.fstat(descriptor)) == version:
                if is_solid:
                    self._solid.add(file)
                break
        else:
            self.mixed[file] += 1
        if version != file.version:
            file.follow(status)
        self._hashes[file] = {0: xxh3_64_intdigest(data)} if data else {}
        if data:
            self._short[file] = data
            if len(self._short) > _MOST_SHORT_FILES:
                del self._short[next(iter(self._short))]

    def _open_anew(self, file: Original) -> tuple[int, os.stat_result]:
        # Without O_NONBLOCK, a pipe that has taken its name would stop the daemon.
        descriptor = open_quietly(*self._originals.place_of(file), os.O_NONBLOCK)
        if not stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
            os.close(descriptor)
            raise OSError(errno.ENOENT, "someone has put another type of file in its place")
        self._descriptors.put(file, descriptor)
        return descriptor, status

    def _descriptor(self, file: Original) -> int:
        descriptor = self._descriptors.get(file)
        return self._open_anew(file)[0] if descriptor is None else descriptor

    def _protect(self, file: Original) -> None:
        size = file.inode.size
        if size > _ALWAYS_COPIED and self.leases.take(file, self._descriptor(file)):
            if not _is_version(os.fstat(self._descriptor(file)), file.version):
                self.leases.drop(file)
        elif size <= BLOCK or (size <= _MOST_COPIED and has_room_for(size)):
            self._copy(file)

    def _copy(self, file: Original) -> None:
        if self._spool is None:
            self._spool = anonymous_file()
        for offset, length in host.chunks(0, file.inode.size):
            data, is_sound = self._read_blocks(file, offset, offset + length)
            if not is_sound:
                return
            host.write_all(self._spool, data, self._spooled + offset)
        self._copies[file] = self._spooled
        self._spooled += file.inode.size

    # Reading

    def offer(self, file: Original) -> bytes:
        """All of a short file that was just opened, for the kernel's cache, or else nothing.

        If `read` is asked for it all the same, as by `cp`, the next few files are not offered.
        """
        data = self._short.get(file, b"")
        if not data or len(data) != file.inode.size:
            return b""
        if self._offers_to_skip:
            self._offers_to_skip -= 1
            return b""
        self._offered = file
        return data

    def read(self, file: Original, offset: int, length: int) -> bytes:
        """Fewer bytes than `length` are followed by zeros."""
        if file is self._offered:
            self._offered, self._offers_to_skip = None, _OFFERS_SKIPPED
        end, start = min(offset + length, file.inode.size), offset // BLOCK * BLOCK
        if end <= offset:
            return b""
        try:
            if self._spool is not None and file in self._copies:
                return os.pread(self._spool, end - offset, self._copies[file] + offset)
            data, is_sound = self._read_blocks(file, start, end)
        except OSError as error:
            raise self._originals.failure(error, file.path) from None
        if not is_sound:
            self.mixed[file] += 1
        return data[offset - start : end - start]

    def _read_blocks(self, file: Original, start: int, end: int) -> tuple[bytes, bool]:
        """Also returns whether they are all of the transaction's version."""
        if short := self._short.get(file):
            return short, True
        end = min(-(-end // BLOCK) * BLOCK, file.inode.size)
        data, is_unchanged = self.leases.read(file, start, end - start), True
        if data is None:
            data = os.pread(descriptor := self._descriptor(file), end - start, start)
            is_unchanged = _is_version(os.fstat(descriptor), file.version)
        hashes, view, is_sound = self._hashes.setdefault(file, {}), memoryview(data), True
        for at in range(0, end - start, BLOCK):
            block, found = (start + at) // BLOCK, xxh3_64_intdigest(view[at : at + BLOCK])
            known = hashes.setdefault(block, found) if is_unchanged else hashes.get(block)
            is_sound &= known == found
        return data, is_sound

    def is_solid(self, file: Original) -> bool:
        """Looking for the first hole of a long file can mean looking at all of it."""
        return file in self._solid or (file.inode.size > _MOST_SEARCHED and file.is_dense)

    def data_within(self, file: Original, low: int, high: int) -> Iterator[Range]:
        """The parts of a range that are no holes."""
        high = min(high, file.inode.size)
        if self.is_solid(file):
            yield from [(low, high)] * (low < high)
            return
        while low < high:
            start, end = self._next_data(file, low) or (low, high)
            if (start, end) == (0, file.inode.size):
                self._solid.add(file)
            if start < high:
                yield start, min(end, high)
            low = end

    def _next_data(self, file: Original, offset: int) -> Range | None:
        """None if the host can no longer tell. All counts as data then, and `read` is the judge."""
        size = file.inode.size
        try:
            descriptor = self._descriptor(file)
            try:
                start = os.lseek(descriptor, offset, os.SEEK_DATA)
                found = start, os.lseek(descriptor, start, os.SEEK_HOLE)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                found = size, size
            return found if _is_version(os.fstat(descriptor), file.version) else None
        except OSError:
            return None

    # Checking

    def relied_on(self, file: Original) -> list[tuple[int, int, int]]:
        """The start, the end and the hash of each block that has been read."""
        return [
            (block * BLOCK, min(block * BLOCK + BLOCK, file.inode.size), hashed)
            for block, hashed in sorted(self._hashes.get(file, {}).items())
        ]

    def has_changed(self, file: Original) -> bool:
        try:
            place, name = self._originals.place_of(file)
            return Seen.of(os.lstat(name, dir_fd=place)) != file.version
        except OSError:
            return True

    def is_due(self, file: Original) -> bool:
        """Whether to `verify` it now. One that is read in many sittings must not cost n squared."""
        read, verified = len(self._hashes.get(file, ())), self._verified.get(file, 1)
        return read > verified and (read >= 2 * verified or read * BLOCK >= file.inode.size)

    async def verify(self, file: Original) -> None:
        """Once its times have changed, there is no telling when its bytes did."""
        if len(self._hashes.get(file, ())) <= self._verified.get(file, 1):
            return
        blocks, pace = self.relied_on(file), Pace()
        for start, end, _ in blocks:
            try:
                if self._is_closed or not self._read_blocks(file, start, end)[1]:
                    if not (self._is_closed or self.has_changed(file)):
                        self.mixed[file] += 1
                    break
            except OSError:
                break  # It has been removed since it was read.
            await pace.step()
        self._verified[file] = len(blocks)


def _is_version(status: os.stat_result, version: Seen) -> bool:
    """Losing its last name, as to an editor's new version, changes nothing but a file's ctime."""
    found = Seen.of(status)
    return version == (found if status.st_nlink else found._replace(ctime_ns=version.ctime_ns))


def _await_write(descriptor: int, size: int) -> bool:
    """A write sets the times first and copies afterwards. A search needs the lock that it holds.

    Returns whether the search has shown that the file has no holes.
    """
    try:
        if size <= _MOST_SEARCHED:
            return os.lseek(descriptor, 0, os.SEEK_HOLE) == size
        os.lseek(descriptor, 0, os.SEEK_DATA)
    except OSError:
        return False
    return False
