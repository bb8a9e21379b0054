"""The safe: a circular, pre-written log of commit segments (Moss, Leban and Chrysanthis).

One page of identity comes first, then the circle. A batch is a header and its segments, padded to
whole pages. Its position counts bytes from the store's creation and never wraps.

1. A batch starts on a fresh page, so a later write never touches a sector of an earlier one.
2. A batch's checksum covers its position and is salted with a secret of the store. Neither an
   earlier lap nor a user's data that looks like a batch can validate.
3. A batch is written only after the one before it is synced. So a valid batch beyond an invalid
   one proves damage, while an invalid batch with nothing beyond it is a torn tail.
4. `tail` moves only when both roots record a force that holds everything before it.
5. The position of a torn batch is not used again, so no later write can happen to complete it.
"""

import struct
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from txfs.errors import DamageError
from txfs.store.disk import Disk
from txfs.store.layout import HOST, PAGE, SAFE_FILE, array_header, pages_for

MIN_SAFE_SIZE = 16 * PAGE
_MAGIC = b"txfssafe"
_HEADER_VERSION = 1
"""Of the first page alone. It is the roots that give the store's format."""
_IDENTITY = struct.Struct("<8sII16s")
_CHECKSUM = struct.Struct("<Q")
_BATCH = struct.Struct("<QI")
_HEADER = _CHECKSUM.size + _BATCH.size
BATCH_OVERHEAD = _HEADER + len(array_header(0))


class Batch(NamedTuple):
    position: int
    data: bytes


def owner_of(header: bytes) -> bytes | None:
    """The id of the store whose safe begins with this page, unless the page is damaged."""
    fields, checksum = header[: _IDENTITY.size], header[_IDENTITY.size :][: _CHECKSUM.size]
    whole = fields.startswith(_MAGIC) and checksum == _CHECKSUM.pack(xxh3_64_intdigest(fields))
    return _IDENTITY.unpack(fields)[-1] if whole else None


def batches_in(circle: bytes, salt: int) -> dict[int, bytes]:
    """The pages of each batch of any lap, by position. A torn or damaged one has none."""
    found = {}
    for at in range(0, len(circle) - PAGE + 1, PAGE):
        position, length = _BATCH.unpack_from(circle, at + _CHECKSUM.size)
        if 0 < length <= len(circle) - _HEADER and position % len(circle) == at:
            end = at + _HEADER + length
            data = circle[at:end] + circle[: max(0, end - len(circle))]
            whole = _CHECKSUM.pack(xxh3_64_intdigest(data[_CHECKSUM.size :], salt))
            padded = data.ljust(pages_for(len(data)) * PAGE, b"\0")
            found[position] = padded if data.startswith(whole) else b""
    return found


def end_page(position: int, salt: int) -> bytes:
    """The header of an empty batch, which recovery takes for no batch at all."""
    body = _BATCH.pack(position, 0)
    return (_CHECKSUM.pack(xxh3_64_intdigest(body, salt)) + body).ljust(PAGE, b"\0")


def payload_of(batch: bytes) -> bytes:
    return batch[_HEADER : _HEADER + _BATCH.unpack_from(batch, _CHECKSUM.size)[1]]


