"""The pages of files, and the keys and values that stand for them in a tree."""

import struct
from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter
from typing import Final, NamedTuple

from mypy_extensions import mypyc_attr
from xxhash import xxh3_64_digest

from txfs.store.runs import Run

PAGE: Final = 4096
CHECKSUM_BYTES: Final = 8
EXTENT_PAGES: Final = 256


def pages_for(length: int) -> int:
    return (length + PAGE - 1) // PAGE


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


# The first byte of a page table value says how it holds its pages.
INLINE: Final = 0
EXTENT: Final = 1
LOST: Final = 2
_EXTENT_HEAD: Final = struct.Struct("<BQQ")
EXTENT_HEAD_BYTES: Final = 17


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
        return cls(start, born, value[EXTENT_HEAD_BYTES:])


def value_pages(value: bytes) -> int:
    """How many pages of a file this page table value covers."""
    return (len(value) - EXTENT_HEAD_BYTES) // CHECKSUM_BYTES if value[0] == EXTENT else 1


@mypyc_attr(native_class=False)
class Loose(bytes):
    """An inline page too large to stay in its tree node: the next force gives it an extent."""

    __slots__ = ()


# A key is a file's number, a byte for the kind of item, and a rest. The store reads only one kind.
FILE_BYTES: Final = 6
DATA: Final = b"\xff"
DATA_PREFIX: Final = FILE_BYTES + 1
MAX_PAGES: Final = 1 << 51
_number: Final = int.from_bytes


def file_key(file: int) -> bytes:
    """The prefix of all of a file's keys."""
    return file.to_bytes(FILE_BYTES, "big")


def key_file(key: bytes) -> int:
    return _number(key[:FILE_BYTES])


def is_page_key(key: bytes) -> bool:
    return len(key) > FILE_BYTES and key[FILE_BYTES] == DATA[0]


def page_key(file: int, page: int) -> bytes:
    return (file << 8 | 0xFF).to_bytes(DATA_PREFIX, "big") + page.to_bytes(7, "big")


def key_page(key: bytes) -> int:
    return _number(key[DATA_PREFIX:])
