"""The records of a commit segment. Applied in order to one version, they give the next."""

from typing import Annotated

import msgspec

from txfs.store.layout import CHECKSUM_BYTES, DATA_PREFIX, EXTENT_PAGES, MAX_PAGES, PAGE, Pointer
from txfs.store.runs import Run

MAX_FILES = 1 << 40
MAX_KEY = 300
File = Annotated[int, msgspec.Meta(ge=0, lt=MAX_FILES)]
Key = Annotated[bytes, msgspec.Meta(min_length=DATA_PREFIX, max_length=MAX_KEY)]
Physical = Annotated[int, msgspec.Meta(ge=0, lt=1 << 40)]
Page = Annotated[int, msgspec.Meta(ge=0, le=MAX_PAGES)]
InPage = Annotated[bytes, msgspec.Meta(max_length=PAGE)]


class _Record(msgspec.Struct, array_like=True, gc=False):
    pass


class Put(_Record, tag=0):
    key: Key
    value: Annotated[bytes, msgspec.Meta(min_length=1)]


class Delete(_Record, tag=1):
    key: Key


class Ranges(_Record, tag=2):
    """Changed atoms of one page (Scheme II)."""

    file: File
    page: Page
    ranges: list[tuple[Annotated[int, msgspec.Meta(ge=0, lt=PAGE)], InPage]]


class WholePage(_Record, tag=3):
    file: File
    page: Page
    data: InPage


class Punch(_Record, tag=4):
    file: File
    first: Page
    last: Page


class Map(_Record, tag=5):
    """Names bulk data that is in the page file already."""

    file: File
    page: Page
    start: Physical
    checksums: Annotated[
        bytes, msgspec.Meta(min_length=CHECKSUM_BYTES, max_length=CHECKSUM_BYTES * EXTENT_PAGES)
    ]

    @property
    def pages(self) -> int:
        return len(self.checksums) // CHECKSUM_BYTES


class Purge(_Record, tag=6):
    """Removes all of a file's items and pages."""

    file: File


class Prepare(_Record, tag=7):
    """A prepared transaction: its state, its bulk pages, and the pages set aside for its commit."""

    name: bytes
    state: Pointer
    runs: list[Run]
    promised: Physical
    spots: Physical | None = None
    """In how many separate spots its commit changes the tree. Older records do not say."""


class Resolve(_Record, tag=8):
    """Ends a prepared transaction. If it commits, its changes are in the same segment."""

    name: bytes


Record = Put | Delete | Ranges | WholePage | Punch | Map | Purge | Prepare | Resolve


class Segment(msgspec.Struct, array_like=True):
    """One commit. Records too long for the safe are in a blob, `spilled`, and come first."""

    number: int
    next_file: File
    records: list[Record]
    spilled: Pointer | None = None
    branch: bytes | None = None
    """The identity of the branch that it changes, or None for the mount's tree."""


SEGMENTS = msgspec.msgpack.Decoder(list[Segment])
RECORDS = msgspec.msgpack.Decoder(list[Record])
