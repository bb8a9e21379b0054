"""Brings a side up to date while the store is in use.

The side is marked as incomplete first. It then gets the leader's safe and roots, and from there on
every change. What remains is older pages, which are copied in steps. A page that the store writes
meanwhile reaches both sides, and so drops out of the work.
"""

import contextlib
import itertools
import logging
import os

from msgspec.structs import replace

from txfs.store.disk import Disk
from txfs.store.layout import PAGE, PAGE_FILE, ROOT_SLOTS, SAFE_FILE
from txfs.store.mirror.disk import MirroredDisk
from txfs.store.mirror.lockstep import continued
from txfs.store.mirror.record import Mark, Record, coarsened
from txfs.store.mirror.side import Side, State
from txfs.store.repair.mender import read_runs
from txfs.store.runs import Run, RunSet
from txfs.store.space.pool import Pool
from txfs.store.store import Store

log = logging.getLogger(__name__)

STEP_PAGES = 256
_STEP_RUNS = 32
_CHECKPOINT_PAGES = 16384
_GROWTH_PAGES = 16384
_TELL_EVERY_CHECKPOINTS = 16


def attach(store: Store, mirror: MirroredDisk, side: Side, knows_what_is_lacking: bool) -> None:
    """For a store that has just been recovered from the leader alone."""
    leader, pool = mirror.leader, store.space.pool
    history = leader.record.history if leader.record else []
    everything = [(ROOT_SLOTS, pool.total - ROOT_SLOTS)]
    lacking = RunSet(
        in_use
        for run in (mirror.lacking if knows_what_is_lacking else everything)
        for allocated in pool.holes.without(run[0], min(run[1], pool.total - run[0]))
        for in_use in pool.free.without(*allocated)
    )
    old_mark = leader.record and leader.record.mark
    follows = old_mark.identity if old_mark and knows_what_is_lacking else b""
    its = Record(store.root.store_id, os.fsencode(leader.path), history, follows=follows)
    side.records.write(its)
    _copy_fixed_parts(leader, side, pool)
    if not knows_what_is_lacking:
        mirror.overshoots = PAGE_FILE in side.names
    # A new mark, so that no copy of the leader from before can claim to know what the side lacks.
    mark = _listing(Mark(os.urandom(16), True, (0, 0), []), lacking, mirror.overshoots)
    history = continued(continued(history))
    side.records.write(replace(its, history=history, follows=mark.identity))
    leader.records.write(Record(its.store_id, os.fsencode(side.path), history, mark))
    mirror.attach(side, lacking)


def _listing(mark: Mark, lacking: RunSet, overshoots: bool) -> Mark:
    placed = coarsened(lacking)
    return replace(mark, placed=[*placed], overshoots=overshoots or placed is not lacking)


def _copy_fixed_parts(leader: Side, side: Side, pool: Pool) -> None:
    disk = side.disk
    for name in sorted({PAGE_FILE, SAFE_FILE} - side.names):
        disk.create(name)
    disk.sync_directory()
    _give_shape(disk, pool)
    safe, _ = leader.read_all(SAFE_FILE)
    if disk.size(SAFE_FILE) > len(safe):
        disk.resize(SAFE_FILE, len(safe))
    # After a failed sync, the host may show what is not on the side's disk. So all is written.
    for at in range(0, len(safe), STEP_PAGES * PAGE):
        disk.write(SAFE_FILE, at, safe[at : at + STEP_PAGES * PAGE])
    disk.write(PAGE_FILE, 0, leader.disk.read(PAGE_FILE, 0, ROOT_SLOTS * PAGE))
    disk.sync(SAFE_FILE)
    disk.sync(PAGE_FILE)


