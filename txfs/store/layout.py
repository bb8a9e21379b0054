"""The units of the on-disk format. docs/internals/formats.md describes the whole.

Every commit has a number, one above the last commit to any tree. Pages and tree nodes carry the
number of the commit that made them, `born`, which tells who can still see them and what a dump must
hold.
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter
from typing import Annotated, Final, NamedTuple, TypeVar

import msgspec
from xxhash import xxh3_64_digest

from txfs.errors import DamageError
from txfs.store.runs import Run

FORMAT_VERSION = 2
PAGE: Final = 4096
PAGE_FILE = "pages"
HOST = 0
SAFE_FILE = f"safe.{HOST}"
MIRROR_FILE = "mirror"
ROOT_SLOTS: Final = 2
BLOB_COPIES: Final = 2
CHECKSUM_BYTES: Final = 8
EXTENT_PAGES: Final = 256

T = TypeVar("T")
encode = msgspec.msgpack.Encoder().encode


def decode(decoder: msgspec.msgpack.Decoder[T], data: bytes | memoryview, what: str) -> T:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
        raise DamageError(f"{what} cannot be decoded: {error}") from None


def array_header(length: int) -> bytes:
    """With so many encoded values after it, this is an encoded list."""
    return b"\xdd" + length.to_bytes(4)


def pages_for(length: int) -> int:
    return -(-length // PAGE)


def page_checksums(data: bytes | memoryview) -> bytes:
    if len(data) <= PAGE:
        return xxh3_64_digest(data) if data else b""
    return b"".join(map(xxh3_64_digest, _cutter(pages_for(len(data)))(memoryview(data))))


@lru_cache(EXTENT_PAGES)
def _cutter(pages: int) -> Callable[[memoryview], tuple[memoryview, ...]]:
    """Cuts two or more pages apart, with no loop in Python."""
    return itemgetter(*map(_page_slice, range(pages)))


@lru_cache(EXTENT_PAGES)
def _page_slice(page: int) -> slice:
    return slice(page * PAGE, (page + 1) * PAGE)


class Pointer(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """Where a blob lives: a tree node, or any other structure that is read whole.

    The runs hold `BLOB_COPIES` copies, each padded to whole pages, because the loss of one blob
    would take many files with it. Any free pages will do, so reserving space is only counting.
    """

    runs: Annotated[tuple[Run, ...], msgspec.Meta(min_length=1)]
    length: int
    checksum: int
    born: int

    def runs_of(self, copy: int) -> list[Run]:
        wanted = pages_for(self.length)
        if not 0 < BLOB_COPIES * wanted == sum(count for _, count in self.runs):
            raise DamageError("a pointer to metadata is malformed")
        skip, runs = copy * wanted, []
        for start, count in self.runs:
            if (take := min(count - skip, wanted)) > 0:
                runs.append((start + skip, take))
                wanted -= take
            skip = max(0, skip - count)
        return runs


class StoredLeaf(msgspec.Struct, array_like=True, tag=0):
    level: int
    keys: list[bytes]
    values: list[bytes]


class StoredParent(msgspec.Struct, array_like=True, tag=1):
    level: int
    keys: list[bytes]
    values: list[Pointer]


def blob_pages(length: int) -> int:
    return BLOB_COPIES * -(-length // PAGE)


# The first byte of a page table value says how it holds its pages.
INLINE: Final = 0
EXTENT: Final = 1
LOST: Final = 2
_EXTENT_HEAD: Final = struct.Struct("<BQQ")
EXTENT_HEAD_BYTES: Final = _EXTENT_HEAD.size


class Extent(NamedTuple):
    """Consecutive pages of a file in consecutive physical pages, with a checksum for each."""

    start: int
    born: int
    checksums: bytes

    @property
    def pages(self) -> int:
        return len(self.checksums) // CHECKSUM_BYTES

    def run(self) -> Run:
        return self.start, self.pages

    def part(self, first: int, last: int) -> "Extent":
        checksums = self.checksums[first * CHECKSUM_BYTES : last * CHECKSUM_BYTES]
        return Extent(self.start + first, self.born, checksums)

    def pack(self) -> bytes:
        return _EXTENT_HEAD.pack(EXTENT, self.start, self.born) + self.checksums

    @classmethod
    def unpack(cls, value: bytes) -> "Extent":
        _, start, born = _EXTENT_HEAD.unpack_from(value)
        return cls(start, born, value[_EXTENT_HEAD.size :])


def value_pages(value: bytes) -> int:
    """How many pages of a file this page table value covers."""
    return (len(value) - _EXTENT_HEAD.size) // CHECKSUM_BYTES if value[0] == EXTENT else 1


class Loose(bytes):
    """An inline page too large to stay in its tree node: the next force gives it an extent."""

    __slots__ = ()


# A key is a file's number, a byte for the kind of item, and a rest. The store reads only one kind.
FILE_BYTES: Final = 6
DATA: Final = b"\xff"
DATA_PREFIX: Final = FILE_BYTES + 1
MAX_PAGES: Final = 1 << 51


def file_key(file: int) -> bytes:
    """The prefix of all of a file's keys."""
    return file.to_bytes(FILE_BYTES)


def key_file(key: bytes) -> int:
    return int.from_bytes(key[:FILE_BYTES])


def is_page_key(key: bytes) -> bool:
    return key[FILE_BYTES:DATA_PREFIX] == DATA


def page_key(file: int, page: int) -> bytes:
    return (file << 64 | 0xFF << 56 | page).to_bytes(FILE_BYTES + 8)


def key_page(key: bytes) -> int:
    return int.from_bytes(key[DATA_PREFIX:])
