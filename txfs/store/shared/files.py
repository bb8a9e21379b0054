"""The file that each host of a cluster has in the store, and that only it writes.

    safe.N    two headers, two root slots, and the circle of the host's safe
    gone.N    empty: the host will never write again

The files are the list of everyone who may still write. A host makes its own before it does anything
else, and it is removed only once the host is gone and a newer root has made it needless.
"""

import contextlib
import re
import struct
from collections.abc import Iterable

import msgspec
from xxhash import xxh3_64_intdigest

from txfs.errors import DamageError
from txfs.store.disk import Disk
from txfs.store.layout import PAGE, ROOT_SLOTS, decode, encode
from txfs.store.root import Root, pack_root, unpack_root
from txfs.store.safe import batches_in, payload_of

HEADERS = 2
CIRCLE = (HEADERS + ROOT_SLOTS) * PAGE
FILES_MISSING = "hosts have shared it, and their files (safe.N) are missing"
_MAGIC = b"txfshost"
_FRAME = struct.Struct("<8sQI")
_SAFE = re.compile(r"safe\.([1-9][0-9]{0,17})")
_MOST_READ = 4 << 20


class Header(msgspec.Struct, array_like=True, frozen=True):
    store_id: bytes
    etcd: str
    """The identity of the etcd cluster."""
    process: bytes
    name: str
    lease: float
    pages_end: int = 0
    files_end: int = 0
    """As the coordinator, this host may have handed out all pages and file numbers below these."""


_HEADER = msgspec.msgpack.Decoder(Header)


def safe_name(host: int) -> str:
    return f"safe.{host}"


def gone_name(host: int) -> str:
    return f"gone.{host}"


def hosts_in(names: Iterable[str]) -> list[int]:
    return sorted(int(match[1]) for name in names if (match := _SAFE.fullmatch(name)))


def salt_in(root: Root) -> int:
    """Each epoch salts its batches anew, so that none of an earlier one can ever come back."""
    return xxh3_64_intdigest(root.epoch.to_bytes(8), root.salt)


class HostFile:
    """Every call blocks. A file that has been removed reads as one with nothing in it."""

    def __init__(self, disk: Disk, host: int) -> None:
        self._disk = disk
        self.host = host
        self.name = safe_name(host)

    def _read(self, offset: int, length: int) -> bytes:
        try:
            return self._disk.read(self.name, offset, length)
        except FileNotFoundError:
            return b""

    def clear(self) -> None:
        """One root slot at a time: if a crash tore both, that would look like damage."""
        self._disk.write(self.name, 0, bytes(CIRCLE - PAGE))
        self._disk.sync(self.name)
        self._disk.write(self.name, CIRCLE - PAGE, bytes(PAGE))

    def write_header(self, slot: int, header: Header) -> None:
        payload = encode(header)
        framed = _FRAME.pack(_MAGIC, xxh3_64_intdigest(payload), len(payload)) + payload
        self._disk.write(self.name, slot * PAGE, framed.ljust(PAGE, b"\0"))
        self._disk.sync(self.name)

    def header(self) -> Header | None:
        """The newer one. There is none until its host has got that far."""
        found = []
        for slot in range(HEADERS):
            page = self._read(slot * PAGE, PAGE).ljust(PAGE, b"\0")
            magic, checksum, length = _FRAME.unpack_from(page)
            payload = page[_FRAME.size :][:length]
            if magic == _MAGIC and checksum == xxh3_64_intdigest(payload):
                found.append(decode(_HEADER, payload, f"the header of {self.name}"))
        return max(found, key=lambda one: (one.pages_end, one.files_end), default=None)

    def write_root(self, slot: int, root: Root) -> None:
        self._disk.write(self.name, (HEADERS + slot) * PAGE, pack_root(root))
        self._disk.sync(self.name)

    def root(self) -> Root | None:
        """The newer one, if its host has ever forced."""
        pages = self._read(HEADERS * PAGE, ROOT_SLOTS * PAGE)
        slots = [pages[slot * PAGE :][:PAGE] for slot in range(ROOT_SLOTS)]
        roots = [root for slot in slots if (root := unpack_root(self._disk, slot))]
        if not roots and all(map(any, slots)):  # A torn write harms only one.
            raise DamageError(f"both roots in {self.name} fail their checksums")
        return max(roots, key=lambda root: root.rank, default=None)

    def payloads(self, root: Root) -> list[bytes]:
        """Of the whole batches of the root's epoch, in any order."""
        starts = range(0, root.safe_size, _MOST_READ)
        circle = b"".join(
            self._read(CIRCLE + at, min(_MOST_READ, root.safe_size - at)) for at in starts
        )
        if len(circle) < root.safe_size:
            raise DamageError(f"{self.name} is missing or cut short, and may have held commits")
        return [payload_of(batch) for batch in batches_in(circle, salt_in(root)).values() if batch]

    def mark_gone(self) -> None:
        with contextlib.suppress(FileExistsError):
            self._disk.create(gone_name(self.host))
        self._disk.sync_directory()

    def remove(self) -> None:
        for name in (self.name, gone_name(self.host)):
            with contextlib.suppress(FileNotFoundError):
                self._disk.remove(name)
            self._disk.sync_directory()  # Without its mark, the file would bring the host back.
