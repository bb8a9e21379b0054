"""Opens a store on two sides, or on the one that is there."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable

from txfs.errors import DamageError, TxfsError, describe
from txfs.store.disk import CachingDisk, Disk
from txfs.store.layout import PAGE, PAGE_FILE, SAFE_FILE
from txfs.store.mirror import verdict
from txfs.store.mirror.catchup import CatchUp, attach
from txfs.store.mirror.disk import MirroredDisk
from txfs.store.mirror.lockstep import Lockstep
from txfs.store.mirror.parting import EndedSafe
from txfs.store.mirror.record import FILE_BYTES, Mark, Record
from txfs.store.mirror.side import Absent, Side, State
from txfs.store.recovery import open_store
from txfs.store.runs import RunSet
from txfs.store.store import Store, StoreOptions
from txfs.text import show

log = logging.getLogger(__name__)

AT_ONCE_PAGES = 4096
"""A side that lacks no more than this catches up before the store is served."""
Wrap = Callable[[CachingDisk], Disk]


def open_mirrored(
    store: Side | Absent,
    mirror: Side | Absent,
    options: StoreOptions,
    *,
    degraded: bool = False,
    threaded: bool = True,
    wrap: Wrap = lambda disk: disk,
) -> Store:
    """Takes over the sides' disks, and closes them on failure. A refusal has written nothing."""
    opening = _Opening(store, mirror, options, degraded)
    try:
        disk = opening.prepare(threaded)
    except BaseException as error:
        for side in store, mirror:
            if isinstance(side, Side):
                side.disk.close()
        if isinstance(error, DamageError):
            raise DamageError(f"the store {store.label} is damaged: {error}") from None
        if isinstance(error, OSError) and not isinstance(error, TxfsError):
            raise _cannot_open(store, mirror, error) from None
        raise
    opened = open_store(wrap(disk), options, create=opening.creates, mirror=disk)
    try:
        opening.complete(opened, disk)
    except BaseException:
        opened.disk.close()
        raise
    return opened


def _cannot_open(store: Side | Absent, mirror: Side | Absent, error: OSError) -> TxfsError:
    return TxfsError(
        error.errno or errno.EIO,
        f"cannot open {store.label} with {mirror.label}: {describe(error)}; "
        "if one of the disks has failed, -o degraded mounts the other",
    )


def _holds_files(side: Side | Absent) -> bool:
    return isinstance(side, Side) and bool(side.names)


