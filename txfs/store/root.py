"""The two roots at the start of the page file, and the catalog that they point to.

A force writes the same root to one slot and then to the other, with a sync after each, and frees
nothing until both are down. So a torn slot leaves the other whole, and a slot that rots later
loses nothing. Each write has a generation of its own, which tells the slot that was written last.
The frame (magic, version, length, checksum) is the same in every format version.
"""

import errno
import struct

import msgspec
from xxhash import xxh3_64_intdigest

from txfs.errors import DamageError, TxfsError
from txfs.store.disk import Disk
from txfs.store.layout import (
    FORMAT_VERSION,
    PAGE,
    PAGE_FILE,
    ROOT_SLOTS,
    SAFE_FILE,
    Pointer,
    decode,
    encode,
)
from txfs.store.pagefile import PageFile
from txfs.store.records import Prepare

MAGIC = b"txfsroot"
_FRAME = struct.Struct("<8sII")
_CHECKSUM = struct.Struct("<Q")


class Snapshot(msgspec.Struct, array_like=True, eq=False):
    """A kept root. `identity` survives dump and load, and tells a dump's base from a namesake.

    One without a name is the base of the branch with the same identity.

    An open store has one object for each snapshot. Only its `tree` changes, when pages are moved.
    """

    name: bytes
    identity: bytes
    created_ns: int
    number: int
    tree: Pointer


class StoredBranch(msgspec.Struct, array_like=True):
    name: bytes
    identity: bytes
    uid: int
    created_ns: int
    number: int
    tree: Pointer


class Catalog(msgspec.Struct, array_like=True):
    bitmap: dict[int, Pointer]
    snapshots: list[Snapshot]
    prepared: list[Prepare]
    branches: list[StoredBranch] = []


class Root(msgspec.Struct, array_like=True, frozen=True):
    store_id: bytes
    salt: int
    generation: int
    number: int
    next_file: int
    safe_size: int
    safe_tail: int
    tree: Pointer | None
    catalog: Pointer | None
    format: int = 1
    hosts: tuple[int, ...] | None = None
    """Those that share the store in this epoch. None if it is not shared."""
    last_epoch: int | None = None
    """None if it has never been shared."""

    @property
    def epoch(self) -> int:
        return self.last_epoch or 0

    @property
    def rank(self) -> tuple[int, int]:
        """Of all whole roots, the one with the highest rank counts."""
        return self.epoch, self.generation


CATALOG = msgspec.msgpack.Decoder(Catalog)
_ROOT = msgspec.msgpack.Decoder(Root)


def pack_root(root: Root) -> bytes:
    payload = encode(root)
    framed = _FRAME.pack(MAGIC, root.format, len(payload)) + payload
    if len(framed) + _CHECKSUM.size > PAGE:
        raise TxfsError(errno.ENOSPC, "the store is too fragmented to hold its catalog")
    return (framed + _CHECKSUM.pack(xxh3_64_intdigest(framed))).ljust(PAGE, b"\0")


def write_root(pages: PageFile, slot: int, root: Root) -> None:
    pages.write([(slot, memoryview(pack_root(root)))])
    pages.sync()


def with_generation(root: Root, generation: int) -> Root:
    return msgspec.structs.replace(root, generation=generation)


def upgraded(root: Root) -> Root:
    """Format 2 only adds to format 1, so nothing but the roots has to be written."""
    return msgspec.structs.replace(root, format=FORMAT_VERSION)


def read_roots(disk: Disk) -> list[Root | None]:
    """Each slot's root, or None where it is torn or damaged. Raises unless one is whole."""
    slots = [_read_slot(disk, slot) for slot in range(ROOT_SLOTS)]
    if not any(slot.startswith(MAGIC) for slot in slots) and SAFE_FILE not in disk.names():
        raise not_a_store(disk)
    roots = [unpack_root(disk, slot) for slot in slots]
    if not any(roots):
        raise DamageError("both of its roots fail their checksums")
    return roots


def _read_slot(disk: Disk, slot: int) -> bytes:
    try:
        return disk.read(PAGE_FILE, slot * PAGE, PAGE)
    except OSError as error:
        if error.errno not in (errno.EIO, errno.EISDIR):
            raise
        return b""


def unpack_root(disk: Disk, slot: bytes) -> Root | None:
    slot = slot.ljust(PAGE, b"\0")
    magic, version, length = _FRAME.unpack_from(slot)
    end = _FRAME.size + length
    checksum = _CHECKSUM.pack(xxh3_64_intdigest(slot[:end]))
    if magic != MAGIC or slot[end : end + _CHECKSUM.size] != checksum:
        return None
    if version > FORMAT_VERSION:
        raise TxfsError(
            errno.ENOTSUP,
            f"the store {disk.label} has format version {version}, and this txfs reads up to "
            f"{FORMAT_VERSION}; upgrade txfs",
        )
    return decode(_ROOT, slot[_FRAME.size : end], "a root")


def not_a_store(disk: Disk) -> TxfsError:
    return TxfsError(
        errno.EINVAL, f"{disk.label} is not a txfs store; name a store, or a new path to create one"
    )
