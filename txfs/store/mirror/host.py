"""Opens a store by its path on the host, with or without a mirror."""

import errno
import logging
import os
from contextlib import ExitStack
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
from txfs.store.recovery import open_store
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
    create = not (options.read_only or mirroring.degraded or mirroring.give_up)
    disk = HostDisk(path, create=create, read_only=options.read_only)
    if os.path.lexists(os.path.join(path, MIRROR_FILE)):
        with ExitStack() as on_failure:
            on_failure.callback(disk.close)
            side = Side(path, disk)
            if is_a_side := side.store_id() is not None:
                verdict.check_whole(side)
                if mirroring.give_up:
                    _give_up(side)
                elif not mirroring.degraded:
                    raise needs_its_mirror(side.label, side.record)
            on_failure.pop_all()
        if is_a_side and not mirroring.give_up:
            other = Absent(_other_path(side), "the mount does not name the mirror")
            return open_mirrored(side, other, options, degraded=True, wrap=wrap)
    return open_store(wrap(disk), options, create=create)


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


def _give_up(side: Side) -> None:
    os.unlink(os.path.join(side.path, MIRROR_FILE))
    side.disk.sync_directory()
    log.info("%s has no mirror any more; the other side's directory can be deleted", side.label)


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
