"""Empties the slots when all steps are over: deletes what the command removed, keeps the rest."""

import errno
import os
import stat
from contextlib import closing, suppress
from functools import partial

from txfs.errors import TxfsError
from txfs.inplace.commit import attributes, host
from txfs.inplace.commit.host import Identity, Status
from txfs.inplace.commit.pending import WORK
from txfs.inplace.commit.record import Expected, Record
from txfs.inplace.commit.tree import Tree, join, split
from txfs.inplace.commit.workdir import Work


def is_as(found: Status, expected: Expected) -> bool:
    return found.identity == expected.identity and expected.mtime_ns in (None, found.mtime_ns)


def sweep(work: Work, record: Record) -> list[str]:
    """Removes the work directory. Returns a sentence for each thing that was kept."""
    tree = work.tree
    for name in host.names_in(work.descriptor):
        slot = join(WORK, name)
        if slot in record.slots:
            doomed = {expected.identity: expected for expected in record.slots[slot].doomed}
            work.delete(slot, partial(_is_doomed, doomed))
            if tree.status(slot) is not None:
                _make_kept(tree, record.kept)
                tree.rename(slot, _kept_path(record, slot))
    remarks = []
    if tree.status(record.kept) is not None:
        with closing(host.Syncs(tree.root)) as syncs:
            syncs.add(tree.directory(record.kept))
            syncs.add(work.descriptor)
            syncs.flush()
        remarks = [
            f"someone else changed {tree.show(slot.path)} while the commit was unfinished; "
            f"the version that is not there now is kept as {tree.show(_kept_path(record, name))}"
            for name, slot in record.slots.items()
            if tree.status(_kept_path(record, name)) is not None
        ]
    work.remove()
    return remarks


def _is_doomed(doomed: dict[Identity, Expected], found: Status) -> bool:
    expected = doomed.get(found.identity)
    return expected is not None and expected.mtime_ns in (None, found.mtime_ns)


def _make_kept(tree: Tree, name: bytes) -> None:
    with suppress(FileExistsError):
        os.mkdir(name, 0o700, dir_fd=tree.root)
    with tree.handle(name) as handle:
        found = host.status(handle)
        if not found.is_directory or not found.is_mine:
            raise TxfsError(errno.EEXIST, f"{tree.show(name)} is in the way")
        attributes.open_up(handle, stat.S_IRWXU)
    os.fsync(tree.root)


def _kept_path(record: Record, slot: bytes) -> bytes:
    name = split(slot)[1] + b"-" + split(record.slots[slot].path)[1]
    return join(record.kept, name[:255])
