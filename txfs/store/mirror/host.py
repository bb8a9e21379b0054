"""Opens a store by its path on the host, with or without a mirror."""

import errno
import logging
import os
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

from txfs.errors import TxfsError, describe
from txfs.mountinfo import below
from txfs.store.disk import HostDisk
from txfs.store.layout import MIRROR_FILE, PAGE, PAGE_FILE
from txfs.store.mirror import verdict
from txfs.store.mirror.opening import Wrap, open_mirrored
from txfs.store.mirror.record import needs_its_mirror
from txfs.store.mirror.side import Absent, Side
from txfs.store.recovery import Report, open_store
from txfs.store.store import Store, StoreOptions
from txfs.text import show

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mirroring:
    path: str | None = None
    degraded: bool = False
    """Either side may be missing."""
    give_up: bool = False
    """The store is to have no mirror from now on."""


def open_at(path: str, options: StoreOptions, mirroring: Mirroring, wrap: Wrap) -> Store:
    """Creates what is missing, unless it is a side that the store has had. Paths are absolute."""
    if mirroring.path:
        store, mirror = _both(path, mirroring.path, options.read_only, mirroring.degraded)
        return open_mirrored(store, mirror, options, degraded=mirroring.degraded, wrap=wrap)
    if os.path.lexists(os.path.join(path, MIRROR_FILE)) and (
        store_alone := _open_alone(path, options, mirroring, wrap)
    ):
        if not mirroring.give_up:
            return store_alone
        store_alone.close()  # Only a side that has been recovered can do without the other.
        _give_up(path)
    create = not (options.read_only or mirroring.degraded or mirroring.give_up)
    disk = HostDisk(path, create=create, read_only=options.read_only)
    return open_store(wrap(disk), options, create=create)


def _open_alone(path: str, options: StoreOptions, mirroring: Mirroring, wrap: Wrap) -> Store | None:
    """None if it is no side after all."""
    with ExitStack() as unless_opened:
        disk = unless_opened.enter_context(closing(HostDisk(path, read_only=options.read_only)))
        side = Side(path, disk)
        if side.store_id() is None:
            return None
        verdict.check_whole(side)
        if not (mirroring.degraded or mirroring.give_up):
            raise needs_its_mirror(side.label, side.record)
        if not options.read_only:
            _check_is_not_outdated(side)
        unless_opened.pop_all()
    other = Absent(_other_path(side), "the mount does not name the mirror")
    return open_mirrored(side, other, options, degraded=True, wrap=wrap)


def _partner(side: Side) -> Side | Absent:
    """The other side, read-only, if it is where it was last mounted and still names this one."""
    if not (path := _other_path(side)):
        return Absent(None, "its record of the other side is damaged")
    try:
        other = _find(path, read_only=True)
    except TxfsError as error:
        return Absent(path, str(error))
    if isinstance(other, Side):
        identity = other.record and other.record.store_id
        if _other_path(other) != side.path or identity != side.store_id():
            other.disk.close()
            return Absent(path, f"{other.label} is not its other side any more")
    return other


def _check_is_not_outdated(side: Side) -> None:
    """Before it is written without the other side, which may be within reach after all."""
    if isinstance(other := _partner(side), Side):
        with closing(other.disk):
            if verdict.has_more(other, side):
                raise TxfsError(
                    errno.EINVAL,
                    f"{side.label} is behind its other side; mount it with -o mirror={other.label} "
                    f"to let it catch up, or move {other.label} away to do without what that holds",
                )


