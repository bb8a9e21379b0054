"""Tries out, on files without a name, what only the filesystem can answer: is there room, and
does it take these owners, attributes and lengths? That changes no time of any directory."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from txfs.errors import TxfsError
from txfs.inplace.commit import attributes, host, layers, sectors
from txfs.inplace.commit.plan import File, Range
from txfs.inplace.commit.record import Action, Attributes
from txfs.inplace.commit.schedule import Schedule
from txfs.inplace.commit.tree import Tree

NO_ROOM = errno.ENOSPC, errno.EDQUOT
_BLOCK = 4096
_RECORD_PER_ITEM = 256  # beside its paths and attributes
_WORK_FILES = 8


def reserve_for(schedule: Schedule) -> int:
    """The most room that the steps can take after the commit point. Even an overwrite takes
    some, if the file has a hole there or shares its blocks with a copy."""
    spans = [span for step, _ in schedule.rewritten if step.rewrite for span in step.rewrite.spans]
    written = sum(_rounded((s.start, s.end)) for s in spans if s.action is Action.WRITE)
    names = [name for file in schedule.files for name in file.added if file.seen is not None]
    entries = len(schedule.slots) + len(names)
    directories = len(schedule.entered) + len(schedule.unborn)
    xattrs = sum(_BLOCK + _xattr_size(file) for file in schedule.changed if file.xattrs)
    names_and_maps = 512 * (entries + len(spans)) + _BLOCK * (16 + 2 * directories)
    return written + names_and_maps + xattrs + schedule.room_for_copies


def rehearse(tree: Tree, schedule: Schedule, create: Callable[[], int] | None = None) -> None:
    """`create` opens a new file that has no name, where O_TMPFILE may not."""
    create = create or partial(_unnamed, tree)
    _try_room(tree, schedule, create)
    tried = set()
    for file in [*schedule.staged.values(), *schedule.changed]:
        size = file.contents.size if file.contents and file.contents.size > sectors.SMALL else 0
        demands = file.uid, file.gid, size, tuple(file.xattrs.items())
        if demands not in tried or (file.seen and file.xattrs):
            tried.add(demands)
            path = file.origin if file.seen else file.added[0]
            with tree.blaming(path), host.closing(create()) as trial:
                os.ftruncate(trial, size)
                try_attributes(tree, file, trial)


def try_attributes(tree: Tree, file: File, trial: int) -> None:
    """Gives `trial` the owner and all the extended attributes that `file` is to have."""
    xattrs, uid, gid = dict(file.xattrs), file.uid, file.gid
    if file.seen is not None:
        uid, gid = None if uid == file.seen.uid else uid, None if gid == file.seen.gid else gid
    if file.seen is not None and xattrs:
        with tree.handle(file.origin) as handle:
            for name in map(os.fsencode, os.listxattr(host.through(handle))):
                if name not in xattrs and name.startswith((b"user.", b"system.")):
                    with suppress(PermissionError):
                        xattrs[name] = attributes.read_xattr(handle, name)
    if not host.status(trial).is_directory:
        xattrs.pop(attributes.DEFAULT_ACL, None)
    try:
        attributes.give(trial, Attributes(0o700, uid, gid, xattrs=xattrs))
    except OSError as error:
        path = file.origin if file.seen else file.added[0]
        raise TxfsError(
            error.errno or errno.EIO,
            f"{tree.show(path)} cannot be given its owner or its extended attributes on this "
            f"filesystem: {error.strerror}",
        ) from None


def _try_room(tree: Tree, schedule: Schedule, create: Callable[[], int]) -> None:
    needed = reserve_for(schedule)
    for file in set(schedule.staged.values()):
        written = file.contents.written if file.contents else []
        needed += sum(map(_rounded, written)) + _xattr_size(file)
        needed += 1024 + (_BLOCK if file.xattrs or not file.contents else 0)
    for step, _ in schedule.rewritten:
        with tree.handle(step.path) as handle:
            old = os.fstat(handle).st_blocks * 512
        spans = step.rewrite.spans if step.rewrite else []
        hashed = sum(span.end - span.start for span in spans if span.old is not None)
        needed += sum(span.end - span.start for span in spans if span.new is not None)
        needed += min(hashed, old) * sectors.HASH // sectors.SECTOR + _RECORD_PER_ITEM * len(spans)
    for file in schedule.files:
        paths = file.origin, *file.removed, *file.added
        needed += sum(_RECORD_PER_ITEM + 3 * len(path) for path in paths) + 2 * _xattr_size(file)
    inodes = _WORK_FILES + len(schedule.names.added)
    room = os.fstatvfs(tree.root)
    if room.f_files and room.f_favail < inodes:
        raise no_room(tree, f"the commit needs {inodes:,} more files, and it has room for fewer")
    try:
        with tree.blaming(b""), host.closing(create()) as trial:
            layers.require_lasting_numbers(tree, trial)
            os.posix_fallocate(trial, 0, needed)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        cause = f"the commit needs about {-(-needed // 1024):,} KiB ({error.strerror})"
        raise no_room(tree, cause, error.errno) from None


def no_room(tree: Tree, cause: str, code: int = errno.ENOSPC) -> TxfsError:
    return TxfsError(code, f"the disk of {tree.show(b'')} is too full: {cause}; free some space")


def _unnamed(tree: Tree) -> int:
    return os.open(".", os.O_TMPFILE | os.O_RDWR, 0o600, dir_fd=tree.root)


def _rounded(part: Range) -> int:
    return (-(-part[1] // _BLOCK) - part[0] // _BLOCK) * _BLOCK


def _xattr_size(file: File) -> int:
    return sum(len(name) + len(value or b"") for name, value in file.xattrs.items())
