"""A `Disk` over two (Ylönen et al., section 3.10). Both have the same bytes in the same places.

1. A sync returns once every side that takes changes has synced. So whatever the store orders by a
   sync is ordered on both sides together, and each alone is a store that a power cut may have hit.
2. A side that fails takes no more changes. No call succeeds without it until the other has synced a
   mark, and no page is synced without it until the mark lists that page.
3. A side whose disk is full has not failed. The store is full.
4. A page goes from one side to the other only under the lock that all changes to pages hold, so a
   copy never lands on a page that has been used again.
"""

import contextlib
import errno
import logging
import os
import threading
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from txfs.errors import describe
from txfs.store.disk import Disk
from txfs.store.layout import PAGE, PAGE_FILE, ROOT_SLOTS
from txfs.store.mirror.parting import first_parting, parting_of
from txfs.store.mirror.record import Mark, Record, coarsened
from txfs.store.mirror.side import FILES, Absent, Side, State, generations_beside, roots_of
from txfs.store.repair.mender import Judge, Mended, read_runs
from txfs.store.runs import Run, RunSet
from txfs.store.space.pool import HOST_IS_FULL
from txfs.store.space.sparse import Allocation, ByteRange
from txfs.store.stalls.calls import Threads

log = logging.getLogger(__name__)

_NOT_THE_DISKS_FAULT = errno.EMFILE, errno.ENFILE, errno.ENOMEM
Change = Callable[[Disk], object]
Failures = dict[Side, OSError]