def open_for_reading(path: str, note: Report, salvage: Report | None = None) -> Store:
    """A side of a mirror is read with the other if it can be, and for no salvage.

    So the newer one counts, and damage is read around. `note` is told if that is not so.
    """
    options = StoreOptions(read_only=True)
    if os.path.lexists(os.path.join(path, MIRROR_FILE)):
        side = _side(os.path.realpath(path), read_only=True)
        other = Absent(None, "a salvage reads one side") if salvage else _partner(side)
        if isinstance(other, Absent):
            why = other.why
            side.disk.close()
        else:
            try:
                return open_mirrored(side, other, options)
            except TxfsError:
                why = f"it cannot be opened together with {other.label}"
        if side.record or side.root:
            note(f"{show(path)} is read without its other side, which may be newer: {why}")
    return open_store(HostDisk(path, read_only=True), options, salvage=salvage)


def open_with_its_mirror(path: str, options: StoreOptions) -> Store:
    """For a command that has no option for the mirror. Each side has to name the other."""
    with ExitStack() as on_failure:
        store = _side(os.path.realpath(path), read_only=False)
        on_failure.callback(store.disk.close)
        mirror = _find(other, read_only=False) if (other := _other_path(store)) else None
        if isinstance(mirror, Side):
            on_failure.callback(mirror.disk.close)
        if not isinstance(mirror, Side) or _other_path(mirror) != store.path:
            raise TxfsError(
                errno.ENOENT,
                f"{store.label} has a mirror that is not where it was last mounted; "
                "mount the store once with -o mirror=DIR, or with -o nomirror to give that up",
            )
        on_failure.pop_all()
    return open_mirrored(store, mirror, options)


def _other_path(side: Side) -> str | None:
    return os.fsdecode(side.record.other_path) or None if side.record else None


def _give_up(path: str) -> None:
    with closing(HostDisk(path)) as disk:
        disk.remove(MIRROR_FILE)  # Recovery syncs the directory before it writes.
    log.info("%s has no mirror any more; delete the other side once a scrub is clean", disk.label)


def _side(path: str, read_only: bool, create: bool = False) -> Side:
    disk = HostDisk(path, create=create, read_only=read_only)
    try:
        side = Side(path, disk)
        if PAGE_FILE in side.names and not side.store_id():
            disk.read(PAGE_FILE, 0, PAGE)  # A disk that fails every read is as good as missing.
        return side
    except BaseException:
        disk.close()
        raise


def _find(path: str, read_only: bool) -> Side | Absent:
    try:
        return _side(path, read_only)
    except OSError as error:
        if error.errno in (errno.EBUSY, errno.ENOTSUP):  # It is there, and in someone else's care.
            raise
        if isinstance(error, TxfsError):
            return Absent(path, str(error))
        return Absent(path, f"cannot read {show(path)}: {describe(error)}")


def _both(
    path: str, mirror_path: str, read_only: bool, degraded: bool
) -> tuple[Side | Absent, Side | Absent]:
    if below(path, mirror_path) is not None or below(mirror_path, path) is not None:
        raise TxfsError(
            errno.EINVAL,
            f"the mirror {show(mirror_path)} and the store overlap; put the mirror on another disk",
        )
    with ExitStack() as on_failure:
        sides = []
        for one in path, mirror_path:
            sides.append(side := _find(one, read_only))
            if isinstance(side, Side):
                on_failure.callback(side.disk.close)
        for side in () if read_only else sides:
            if isinstance(side, Side) and _other_path(side) not in (path, mirror_path):
                _check_is_not_outdated(side)
        store, mirror = sides
        no_mirror_yet = not mirror.names if isinstance(mirror, Side) else _is_missing(mirror_path)
        if no_mirror_yet and not read_only:
            if _is_missing(path):
                store = _side(path, read_only, create=True)
            if isinstance(store, Side) and isinstance(mirror, Absent):
                moves = _other_path(store) not in (None, mirror_path) and not degraded
                if moves or not store.records.exists:
                    mirror.make = partial(_side, mirror_path, read_only, create=True)
        on_failure.pop_all()
    return store, mirror


def _is_missing(path: str) -> bool:
    """A path on a disk that gives errors is not."""
    try:
        os.lstat(path)
    except OSError as error:
        return error.errno == errno.ENOENT
    return False
