"""The dump stream: a magic number, a version, and frames. docs/internals/formats.md describes it.

Each frame's checksum is seeded with the one before, so no frame can be dropped, repeated or moved,
and the stream counts only if it reaches `End`.
"""

import errno
import struct
from collections.abc import Iterable, Iterator
from typing import Annotated, BinaryIO

import msgspec
from xxhash import xxh3_64_intdigest

from txfs.errors import DamageError, TxfsError
from txfs.store.layout import EXTENT_PAGES, PAGE, decode, encode
from txfs.store.records import MAX_FILES, Key, Page

MAGIC = b"txfsdump"
DUMP_VERSION = 2
"""Version 1 has the same records. Its readers would drop the ACLs in inodes without a word."""
MAX_FRAME = 4 << 20
MAX_FRAME_RECORDS = 1024
# A store that loads a dump must have numbers left for new files.
MAX_DUMPED_FILES = MAX_FILES // 2
File = Annotated[int, msgspec.Meta(ge=1, lt=MAX_DUMPED_FILES)]
_START = struct.Struct("<8sI")
_FRAME = struct.Struct("<IQ")
_Name = Annotated[bytes, msgspec.Meta(min_length=1, max_length=255)]
_Identity = Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]


class _Record(msgspec.Struct, array_like=True):
    pass


class Header(_Record, tag=0):
    name: _Name
    identity: _Identity
    created_ns: int
    next_file: File
    base: tuple[_Name, _Identity] | None
    branches: list[_Name] = []
    """Those that the store had. They are not in the dump."""


class Item(_Record, tag=1):
    """An empty value deletes the item."""

    key: Key
    value: Annotated[bytes, msgspec.Meta(max_length=1 << 17)]


class Pages(_Record, tag=2):
    """The last page may lack the zeros at its end."""

    file: File
    page: Page
    data: Annotated[bytes, msgspec.Meta(max_length=EXTENT_PAGES * PAGE)]


class Hole(_Record, tag=3):
    file: File
    first: Page
    last: Page


class Gone(_Record, tag=4):
    file: File


class End(_Record, tag=5):
    pass


Record = Header | Item | Pages | Hole | Gone | End
_RECORDS: msgspec.msgpack.Decoder[list[Record]] = msgspec.msgpack.Decoder(
    Annotated[list[Record], msgspec.Meta(max_length=MAX_FRAME_RECORDS)]
)


def damaged(what: str) -> DamageError:
    return DamageError(f"the dump is damaged: {what}; use another copy of it, or dump again")


def write_frames(frames: Iterable[list[Record]]) -> Iterator[bytes]:
    yield _START.pack(MAGIC, DUMP_VERSION)
    checksum = DUMP_VERSION
    for records in frames:
        payload = encode(records)
        checksum = xxh3_64_intdigest(payload, checksum)
        yield _FRAME.pack(len(payload), checksum) + payload


def read_frames(stream: BinaryIO) -> Iterator[tuple[list[Record], int]]:
    """Each frame's records, with its length. Raises unless the stream is whole."""
    start = _read(stream, _START.size, exactly=False)
    if not start.startswith(MAGIC) or len(start) < _START.size:
        what = "is not a txfs dump" if start else "is empty"
        raise TxfsError(errno.EINVAL, f"the input {what}; give it what `txfs dump` wrote")
    _, checksum = _START.unpack(start)
    if not 1 <= checksum <= DUMP_VERSION:
        raise TxfsError(
            errno.ENOTSUP,
            f"the dump has format version {checksum}, and this txfs reads up to {DUMP_VERSION}; "
            "it is damaged, or txfs needs an upgrade",
        )
    records: list[Record] = []
    while records[-1:] != [End()]:
        length, expected = _FRAME.unpack(_read(stream, _FRAME.size))
        if length > MAX_FRAME:
            raise damaged("a part of it has an impossible length")
        payload = _read(stream, length)
        checksum = xxh3_64_intdigest(payload, checksum)
        if checksum != expected:
            raise damaged("a part of it fails its checksum")
        records = decode(_RECORDS, payload, "the dump is damaged: a part of it")
        yield records, _FRAME.size + length
    if stream.read(1):
        raise DamageError("something follows the end of the dump; load one dump at a time")


def _read(stream: BinaryIO, length: int, exactly: bool = True) -> bytes:
    data = bytearray()
    while len(data) < length and (more := stream.read(length - len(data))):
        data += more
    if exactly and len(data) < length:
        raise DamageError("the dump is cut short; use a complete copy of it, or dump again")
    return bytes(data)
