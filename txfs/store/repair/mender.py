"""Finds a good copy of what has failed its checksum, and rewrites the bad one from it.

A blob has a second copy in the same page file, and with a mirror every page has one on the other
side. Only damaged copies are written, so a repair that a power cut tears harms nothing.
"""

import logging
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, Protocol
from weakref import WeakValueDictionary

from trio.lowlevel import in_trio_run
from xxhash import xxh3_64_intdigest

from txfs.store.disk import Disk
from txfs.store.layout import PAGE, PAGE_FILE, Extent, Pointer, page_checksums, pages_for
from txfs.store.runs import Run
from txfs.store.stalls.attempts import Stalled, present_attempt
from txfs.store.stalls.calls import Call, Threads

log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())  # `check` and `export` report damage in their own words.

_LOGGED_IN_FULL = 100
_THEN_EVERY = 1000
Judge = Callable[[bytes], bool]
"""Says whether these are the right bytes."""


class Mended(NamedTuple):
    data: bytes
    repaired: list[str]
    unrepaired: list[str]
    """Both name sides that had something else."""


class Sides(Protocol):
    """What repair needs of a mirror."""

    threaded: bool
    has_lost_pages: bool

    def current(self) -> list[Disk]: ...
    def mend(self, name: str, runs: Sequence[Run], judge: Judge, write: bool) -> Mended | None: ...


class Mender:
    def __init__(self, disk: Disk, mirror: Sides | None = None, in_place: bool = False) -> None:
        """Unless `in_place`, damage is logged and read around, and nothing is written."""
        self.mirror = mirror
        self.in_place = in_place
        self.is_unused: Callable[[Run], bool] = lambda _: False
        """Whether a run has a free page. Recovery leaves it unset, as it uses no page again."""
        self.repaired = 0
        self.unrepaired = 0
        """Both count damaged copies for which there was a good one."""
        self._disk = disk
        self._threads = Threads(1, "mend")
        self._calls: WeakValueDictionary[Hashable, Call[bytes]] = WeakValueDictionary()

    def sides(self) -> list[Disk]:
        """The disks that should each have every page."""
        return self.mirror.current() if self.mirror else [self._disk]

    def note(self, what: str, where: str, repaired: bool) -> None:
        self.repaired += repaired
        self.unrepaired += not repaired
        count = self.repaired + self.unrepaired
        if count <= _LOGGED_IN_FULL:
            outcome = "repaired it from" if repaired else "left it as it is, and used"
            log.warning("%s in %s is damaged; %s a good copy", what, where, outcome)
        elif count % _THEN_EVERY == 0:
            log.warning("found %d damaged copies so far, and repaired %d", count, self.repaired)

    # From the other side. Each of these gives no bytes if no side has the right ones.

    def pages_from_mirror(self, what: str, name: str, runs: Sequence[Run], judge: Judge) -> bytes:
        """Blocks."""
        mended = self.mirror and self.mirror.mend(name, runs, judge, self.in_place)
        if not mended:
            return b""
        for side in (*mended.repaired, *mended.unrepaired):
            self.note(what, side, side in mended.repaired)
        return mended.data

    def extent_from_mirror(self, extent: Extent) -> bytes:
        def mend() -> bytes:
            pages = [self._page(extent.part(page, page + 1)) for page in range(extent.pages)]
            if self.mirror and not all(pages):
                self.mirror.has_lost_pages = True
            return b"".join(pages) if all(pages) else b""

        return self._beside_the_loop(extent, mend, extent.pages * PAGE)

    def _page(self, page: Extent) -> bytes:
        def judge(data: bytes) -> bool:
            return page_checksums(data) == page.checksums

        what = f"the data at page {page.start}"
        return self.pages_from_mirror(what, PAGE_FILE, [page.run()], judge)

    def copy_from_mirror(self, pointer: Pointer, copy: int) -> bytes:
        runs, judge = pointer.runs_of(copy), partial(holds, pointer)
        mend = partial(self.pages_from_mirror, _metadata(runs), PAGE_FILE, runs, judge)
        return self._beside_the_loop((pointer, copy), mend, pointer.length)[: pointer.length]

    def _beside_the_loop(self, key: Hashable, mend: Callable[[], bytes], length: int) -> bytes:
        """A disk with bad sectors is a slow one, so the caller's attempt may step aside."""
        if not self.mirror:
            return b""
        attempt = present_attempt() if self.mirror.threaded and in_trio_run() else None
        if not (attempt and attempt.stalls_on_reads):
            return mend()
        if not (call := self._calls.get(key)):
            call = self._calls[key] = self._threads.start(mend)
        attempt.wait_for(call, False, length)
        return call.result()

    # From the blob's other copy

    def found_bad_copy(self, pointer: Pointer, copy: int, data: bytes) -> None:
        """For a reader. If its pointer is out of date, the pages may be someone else's by now."""
        if not any(map(self.is_unused, pointer.runs)):
            self.rewrite_copy(pointer, copy, data)

    def rewrite_copy(self, pointer: Pointer, copy: int, data: bytes) -> None:
        """No side has this copy whole. The blob's pages must still be its own."""
        runs, repaired = pointer.runs_of(copy), self.in_place
        rest = memoryview(data.ljust(pages_for(len(data)) * PAGE, b"\0"))
        try:
            for start, count in runs if self.in_place else ():
                self._disk.write(PAGE_FILE, start * PAGE, rest[: count * PAGE])
                rest = rest[count * PAGE :]
        except (OSError, Stalled):  # The reader has what it wanted.
            repaired = False
        self.note(_metadata(runs), self._disk.label, repaired)


def holds(pointer: Pointer, pages: bytes) -> bool:
    return xxh3_64_intdigest(pages[: pointer.length]) == pointer.checksum


def read_runs(disk: Disk, name: str, runs: Sequence[Run]) -> bytes:
    """No bytes if they cannot all be read."""
    try:
        data = b"".join([disk.read(name, start * PAGE, count * PAGE) for start, count in runs])
    except OSError:
        return b""
    return data if len(data) == PAGE * sum(count for _, count in runs) else b""


def _metadata(runs: Sequence[Run]) -> str:
    return f"the metadata at page {runs[0][0]}"
