"""The file `mirror`, in which a side records how it stands to the other.

It has a fixed size, so that a full disk cannot keep a side from recording that it is alone. Like
the roots, its two slots are written one after the other, so either is enough.
"""

import errno
import struct
from collections.abc import Callable

import msgspec
from xxhash import xxh3_64_intdigest

from txfs.errors import TxfsError
from txfs.store.disk import Disk
from txfs.store.layout import MIRROR_FILE, PAGE, decode, encode, pages_for
from txfs.store.runs import Run, RunSet
from txfs.text import show

UNFINISHED = MIRROR_FILE + ".new"
SLOT_BYTES = 16 * PAGE
FILE_BYTES = 2 * SLOT_BYTES
MOST_STEPS = 256
MOST_RUNS = 4096
_MAGIC = b"txfsside"
_FRAME = struct.Struct("<8sQI")  # magic, sequence number, length
_CHECKSUM = struct.Struct("<Q")


class Parting(msgspec.Struct, array_like=True, frozen=True):
    """What a side found when it was first recovered without the other."""

    end: int
    """The position after its last whole batch."""
    is_proven: bool
    """Whether an end page was there, so that no answered batch can have been."""
    lost_pages: bool
    """Whether a commit could not be made again, because a page that it changes was damaged."""


class Mark(msgspec.Struct, array_like=True, frozen=True):
    """This side has been written without the other."""

    identity: bytes
    changed: bool
    """Whether it may hold commits that the other side lacks. Recovery alone makes none."""
    generations: tuple[int, int]
    """The least and the greatest that the other side's newest root could have when they parted."""
    placed: list[Run]
    """Covers the pages that have been written since, and that the other side still lacks."""
    overshoots: bool = False
    """Whether the other side may have some of them after all, perhaps as the only good copy."""
    parting: Parting | None = None
    """None until its first recovery without the other side."""


class Record(msgspec.Struct, array_like=True, frozen=True):
    store_id: bytes
    other_path: bytes
    history: list[bytes]
    """Two random steps for each time that the sides were opened together, oldest first."""
    mark: Mark | None = None
    follows: bytes | None = None
    """Set while this side is incomplete: the identity of the mark that says what it lacks."""

    @property
    def incomplete(self) -> bool:
        return self.follows is not None


_RECORD = msgspec.msgpack.Decoder(Record)


class RecordFile:
    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self.exists = MIRROR_FILE in disk.names()
        slots = [self._read(slot) for slot in range(2)] if self.exists else [(0, None)] * 2
        self._sequence, self.record = max(slots, key=lambda slot: slot[0])
        """None if there is no file, or if both slots are damaged."""
        self._first = int(slots[1][0] < slots[0][0])
        """The slot that can be spared."""
        self._settled = False

    def _read(self, slot: int) -> tuple[int, Record | None]:
        try:
            data = self._disk.read(MIRROR_FILE, slot * SLOT_BYTES, PAGE).ljust(PAGE, b"\0")
            magic, sequence, length = _FRAME.unpack_from(data)
            end = _FRAME.size + length
            if magic == _MAGIC and PAGE < end + _CHECKSUM.size <= SLOT_BYTES:
                data = self._disk.read(MIRROR_FILE, slot * SLOT_BYTES, SLOT_BYTES)
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EISDIR):
                raise
            return 0, None
        checksum = _CHECKSUM.pack(xxh3_64_intdigest(data[:end]))
        if magic != _MAGIC or data[end : end + _CHECKSUM.size] != checksum:
            return 0, None
        return sequence, decode(_RECORD, data[_FRAME.size : end], "the record of a mirror")

    def is_damaged(self) -> bool:
        return any(self._read(slot)[1] is None for slot in range(2))

    def write(self, record: Record) -> None:
        """It is durable on return."""
        self._sequence += 1
        payload = encode(record)
        data = _FRAME.pack(_MAGIC, self._sequence, len(payload)) + payload
        data += _CHECKSUM.pack(xxh3_64_intdigest(data))
        if not self.exists:
            self._create(data.ljust(SLOT_BYTES, b"\0"))
        else:
            if not self._settled:
                self._settle()
            for slot in self._first, 1 - self._first:
                self._first = slot
                padded = data.ljust(pages_for(len(data)) * PAGE, b"\0")
                self._disk.write(MIRROR_FILE, slot * SLOT_BYTES, padded)
                self._disk.sync(MIRROR_FILE)
        self.record = record

    def _settle(self) -> None:
        """After a kill, what was read may be in the host's cache alone. A copy may have holes."""
        if self._disk.size(MIRROR_FILE) < FILE_BYTES:
            self._disk.resize(MIRROR_FILE, FILE_BYTES)
        for start, count in self._disk.allocation(MIRROR_FILE).holes(FILE_BYTES // PAGE):
            self._disk.write(MIRROR_FILE, start * PAGE, bytes(count * PAGE))
        self._disk.sync(MIRROR_FILE)
        self._disk.sync_directory()
        self._settled = True

    def _create(self, slot: bytes) -> None:
        self._disk.create(UNFINISHED)
        self._disk.write(UNFINISHED, 0, slot * 2)
        self._disk.sync(UNFINISHED)
        self._disk.rename(UNFINISHED, MIRROR_FILE)
        self._disk.sync_directory()
        self.exists = self._settled = True


def coarsened(pages: RunSet) -> RunSet:
    """A set that covers these pages and fits in a record. The smallest gaps are closed."""
    runs = list(pages)
    if len(runs) <= MOST_RUNS:
        return pages
    gaps = sorted((runs[at + 1][0] - sum(runs[at]), sum(runs[at])) for at in range(len(runs) - 1))
    closed = [(start, count) for count, start in gaps[: len(runs) - MOST_RUNS // 2]]
    return RunSet([*runs, *closed])


def check_usable_alone(
    disk: Disk, read_only: bool, salvage: Callable[[str], None] | None = None
) -> None:
    """For a side that is opened as if it were a store without a mirror."""
    record = RecordFile(disk).record
    if record and record.incomplete:
        if not salvage:
            raise incomplete(disk.label, record)
        salvage(str(incomplete(disk.label, record)))
    if not read_only:
        raise needs_its_mirror(disk.label, record)


def incomplete(label: str, record: Record) -> TxfsError:
    return TxfsError(
        errno.EINVAL,
        f"{label} is a side of a mirror that has not caught up yet, and so no whole store; "
        f"use the other side, {show(record.other_path)}, or mount both to let it catch up",
    )


def needs_its_mirror(label: str, record: Record | None) -> TxfsError:
    other = show(record.other_path) if record else "DIR"
    return TxfsError(
        errno.EINVAL,
        f"the store {label} has a mirror; mount it with -o mirror={other}, with -o degraded if "
        "the mirror is out of reach, or with -o nomirror to give the mirror up",
    )
