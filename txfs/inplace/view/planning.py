"""Turns a transaction's private copies into the plan that is committed to the host, or saved."""

import errno
import itertools
import os
import stat
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import trio
from msgspec.structs import astuple

from txfs.changes.pacing import Pace
from txfs.fs import acls, commuting, directories, inodes, keys
from txfs.fs.inodes import Delta, Inode
from txfs.fs.paths import Paths
from txfs.fs.privileges import CAPABILITY
from txfs.fs.times import Dates
from txfs.inplace.commit.plan import Contents, File, Plan, Range
from txfs.inplace.view.originals import Original
from txfs.inplace.view.tree import HostTree
from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS
from txfs.store.layout import DATA, PAGE, key_file, value_pages
from txfs.txn.changes import PATCH, patch_ranges
from txfs.txn.transaction import Transaction

# Short files go with the plan, up to a bound, since a call from its thread costs more than they do.
_SHORT_FILE = 128 << 10
_MOST_CARRIED = 64 << 20


class Planner:
    """The transaction must be frozen, and stay so while the plan is used, in another thread."""

    def __init__(self, tx: Transaction, host: HostTree, dates: Dates | None = None) -> None:
        """With `dates`, the changes are dated at the commit, as they are on a mount."""
        self._tx, self._host, self._dates = tx, host, dates
        self._new = tx.unlocked()
        self._paths = Paths(self._new)
        self._room = _MOST_CARRIED
        self._user = os.geteuid()
        self.originals: dict[File, Original] = {}
        """Of the old files in the plan."""

    async def plan(self) -> Plan:
        tx, pace = self._tx, Pace()
        files: list[File] = []
        for number in list(tx.touched) if tx.commutes else []:
            commuting.settle(tx, number)
        changed = map(itemgetter(0), tx.changes().tree.scan(*ALL_KEYS))
        for number, group in itertools.groupby(changed, key_file):
            if file := self._file(number, list(itertools.takewhile(_is_no_page, group))):
                files.append(file)
            await pace.step()
        return Plan(self._host.originals.path, files, self._host.reading.leases.give_up)

    def _file(self, number: int, items: list[bytes]) -> File | None:
        delta, original = inodes.delta_of(self._new, number), self._original(number)
        if not delta or (delta.new and not delta.links):
            return None
        inode = inodes.peek(self._new, number)
        file = File(kind=stat.S_IFMT(inode.mode))
        if original:
            file.seen, file.origin = original.seen, original.path
        self._add_names(file, [key for key in items if keys.kind_of(key) == keys.BACKLINK])
        if inode.links:
            self._add_access(file, inode, original)
            self._add_times(file, inode, delta, items)
            if stat.S_ISREG(inode.mode):
                file.contents = self._contents(number, inode.size, original)
            elif stat.S_ISLNK(inode.mode) and not original:
                file.target = directories.link_target(self._new, number)
            file.device = 0 if original else inode.rdev
            self._add_xattrs(file, inode, original, items)
        if not original:
            return file
        if not file.removed and _is_unchanged(file):
            return None
        self.originals[file] = original
        return file

    def _original(self, number: int) -> Original | None:
        return self._host.originals.by_number.get(number)

    def _add_names(self, file: File, backlinks: list[bytes]) -> None:
        for key in backlinks:
            (directory, name), was_there = keys.backlink(key), self._host.get(key)
            if self._new.own(key):
                if not was_there:
                    path = self._paths.join(directory, name)
                    assert path
                    file.added.append(path)
            elif was_there:
                above = self._host.originals.by_number[directory].path
                file.removed.append(above + b"/" + name if above else name)

    def _add_access(self, file: File, inode: Inode, original: Original | None) -> None:
        old = original.inode if original else None
        file.uid = None if old and old.uid == inode.uid else inode.uid
        file.gid = None if old and old.gid == inode.gid else inode.gid
        file.mode = None if old and old.mode == inode.mode else stat.S_IMODE(inode.mode)

    def _add_xattrs(
        self, file: File, inode: Inode, original: Original | None, items: list[bytes]
    ) -> None:
        has_lists = inode.acl or inode.default_acl
        if not (original or has_lists or any(keys.kind_of(key) == keys.XATTR for key in items)):
            return
        before = original.xattrs | acls.as_xattrs(original.inode) if original else {}
        lists = acls.as_xattrs(inode)
        after = {name: lists.get(name) for name in acls.NAMES}
        for key in items:
            if keys.kind_of(key) == keys.XATTR:
                value = self._new.own(key)
                after[keys.rest_of(key)] = value[1:] if value else None
        file.xattrs = {name: value for name, value in after.items() if value != before.get(name)}
        is_cleared = file.contents or (file.uid, file.gid) != (None, None)  # by the host's kernel
        if is_cleared and (capability := after.get(CAPABILITY, before.get(CAPABILITY))):
            file.xattrs[CAPABILITY] = capability
        if inode.is_directory:
            file.seen_xattrs = {name: before[name] for name in file.xattrs.keys() & before.keys()}

    def _add_times(self, file: File, inode: Inode, delta: Delta, items: list[bytes]) -> None:
        if self._dates:
            self._dates.apply_to(delta)
        file.atime_ns = delta.atime
        # The host dates what is written to it. That is right for a directory, where others may have
        # made later changes, and all that can be had for another user's file.
        is_ours = self._user in (0, inode.uid)
        if delta.new or delta.mtime_was_set or (is_ours and not any(map(self._is_rebound, items))):
            file.mtime_ns = delta.mtime

    def _is_rebound(self, key: bytes) -> bool:
        """Whether this is an entry that the commit will change. One may have come and gone."""
        return keys.kind_of(key) == keys.ENTRY and (self._new.own(key) or None) != self._host.get(
            key
        )

    def _contents(self, number: int, size: int, original: Original | None) -> Contents | None:
        written = self._written(number, size)
        contents = Contents(size=size, read=partial(self._ask_the_loop, number), written=written)
        if original:
            kept = min(size, original.inode.size)
            erased = self._tx.changes().cuts.within(number, 0, kept)
            contents.holes = _without([(low, min(high, kept)) for low, high in erased], written)
            if not (written or contents.holes) and size == original.inode.size:
                return None
            contents.relied_on = self._host.reading.relied_on(original)
        if size <= min(_SHORT_FILE, self._room) and (not original or written == [(0, size)]):
            self._room -= size
            contents.read = _reader_of(self._new.read(number, 0, size) if size else b"")
        return contents

    def _written(self, number: int, size: int) -> list[Range]:
        written: list[Range] = []
        for page, value in pagetable.entries(self._tx.changes().tree, number):
            start = page * PAGE
            if value[0] == PATCH:
                for at, one in patch_ranges(value):
                    _extend(written, start + at, min(start + at + len(one), size))
            else:
                _extend(written, start, min(start + value_pages(value) * PAGE, size))
        return written

    def _ask_the_loop(self, number: int, offset: int, length: int) -> bytes:
        return trio.from_thread.run_sync(self._read, number, offset, length)

    def _read(self, number: int, offset: int, length: int) -> bytes:
        original, mixed = self._original(number), self._host.reading.mixed
        before = mixed[original] if original else 0
        data = self._new.read(number, offset, length)
        if original and mixed[original] > before:
            raise OSError(errno.ESTALE, "someone else has written over these bytes")
        return data


def _is_no_page(key: bytes) -> bool:
    return keys.kind_of(key) != DATA[0]


def _is_unchanged(file: File) -> bool:
    return astuple(file) == astuple(File(kind=file.kind, seen=file.seen, origin=file.origin))


def _reader_of(data: bytes) -> Callable[[int, int], bytes]:
    return lambda offset, length: data[offset : offset + length]


def _extend(ranges: list[Range], low: int, high: int) -> None:
    if low < high:
        ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == low else low, high))


def _without(ranges: list[Range], others: list[Range]) -> list[Range]:
    """Both are sorted and disjoint."""
    left: list[Range] = []
    index = 0
    for low, high in ranges:
        while index < len(others) and others[index][0] < high:
            start, end = others[index]
            _extend(left, low, start)
            low = max(low, end)
            if end > high:
                break
            index += 1
        _extend(left, low, high)
    return left