class _Opening:
    def __init__(
        self, store: Side | Absent, mirror: Side | Absent, options: StoreOptions, degraded: bool
    ) -> None:
        self._store, self._mirror = store, mirror
        self._read_only = options.read_only
        self._degraded = degraded
        self._lead: verdict.Lead | None = None
        self._other = mirror
        """The side that does not lead."""
        self.creates = False

    # Before recovery

    def prepare(self, threaded: bool) -> MirroredDisk:
        store, mirror = self._store, self._mirror
        if isinstance(store, Side) and isinstance(mirror, Side) and store.names and mirror.names:
            self._lead = verdict.judge(store, mirror)
            if not self._lead:
                return self._in_step(store, mirror, threaded)
        else:
            self._lead = verdict.Lead(self._only_side())
        leader = self._lead.leader
        leader.state, self._other = State.CURRENT, mirror if leader is store else store
        disk = MirroredDisk([store, mirror], threaded=threaded)
        if leader.records.exists and not self._read_only:
            self._go_alone(disk, leader)
        return disk

    def _in_step(self, store: Side, mirror: Side, threaded: bool) -> MirroredDisk:
        lockstep = Lockstep(store, mirror)
        store.state = mirror.state = State.CURRENT
        disk = MirroredDisk([store, mirror], threaded=threaded)
        disk.merged, disk.may_drop = lockstep.merged, self._degraded
        disk.wants_scrub = lockstep.wants_scrub
        if not self._read_only:
            lockstep.settle(disk)
        return disk

    def _only_side(self) -> Side:
        """At most one of the two holds any files."""
        side, other = self._store, self._mirror
        if isinstance(other, Side) and other.names:
            side, other = other, side
            self._check_is_mirror_of(side, other)
        if isinstance(side, Absent):
            reasons = [one.why for one in (side, other) if isinstance(one, Absent)]
            raise TxfsError(errno.ENOENT, "; ".join(reasons))
        verdict.check_whole(side)
        is_new = not self._read_only and (isinstance(other, Side) or other.make is not None)
        if is_new or (self._degraded and side.records.exists):
            self.creates = not side.records.exists
            return side
        why = other.why if isinstance(other, Absent) else f"{other.label} is empty"
        if side.records.exists:
            advice = "bring it back, or mount with -o degraded to go on without it"
            if not self._read_only:
                advice += f", or make {other.label} an empty directory to have it filled anew"
            why = f"a side of the store is missing: {why}; {advice}"
        elif self._read_only:
            why = f"{side.label} has no mirror, and a read-only mount cannot give it one"
        raise TxfsError(errno.ENOENT, why)

    def _check_is_mirror_of(self, mirror: Side, store: Side | Absent) -> None:
        """With an empty store, only the path can show that the two belong together."""
        record = mirror.record
        if record and record.other_path == os.fsencode(store.path or ""):
            return
        if record:
            what = f"is a side of another store, {show(record.other_path)}"
        else:
            what = "holds a store of its own" if mirror.store_id() else "holds other files"
        raise TxfsError(
            errno.ENOTEMPTY,
            f"{mirror.label} {what}, so it cannot be the mirror of {store.label}; name an empty "
            "directory, or mount the side that has the data as STORE",
        )

    def _go_alone(self, disk: MirroredDisk, leader: Side) -> None:
        if leader.record:
            if old := leader.record.mark:
                disk.lacking, disk.overshoots = RunSet(old.placed), old.overshoots
        elif leader.root:  # Without a history, it will never be taken for any other side's match.
            path, mark = os.fsencode(self._other.path or ""), Mark(os.urandom(16), True, (0, 0), [])
            leader.records.write(Record(leader.root.store_id, path, [], mark))

    # After recovery

    def complete(self, store: Store, disk: MirroredDisk) -> None:
        disk.merged, other = {}, self._other
        store.budget.other_bytes = FILE_BYTES
        if isinstance(store.safe, EndedSafe) and not self._read_only:
            try:
                store.safe.write_end()
            except OSError as error:
                raise _cannot_open(self._store, self._mirror, error) from None
        if self._lead and not self._read_only and (isinstance(other, Side) or other.make):
            self._catch_up(store, disk, self._lead)
        disk.serving = disk.may_drop = True
        for side in disk.sides:
            if isinstance(side, Absent):
                log.warning("going on with %s alone, and no second copy: %s", disk.label, side.why)
            elif side.state is State.STALE:
                log.warning("%s is not up to date, and stays so while read-only", side.label)

    def _catch_up(self, store: Store, disk: MirroredDisk, lead: verdict.Lead) -> None:
        side = self._other
        if isinstance(side, Absent):
            assert side.make
            index = disk.sides.index(side)
            side = disk.sides[index] = side.make()
        if lead.leader.records.exists and not side.names:
            log.warning("%s is empty, and replaces the store's other side", side.label)
        disk.may_drop = self._degraded and lead.leader.records.exists
        try:
            attach(store, disk, side, lead.knows_what_is_lacking)
        except OSError as error:
            for name in () if side.names else (PAGE_FILE, SAFE_FILE):
                with contextlib.suppress(OSError):  # Do not leave its disk full.
                    side.disk.resize(name, 0)
            if not disk.may_drop:
                raise self._cannot_catch_up(side, lead, error) from None
            disk.drop(side, error)
            return
        lacks = disk.lacking.pages
        log.info("%s lacks %d KiB, and is catching up", side.label, lacks * PAGE >> 10)
        try:
            if lacks <= AT_ONCE_PAGES and not disk.overshoots:
                CatchUp(store, disk, side).run()
        except OSError as error:
            raise self._cannot_catch_up(side, lead, error) from None

    def _cannot_catch_up(self, side: Side, lead: verdict.Lead, error: OSError) -> TxfsError:
        without = "with -o degraded" if lead.leader.records.exists else "without a mirror"
        return TxfsError(
            error.errno or errno.EIO,
            f"cannot copy the store to {side.label}: {describe(error)}; "
            f"see to that disk, or mount {lead.leader.label} {without}",
        )