def _give_shape(disk: Disk, pool: Pool) -> None:
    """The same length and the same holes. It never takes much more space than it will keep."""

    def punch(start: int, end: int) -> None:
        for hole in pool.holes.within(start, end - start):
            for first, count in its_holes.without(*hole):
                with contextlib.suppress(OSError):  # It only keeps more space than it needs.
                    disk.punch(PAGE_FILE, first * PAGE, count * PAGE)

    length = min(disk.size(PAGE_FILE) // PAGE, pool.total)
    if disk.size(PAGE_FILE) != length * PAGE:
        disk.resize(PAGE_FILE, length * PAGE)
    its_holes = RunSet(disk.allocation(PAGE_FILE).holes(length))
    punch(0, length)
    for hole in its_holes:
        for start, count in pool.holes.without(*hole):
            disk.allocate(PAGE_FILE, start * PAGE, count * PAGE)
    for start in range(length, pool.total, _GROWTH_PAGES):
        end = min(start + _GROWTH_PAGES, pool.total)
        disk.resize(PAGE_FILE, end * PAGE)
        punch(start, end)


class CatchUp:
    """Its methods block, and are for one thread at a time."""

    def __init__(self, store: Store, mirror: MirroredDisk, side: Side) -> None:
        self._pages = store.pages
        self._mirror = mirror
        self._side = side
        self._unsaved_pages = 0
        self._checkpoints = 0

    @property
    def under_way(self) -> bool:
        return self._side.state is State.CATCHING_UP

    def run(self) -> None:
        while self.under_way:
            self.step()

    def step(self) -> None:
        mirror, runs, left = self._mirror, list[Run](), STEP_PAGES
        with mirror.lock:
            for start, count in itertools.islice(mirror.lacking, _STEP_RUNS):
                if left:
                    runs.append((start, min(count, left)))
                    left -= runs[-1][1]
        for run in runs:
            self._copy(*run)
        if not runs:
            self._finish()
        elif self._unsaved_pages >= _CHECKPOINT_PAGES:
            self.save_progress()

    def _copy(self, start: int, count: int) -> None:
        """It reads without the lock. A page that is still lacking afterwards has not changed."""
        mirror, source = self._mirror, self._mirror.leader
        data = read_runs(source.disk, PAGE_FILE, [(start, count)])
        if not data and count > 1:
            for page in range(start, start + count):
                self._copy(page, 1)
            return
        with mirror.lock:
            for first, pages in mirror.lacking.within(start, count) if self.under_way else ():
                mirror.note_written((first, pages))
                if not data:
                    log.error("page %d of %s cannot be read; run 'txfs scrub'", first, source.label)
                    continue
                try:
                    part = memoryview(data)[(first - start) * PAGE :][: pages * PAGE]
                    self._side.disk.write(PAGE_FILE, first * PAGE, part)
                except OSError as error:
                    mirror.drop(self._side, error)
                    return
                mirror.copied_pages += pages
                self._unsaved_pages += pages

    def save_progress(self) -> None:
        """The next mount goes on from here."""
        mirror = self._mirror
        with mirror.lock:
            lacking = RunSet(mirror.lacking)
        self._pages.sync()
        with mirror.lock:
            if self.under_way and (record := mirror.leader.record) and record.mark:
                mark = _listing(record.mark, lacking, mirror.overshoots)
                mirror.leader.records.write(replace(record, mark=mark))
        self._unsaved_pages, self._checkpoints = 0, self._checkpoints + 1
        if self._checkpoints % _TELL_EVERY_CHECKPOINTS == 0:
            log.info("%s still lacks %d MiB", self._side.label, lacking.pages * PAGE >> 20)

    def _finish(self) -> None:
        """The leader's mark goes first: beside it, a whole side would seem to have diverged."""
        mirror, side = self._mirror, self._side
        self._pages.sync()
        with mirror.lock:
            if not (self.under_way and side.record and mirror.leader.record):
                return
            mirror.leader.records.write(replace(mirror.leader.record, mark=None))
            try:
                side.records.write(replace(side.record, follows=None))
            except OSError as error:
                mirror.drop(side, error)
                return
            side.state, mirror.overshoots = State.CURRENT, False
        log.info(
            "%s has caught up, with %d KiB copied", side.label, mirror.copied_pages * PAGE >> 10
        )
