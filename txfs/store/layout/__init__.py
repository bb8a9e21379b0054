"""The units of the on-disk format. docs/internals/formats.md describes the whole.

Every commit has a number, one above the last commit to any tree. Pages and tree nodes carry the
number of the commit that made them, `born`, which tells who can still see them and what a dump must
hold.
"""

from typing import Annotated, Final, TypeVar

import msgspec

from txfs.errors import DamageError
from txfs.store.layout.pages import CHECKSUM_BYTES as CHECKSUM_BYTES
from txfs.store.layout.pages import DATA as DATA
from txfs.store.layout.pages import DATA_PREFIX as DATA_PREFIX
from txfs.store.layout.pages import EXTENT as EXTENT
from txfs.store.layout.pages import EXTENT_HEAD_BYTES as EXTENT_HEAD_BYTES
from txfs.store.layout.pages import EXTENT_PAGES as EXTENT_PAGES
from txfs.store.layout.pages import FILE_BYTES as FILE_BYTES
from txfs.store.layout.pages import INLINE as INLINE
from txfs.store.layout.pages import LOST as LOST
from txfs.store.layout.pages import MAX_PAGES as MAX_PAGES
from txfs.store.layout.pages import PAGE as PAGE
from txfs.store.layout.pages import Extent as Extent
from txfs.store.layout.pages import Loose as Loose
from txfs.store.layout.pages import file_key as file_key
from txfs.store.layout.pages import is_page_key as is_page_key
from txfs.store.layout.pages import key_file as key_file
from txfs.store.layout.pages import key_page as key_page
from txfs.store.layout.pages import page_checksums as page_checksums
from txfs.store.layout.pages import page_key as page_key
from txfs.store.layout.pages import pages_for as pages_for
from txfs.store.layout.pages import value_pages as value_pages
from txfs.store.runs import Run

FORMAT_VERSION = 2
PAGE_FILE = "pages"
HOST = 0
SAFE_FILE = f"safe.{HOST}"
MIRROR_FILE = "mirror"
ROOT_SLOTS: Final = 2
BLOB_COPIES: Final = 2

T = TypeVar("T")
encode: Final = msgspec.msgpack.Encoder().encode
UNDECODABLE = msgspec.DecodeError, RecursionError, UnicodeDecodeError


def decode(decoder: msgspec.msgpack.Decoder[T], data: bytes | memoryview, what: str) -> T:
    try:
        return decoder.decode(data)
    except UNDECODABLE as error:
        raise undecodable(what, error) from None


def undecodable(what: str, error: Exception) -> DamageError:
    return DamageError(f"{what} cannot be decoded: {error}")


def array_header(length: int) -> bytes:
    """With so many encoded values after it, this is an encoded list."""
    return b"\xdd" + length.to_bytes(4)


class Pointer(msgspec.Struct, array_like=True, frozen=True, gc=False, cache_hash=True):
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