class Safe:
    file = SAFE_FILE
    _start = PAGE
    """Where in the file the circle begins."""

    def __init__(self, disk: Disk, store_id: bytes, salt: int, size: int, tail: int) -> None:
        self._disk = disk
        self._store_id = store_id
        self._salt = salt
        self.size = size
        self.tail = tail
        self.head = tail

    @property
    def room(self) -> int:
        return self.size - (self.head - self.tail)

    def drop_before(self, position: int) -> None:
        """Both roots hold everything before this position, so its room can be used again."""
        self.tail = position

    def resize(self, size: int) -> None:
        """For an empty safe. The file only grows here: `trim` follows, once the roots say so."""
        if size > self.size:
            try:
                self.prewrite(self.size, size)
            except OSError:
                self.trim()  # Do not leave the host full.
                raise
        self.size = size

    def trim(self) -> None:
        """Cuts the file to `size`, which no root may exceed."""
        self._disk.resize(SAFE_FILE, PAGE + self.size)

    def _identity(self) -> bytes:
        fields = _IDENTITY.pack(_MAGIC, _HEADER_VERSION, HOST, self._store_id)
        return fields + _CHECKSUM.pack(xxh3_64_intdigest(fields))

    def write_identity(self) -> None:
        self._disk.write(SAFE_FILE, 0, self._identity().ljust(PAGE, b"\0"))

    def identity_is_whole(self) -> bool:
        """Raises if the file is the safe of another store."""
        found = self._disk.read(SAFE_FILE, 0, len(self._identity()))
        fields, checksum = found[: _IDENTITY.size], found[_IDENTITY.size :]
        if found != self._identity() and checksum == _CHECKSUM.pack(xxh3_64_intdigest(fields)):
            raise DamageError(f"{SAFE_FILE} belongs to another store")
        return found == self._identity()

    def prewrite(self, start: int, end: int) -> None:
        """Fills part of the circle with zeros, so that a batch's sync has no metadata to write."""
        for at in range(start, end, 1 << 20):
            self._disk.write(self.file, self._start + at, bytes(min(1 << 20, end - at)))
        self._disk.sync(self.file)

    def fill_holes(self) -> None:
        """A sparse copy of a store has them. No batch may have to ask a full host for space."""
        pages = self._disk.size(SAFE_FILE) // PAGE
        for start, count in self._disk.allocation(SAFE_FILE).holes(pages):
            end = (start + count) * PAGE
            for at in range(start * PAGE, end, 1 << 20):
                self._disk.write(
                    SAFE_FILE, at, self._disk.read(SAFE_FILE, at, min(1 << 20, end - at))
                )

    def seal(self, segments: list[bytes]) -> Batch:
        """Gives encoded segments the next position. They must fit in `room`."""
        payload = b"".join([array_header(len(segments)), *segments])
        body = _BATCH.pack(self.head, len(payload)) + payload
        data = _CHECKSUM.pack(xxh3_64_intdigest(body, self._salt)) + body
        batch = Batch(self.head, data.ljust(pages_for(len(data)) * PAGE, b"\0"))
        self.head += len(batch.data)
        return batch

    def write(self, batch: Batch) -> None:
        offset = batch.position % self.size
        fits = self.size - offset
        self._disk.write(self.file, self._start + offset, batch.data[:fits])
        if len(batch.data) > fits:
            self._disk.write(self.file, self._start, batch.data[fits:])
        self._disk.sync(self.file)

    def recover(self) -> tuple[list[memoryview], bool]:
        """Reads the circle once and finds `head`.

        Returns the payloads from `tail` on, and whether a later batch proves that more were lost.
        """
        offset = self.tail % self.size
        circle = self._disk.read(SAFE_FILE, PAGE, self.size)
        if len(circle) < self.size:
            raise DamageError(f"{SAFE_FILE} has been cut short")
        log = memoryview(circle[offset:] + circle[:offset])
        payloads, at = [], 0
        while at < self.size and (payload := self._payload(log, at)) is not None:
            payloads.append(payload)
            at += pages_for(_HEADER + len(payload)) * PAGE
        self.head = self.tail + at
        if at < self.size and self._is_torn(log, at):
            self.head += PAGE
        beyond = range(at + PAGE, self.size, PAGE)
        return payloads, any(self._payload(log, later) is not None for later in beyond)

    def _is_torn(self, log: memoryview, at: int) -> bool:
        position, length = _BATCH.unpack_from(log, at + _CHECKSUM.size)
        return bool(length and position == self.tail + at)

    def _payload(self, log: memoryview, at: int) -> memoryview | None:
        position, length = _BATCH.unpack_from(log, at + _CHECKSUM.size)
        if position != self.tail + at or not 0 < length <= self.size - at - _HEADER:
            return None
        body = log[at + _CHECKSUM.size : at + _HEADER + length]
        if (xxh3_64_intdigest(body, self._salt),) != _CHECKSUM.unpack_from(log, at):
            return None
        return body[_BATCH.size :]
