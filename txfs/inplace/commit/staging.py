"""Puts into the work directory, durably, all that the steps will need."""

import os
import stat
from contextlib import closing, nullcontext

from txfs.inplace.commit import attributes, host, record, rehearsal, sectors
from txfs.inplace.commit.plan import File
from txfs.inplace.commit.record import Record
from txfs.inplace.commit.schedule import Schedule
from txfs.inplace.commit.tree import Tree
from txfs.inplace.commit.workdir import DATA, DRAFT, RESERVE, Work

_MANY = 8 * host.Syncs.MOST


def stage(work: Work, schedule: Schedule) -> Record:
    """Leaves the record as a draft."""
    tree = work.tree
    work.disinherit()
    with closing(host.Syncs(tree.root)) as syncs:
        _try_directories(work, schedule)
        with host.writing_back(tree.root) if len(schedule.staged) > _MANY else nullcontext():
            _make_new_files(work, schedule, syncs)
        if schedule.rewritten:
            _record_rewrites(work, schedule, syncs)
        with host.closing(work.create(RESERVE)) as reserve:
            os.posix_fallocate(reserve, 0, rehearsal.reserve_for(schedule))
        home, identity = work.place()
        kept = b"txfs-kept-" + os.urandom(4).hex().encode()
        made = Record(home, identity, kept, schedule.rounds, schedule.slots)
        with host.closing(work.create(DRAFT)) as draft:
            host.write_all(draft, record.encode(made), 0)
            syncs.add(draft)
        syncs.add(work.descriptor)
        syncs.add(tree.root)
        syncs.flush()
    return made


def _try_directories(work: Work, schedule: Schedule) -> None:
    """A default ACL could not be rehearsed, since no directory is without a name."""
    for file in schedule.changed:
        if file.kind == stat.S_IFDIR and file.xattrs:
            directory, name = work.tree.entry(DRAFT)
            os.mkdir(name, 0o700, dir_fd=directory)
            with work.tree.handle(DRAFT) as trial:
                rehearsal.try_attributes(work.tree, file, trial)
            work.delete(DRAFT)


def _make_new_files(work: Work, schedule: Schedule, syncs: host.Syncs) -> None:
    tree = work.tree
    first: dict[File, bytes] = {}
    for place, file in schedule.staged.items():
        try:
            if file in first:
                tree.link(first[file], place)
            elif file.kind == stat.S_IFREG and len(file.added) == 1:
                _make_whole(tree, place, file, syncs)
            else:
                make(tree, place, file)
                first[file] = place
        except OSError as error:
            tree.blame(file.added[0], error)
            raise
    # From the bottom up, so that nothing inherits a default ACL or spoils a directory's time.
    for file, place in reversed(first.items()):
        with tree.handle(place) as handle, tree.blaming(file.added[0]):
            _finish(handle, file, syncs)
    for place, step in schedule.unborn:
        step.expected.identity = tree.status_of(*tree.entry(place)).identity


def _make_whole(tree: Tree, place: bytes, file: File, syncs: host.Syncs) -> None:
    """Nobody else can enter the work directory, so the file can have its mode from the start."""
    descriptor = _write(tree, place, file, 0o600 if file.xattrs else (file.mode or 0) & 0o777)
    try:
        syncs.add(descriptor)
        attributes.give_to_new(descriptor, file)
    finally:
        os.close(descriptor)


def _finish(handle: int, file: File, syncs: host.Syncs) -> None:
    """For a new file that has all its names, or a new directory with all that is below it."""
    syncs.add(handle)
    attributes.give(handle, attributes.of(file))
    if file.kind == stat.S_IFDIR:
        attributes.open_up(handle, stat.S_IRWXU)  # A step gives it its mode.


def make(tree: Tree, place: bytes, file: File) -> None:
    """Makes a new file with its contents, and with permissions that let us go on."""
    directory, name = tree.entry(place)
    if file.kind == stat.S_IFDIR:
        # With its mode if possible, since chmod can drop an inherited set-group-ID bit.
        os.mkdir(name, (file.mode or 0) | stat.S_IRWXU, dir_fd=directory)
        with tree.handle(place) as handle:
            attributes.open_up(handle, stat.S_IRWXU)
    elif file.kind == stat.S_IFLNK:
        os.symlink(file.target, name, dir_fd=directory)
    elif file.kind != stat.S_IFREG:
        os.mknod(name, file.kind | 0o600, file.device, dir_fd=directory)
    else:
        os.close(_write(tree, place, file))


def _write(tree: Tree, place: bytes, file: File, mode: int = 0o600) -> int:
    """Makes a regular file, and leaves it open."""
    directory, name = tree.entry(place)
    descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode, dir_fd=directory)
    try:
        if contents := file.contents:
            end = 0
            for start, end in contents.written:
                for offset, length in host.chunks(start, end):
                    host.write_all(descriptor, contents.read(offset, length), offset)
            if end < contents.size:
                os.ftruncate(descriptor, contents.size)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _record_rewrites(work: Work, schedule: Schedule, syncs: host.Syncs) -> None:
    with host.closing(work.create(DATA)) as data:
        os.ftruncate(data, schedule.data_size)
        syncs.add(data)
        for step, contents in schedule.rewritten:
            assert step.rewrite is not None
            with work.tree.handle(step.path) as handle, host.closing(host.reopen(handle)) as file:
                sectors.record(step.rewrite, contents, file, data)
                syncs.add(file)  # The hashes must be of what a power cut leaves.