class MirroredDisk:
    def __init__(self, sides: Sequence[Side | Absent], *, threaded: bool) -> None:
        """At least one side is current. If `threaded`, the two syncs overlap."""
        self.sides = list(sides)
        self.threaded = threaded
        self.label = self._current()[0].label
        self.serving = False
        """Whether recovery is over."""
        self.may_drop = False
        """Whether it goes on without a side that fails."""
        self.merged: dict[str, bytes] = {}
        """For recovery: the best that both sides together have at the start of each file."""
        self.lacking = RunSet()
        """The pages that only one side has."""
        self.overshoots = False
        """Whether both may have some of those. Then the leader is verified before any is copied."""
        self.wants_scrub = False
        """Whether a side that counts as current has been found to lack something."""
        self.has_lost_pages = False
        """Whether a page of data was wanted that no side has whole."""
        self.copied_pages = 0
        self.lock = threading.RLock()
        self._taking = self._current()
        self._reader = self._taking[0].disk
        self._unsynced: list[Run] = []
        """Pages that a side may lose if it fails now."""
        self._lacks_more = False
        self._has_marked = False
        """A mark that was only read may be in the host's cache alone."""
        self._unmarked: OSError | None = None
        self._threads = Threads(2, "mirror")  # A batch and a force may sync at the same time.

    @property
    def present(self) -> list[Side]:
        return [side for side in self.sides if isinstance(side, Side)]

    def _current(self) -> list[Side]:
        return [side for side in self.present if side.state is State.CURRENT]

    def current(self) -> list[Disk]:
        return [side.disk for side in self._current()]

    @property
    def leader(self) -> Side:
        return self._taking[0]

    @property
    def catching_up(self) -> Side | None:
        return next((side for side in self._taking if side.state is State.CATCHING_UP), None)

    def attach(self, side: Side, lacking: RunSet) -> None:
        """From now on it takes all changes. Both records say that it lacks these pages."""
        side.state, self.lacking = State.CATCHING_UP, lacking
        self._taking = [self.leader, side]
        self._lacks_more = False

    # One side alone

    def mark(self, *, changed: bool) -> None:
        """Records that the leader goes on alone, and what the other side lacks."""
        leader = self.leader
        with self.lock:
            if not (record := leader.record):
                return  # It is getting its first mirror, which will lack everything.
            exact, self.lacking = self.lacking, coarsened(self.lacking)
            self.overshoots |= self.lacking is not exact
            self._lacks_more = False
            try:
                leader.records.write(replace(record, mark=self._mark_after(record, changed)))
            except OSError as error:
                self._unmarked = error
                raise
            self._has_marked = True

    def _mark_after(self, record: Record, changed: bool) -> Mark:
        if old := record.mark:
            mark = replace(old, changed=changed or old.changed)
            if not (self.serving or self._has_marked):
                mark = replace(mark, parting=first_parting(self.leader))
        else:
            generations = generations_beside(roots_of(self.leader.disk))
            parting = None if self.serving else parting_of(self.leader, self.has_lost_pages)
            mark = Mark(os.urandom(16), changed, generations, [], parting=parting)
        return replace(mark, placed=[*self.lacking], overshoots=self.overshoots)

    def _before_change_alone(self, name: str, offset: int) -> None:
        """Recovery writes the roots before all but repairs. So one that fails leaves no mark."""
        with self.lock:
            if self._unmarked:
                raise self._unmarked
            if (name != PAGE_FILE or offset < ROOT_SLOTS * PAGE) and (record := self.leader.record):
                has_changed = bool(record.mark and record.mark.changed)
                if not self._has_marked or (self.serving and not has_changed):
                    self.mark(changed=self.serving)

    def _note_lacking(self, runs: list[Run]) -> None:
        for run in runs:
            for missing in self.lacking.without(*run):
                self.lacking.add(*missing)
                self._lacks_more = True

    def drop(self, side: Side, error: OSError) -> None:
        """Goes on without this side. Raises the error if that cannot be done."""
        with self.lock:
            if side.state is State.FAILED:
                return
            if not self.may_drop or self._current() == [side]:
                raise error
            side.state, side.error = State.FAILED, describe(error)
            took_changes = side in self._taking
            self._taking = self._current()
            self._reader = self.leader.disk
            log.error(
                "the side %s has failed (%s); going on with %s alone, and no second copy",
                *(side.label, side.error, self.leader.label),
            )
            if took_changes:
                self._note_lacking(self._unsynced)
                self.mark(changed=self.serving)

    def probe(self) -> None:
        """Writes to a file that has been deleted succeed, so somebody has to look."""
        for side in self._taking:
            try:
                if not FILES.issubset(side.disk.names()):
                    raise OSError(errno.ENOENT, "its files have been removed")
            except OSError as error:
                if error.errno not in _NOT_THE_DISKS_FAULT:
                    with contextlib.suppress(OSError):
                        self.drop(side, error)

    # Both sides

    def _try(self, sides: list[Side], change: Change) -> Failures:
        failures = {}
        for side in sides:
            try:
                change(side.disk)
            except OSError as error:
                failures[side] = error
        return failures

    def _settle(self, failures: Failures) -> None:
        """Returns if the change has reached a current side, and every side that is left."""
        with self.lock:
            if failures.keys() >= set(current := self._current()):
                if (behind := self.catching_up) and behind in failures:
                    self.drop(behind, failures[behind])
                raise failures[current[0]]
            for side, error in failures.items():
                self.drop(side, error)

    def on_each(self, change: Change) -> None:
        if failures := self._try(self._taking, change):
            self._settle(failures)

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        with self.lock if name == PAGE_FILE else contextlib.nullcontext():
            if len(self._taking) == 1:
                self._before_change_alone(name, offset)
            if name == PAGE_FILE and offset >= ROOT_SLOTS * PAGE:
                self.note_written((offset // PAGE, len(data) // PAGE))
            self.on_each(lambda disk: disk.write(name, offset, data))

    def note_written(self, run: Run) -> None:
        """Under the lock, for pages that go to every side that takes changes."""
        if len(self._taking) == 1:
            self._note_lacking([run])
            return
        self._unsynced.append(run)
        if self.lacking.pages:
            self.lacking.discard(*run)

    def sync(self, name: str) -> None:
        """One thread at a time may sync each file, as `PageFile.sync` sees to."""
        if name != PAGE_FILE:
            self._sync(name)
            return
        with self.lock:
            written = len(self._unsynced)
        self._sync(name)
        with self.lock:
            del self._unsynced[:written]
            if self._lacks_more:
                self.mark(changed=False)

    def _sync(self, name: str) -> None:
        sides = self._taking
        if self.threaded and len(sides) > 1:
            call = self._threads.start(self._try, sides[1:], lambda disk: disk.sync(name))
            failures = self._try(sides[:1], lambda disk: disk.sync(name)) | call.result()
        else:
            failures = self._try(sides, lambda disk: disk.sync(name))
        if failures:
            self._settle(failures)
        if len(self._taking) == 1:
            with self.lock:  # Another thread may be writing the mark.
                if self._unmarked:
                    raise self._unmarked

    def sync_directory(self) -> None:
        self.on_each(lambda disk: disk.sync_directory())

    # Space

    def _take_space(self, take: Change, undo: Change) -> None:
        sides = self._taking
        failures = self._try(sides, take)
        for side, error in failures.items():
            if error.errno in HOST_IS_FULL:
                self._try([other for other in sides if other is not side], undo)
                raise error
        if failures:
            self._settle(failures)

    def resize(self, name: str, size: int) -> None:
        with self.lock:
            before = self.size(name)
            if name == PAGE_FILE and size < before:
                self.lacking.discard(size // PAGE, (before - size) // PAGE)
            self._take_space(
                lambda disk: disk.resize(name, size),
                lambda disk: disk.resize(name, min(before, size)),
            )

    def allocate(self, name: str, offset: int, length: int) -> None:
        with self.lock:
            self._take_space(
                lambda disk: disk.allocate(name, offset, length),
                lambda disk: disk.punch(name, offset, length),
            )

    def punch(self, name: str, offset: int, length: int) -> None:
        """What is a hole on either side counts as one, and is allocated on both before its use."""
        with self.lock:
            self.lacking.discard(offset // PAGE, length // PAGE)
            failures = self._try(self._taking, lambda disk: disk.punch(name, offset, length))
            if len(failures) == len(self._taking):
                raise failures[self.leader]

    def allocation(self, name: str) -> Allocation:
        first, *rest = [side.disk.allocation(name) for side in self._taking]
        for other in rest:
            first = Allocation(_common(first.ranges, other.ranges), first.exact and other.exact)
        return first

    def size(self, name: str) -> int:
        sizes: list[int] = []
        self.on_each(lambda disk: sizes.append(disk.size(name)))
        return max(sizes)

    def free_bytes(self) -> int:
        free: list[int] = []
        if (
            failures := self._try(self._taking, lambda d: free.append(d.free_bytes()))
        ) and not free:
            raise failures.popitem()[1]
        return min(free)

    # Reading. Only the caller has the checksums, and turns to `mend` if they fail.

    def read(self, name: str, offset: int, length: int) -> bytes:
        if self.merged and offset + length <= len(merged := self.merged.get(name, b"")):
            return merged[offset : offset + length]
        reader = self._reader
        try:
            return reader.read(name, offset, length)
        except OSError:
            with self.lock:  # A disk that fails one read is likely to be slow at the next.
                others = (side.disk for side in self._current() if side.disk is not reader)
                self._reader = next(others, self.leader.disk)
            raise

    def read_cached(self, name: str, offset: int, length: int) -> bytes | None:
        return self._reader.read_cached(name, offset, length)

    def prefetch(self, name: str, offset: int, length: int) -> None:
        self._reader.prefetch(name, offset, length)

    def evict(self, name: str) -> None:
        for disk in self.current():
            disk.evict(name)

    def mend(self, name: str, runs: Sequence[Run], judge: Judge, write: bool) -> Mended | None:
        """Finds a side that has the right bytes here, and writes them to one that should have."""
        with self.lock:
            sides = [side for side in self.present if side.state is not State.FAILED]
            found = {side: read_runs(side.disk, name, runs) for side in sides}
            good = [side for side, data in found.items() if data and judge(data)]
            if not good:
                return None
            mended = Mended(found[good[0]], [], [])
            for side in self._current():
                if side not in good:
                    done = write and self._rewrite(side, name, runs, mended.data)
                    (mended.repaired if done else mended.unrepaired).append(side.label)
            return mended

    def _rewrite(self, side: Side, name: str, runs: Sequence[Run], data: bytes) -> bool:
        try:
            for start, count in runs:
                if name == PAGE_FILE and start >= ROOT_SLOTS:
                    self._unsynced.append((start, count))
                side.disk.write(name, start * PAGE, data[: count * PAGE])
                data = data[count * PAGE :]
        except OSError as error:
            with contextlib.suppress(OSError):  # The reader has what it wanted.
                self.drop(side, error)
            return False
        side.repaired += 1
        return True

    # Only for opening and closing

    def names(self) -> list[str]:
        return self.leader.disk.names()

    def create(self, name: str) -> None:
        self.on_each(lambda disk: disk.create(name))

    def rename(self, old: str, new: str) -> None:
        self.on_each(lambda disk: disk.rename(old, new))

    def remove(self, name: str) -> None:
        self.on_each(lambda disk: disk.remove(name))

    def close(self) -> None:
        for side in self.present:
            with contextlib.suppress(OSError) if side.error else contextlib.nullcontext():
                side.disk.close()


def _common(first: list[ByteRange], second: list[ByteRange]) -> list[ByteRange]:
    """Both are in rising order."""
    common, one, other = [], 0, 0
    while one < len(first) and other < len(second):
        low, high = max(first[one][0], second[other][0]), min(first[one][1], second[other][1])
        if low < high:
            common.append((low, high))
        if first[one][1] == high:
            one += 1
        else:
            other += 1
    return common
