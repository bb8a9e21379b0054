"""Where the filesystem's items sit in the store's tree. All of a file's items are neighbours."""

from functools import lru_cache
from hashlib import blake2b
from typing import Final

from txfs.store.layout import FILE_BYTES, file_key
from txfs.txn.atoms import HASH_BITS, NAMES, XATTRS, Span

ROOT: Final = 1
RESERVED_NAME: Final = b".txfs"
MAX_NAME: Final = 255
PRESENT: Final = b"\1"
"""The value of an item whose key says it all. No value is empty: that marks a deletion."""

INODE: Final = 0
BACKLINK: Final = 1
"""One for each name of a file. They give its paths to diffs, conflicts and `check`."""
TARGET: Final = 2
XATTR: Final = 3
ENTRY: Final = 4
ORPHAN: Final = 5
"""Under file 0: a file without names that may still be open."""
APPENDED: Final = 6
"""Only in a transaction: bytes to append at commit."""
MERGED: Final = 7
"""Under file 0, by a branch's identity: what has been merged from it."""

_REST: Final = FILE_BYTES + 1
_HASH_BYTES: Final = 8
_REMEMBERED: Final = 1024  # The requests of one system call ask for the same few, again and again.
_number: Final = int.from_bytes


def key(file: int, kind: int, rest: bytes = b"") -> bytes:
    return (file << 8 | kind).to_bytes(_REST, "big") + rest


def inode_key(file: int) -> bytes:
    return (file << 8 | INODE).to_bytes(_REST, "big")


def kind_range(file: int, kind: int) -> tuple[bytes, bytes]:
    return key(file, kind), key(file, kind + 1)


def file_range(file: int) -> tuple[bytes, bytes]:
    return file_key(file), file_key(file + 1)


def kind_of(item: bytes) -> int:
    return item[FILE_BYTES]


def rest_of(item: bytes) -> bytes:
    return item[_REST:]


def is_file_name(name: bytes) -> bool:
    forbidden = name in (b"", b".", b"..") or b"/" in name or b"\0" in name
    return not forbidden and len(name) <= MAX_NAME


@lru_cache(_REMEMBERED)
def name_hash(name: bytes) -> int:
    """Orders a listing, which keeps its offsets valid. Users must not be able to steer it."""
    return _number(blake2b(name, digest_size=_HASH_BYTES).digest()) >> 64 - HASH_BITS


def entry_key(directory: int, hashed: int, name: bytes) -> bytes:
    return key(directory, ENTRY, hashed.to_bytes(_HASH_BYTES, "big") + name)


def entry_hash(item: bytes) -> int:
    return _number(item[_REST : _REST + _HASH_BYTES])


def entry_name(item: bytes) -> bytes:
    return item[_REST + _HASH_BYTES :]


def entry_atom(item: bytes) -> int:
    return NAMES[0] + entry_hash(item)


def entry_span(hashed: int) -> Span:
    return NAMES[0] + hashed, NAMES[0] + hashed + 1


def entry_value(file: int, mode: int) -> bytes:
    return (file << 8 | mode >> 12).to_bytes(_REST, "big")


def entry_target(value: bytes) -> tuple[int, int]:
    """The file that an entry names, and the type bits of its mode."""
    return _number(value[:FILE_BYTES]), value[FILE_BYTES] << 12


def backlink_key(file: int, directory: int, name: bytes) -> bytes:
    return key(file, BACKLINK, file_key(directory) + name)


def backlink(item: bytes) -> tuple[int, bytes]:
    return _number(item[_REST : _REST + FILE_BYTES]), item[_REST + FILE_BYTES :]


def xattr_atom(item: bytes) -> int:
    return XATTRS[0] + name_hash(rest_of(item))


def orphan_key(file: int) -> bytes:
    return key(0, ORPHAN, file_key(file))
