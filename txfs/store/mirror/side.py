"""One side of a mirror: what was found there, and what has become of it."""

import contextlib
import enum
import errno
from collections.abc import Callable

from txfs.errors import DamageError, TxfsError
from txfs.store.disk import CachingDisk, Disk
from txfs.store.layout import MIRROR_FILE, PAGE, PAGE_FILE, SAFE_FILE
from txfs.store.mirror.record import UNFINISHED, Parting, Record, RecordFile
from txfs.store.repair.mender import read_runs
from txfs.store.root import Root, read_roots
from txfs.store.safe import owner_of
from txfs.text import show

FILES = frozenset({PAGE_FILE, SAFE_FILE, MIRROR_FILE})


class State(enum.StrEnum):
    CURRENT = "current"
    CATCHING_UP = "catching up"
    """It takes all changes, but still lacks older pages."""
    STALE = "stale"
    """It is read only for a second try at a damaged page."""
    FAILED = "failed"


class Absent:
    """A side that cannot be opened."""

    def __init__(self, path: str | None, why: str, make: "Callable[[], Side] | None" = None):
        """`make` creates its directory, if it is to be a new side."""
        self.make = make
        self.path = path
        self.label = show(path) if path else "the mirror"
        self.why = why


class Side:
    def __init__(self, path: str, disk: CachingDisk) -> None:
        self.path = path
        self.label = show(path)
        self.disk = disk
        self.state = State.STALE
        self.error: str | None = None
        self.repaired = 0
        self.names = set(disk.names()) - {"lost+found", UNFINISHED}
        """When it was opened."""
        self.records = RecordFile(disk)
        self.roots = roots_of(disk) if PAGE_FILE in self.names else []

    @property
    def record(self) -> Record | None:
        return self.records.record

    @property
    def parting(self) -> Parting | None:
        return self.record.mark.parting if self.record and self.record.mark else None

    @property
    def root(self) -> Root | None:
        """The newest, when it was opened."""
        return max(filter(None, self.roots), key=lambda root: root.generation, default=None)

    @property
    def has_files(self) -> bool:
        return self.names >= {PAGE_FILE, SAFE_FILE}

    def store_id(self) -> bytes | None:
        """From whichever of three places is not damaged."""
        if known := self.root or self.record:
            return known.store_id
        return owner_of(read_runs(self.disk, SAFE_FILE, [(0, 1)]))

    def read_all(self, name: str) -> tuple[bytes, bool]:
        """With zeros for the pages that cannot be read, and whether there were any."""
        pages = self.disk.size(name) // PAGE
        with contextlib.suppress(OSError):
            return self.disk.read(name, 0, pages * PAGE), False
        found = [read_runs(self.disk, name, [(page, 1)]) for page in range(pages)]
        return b"".join([page or bytes(PAGE) for page in found]), not all(found)


def roots_of(disk: Disk) -> list[Root | None]:
    """Empty if neither is whole."""
    try:
        return read_roots(disk)
    except TxfsError as error:
        if not isinstance(error, DamageError) and error.errno != errno.EINVAL:
            raise
        return []


def generations_beside(roots: list[Root | None]) -> tuple[int, int]:
    """The bounds on the newest generation of a side that is in step with one that has these roots.

    Each root is synced on both sides before the next is written. A damaged slot may hide one more.
    """
    newest = max((root.generation for root in roots if root), default=0)
    return newest - 1, newest + 1 + (not all(roots))
