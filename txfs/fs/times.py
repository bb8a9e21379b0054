"""The timestamps of a transaction's commit.

A transaction's changes appear at its commit, which can be long after they were made. A build or a
backup that ran in between has seen the old contents, and goes by times to notice new ones. So:

1. The changes are dated at the commit. Their modification times keep their order and their ties,
   so what the transaction has built is still up to date. Times that were set to something other
   than "just now" stay exactly as they are.
2. That could make its outputs newer than an input that someone else has changed since it was read.
   Such an input is *bumped*: it is dated after the outputs, as the order of the two commits says.
3. A long install lets plain readers in, who still see the old state. A backup among them may have
   begun after the commit's date. So the files that they looked at get a ctime from the last moment.

Times are never locked, so no step can wait or conflict.
"""

import itertools
import stat
from bisect import bisect_left
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Final, NamedTuple

import msgspec
from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.fs import clock, inodes, keys
from txfs.fs.access import SYSTEM
from txfs.fs.inodes import Delta, Inode
from txfs.fs.paths import Paths, Walk
from txfs.store.draft import Draft
from txfs.store.layout import PAGE, decode, encode
from txfs.txn.atoms import DATA, LINKS_ATOM, READ, UPDATE, WRITE, Span
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed, Latest, Reader

_STEP: Final = 1000  # Many programs read times in microseconds.
_FILES_PER_STEP: Final = 8
_ROOM_PER_INODE = 16 * PAGE


class Dates:
    """Gives some past times new ones from the present moment on, in the same order."""

    def __init__(self, times: list[int]) -> None:
        self.count = len(times)
        self._times = sorted(times)
        self._first = clock.reserve(len(times) * _STEP)
        self.last = self._first + max(0, len(times) - 1) * _STEP

    def of(self, time: int) -> int:
        return self._first + bisect_left(self._times, time) * _STEP

    def apply_to(self, delta: Delta) -> None:
        delta.ctime = self.last
        if (mtime := delta.moving_mtime) is not None:
            delta.mtime = self.of(mtime)


def dates_of_commit(tx: Transaction) -> Generator[None, None, Dates]:
    """Step 1. Like the rest of an install, it yields after each small step."""
    times = []
    for count, file in enumerate(sorted(tx.touched), 1):
        delta = inodes.peek_delta(tx, file)
        if delta and (mtime := delta.moving_mtime) is not None:
            times.append(mtime)
        if count % _FILES_PER_STEP == 0:
            yield
    return Dates(times)


def _has_room(tx: Transaction, inodes_to_write: int) -> bool:
    """The room that `prepare` sets aside covers only step 1, and that commit must not fail."""
    return not tx.prepared or tx.store.usage()[1] >= inodes_to_write * _ROOM_PER_INODE


@mypyc_attr(allow_interpreted_subclasses=True)
class Observed(Latest):
    """What plain readers read. During an install it notes which files they look at."""

    _seen: set[int] | None = None

    def lock(self, file: int, span: Span, mode: int, entry: bytes | None = None) -> None:
        if mode != READ:
            super().lock(file, span, mode, entry)
        if self._seen is not None:
            self._seen.add(file)

    @contextmanager
    def installing(self, tx: Transaction, draft: Draft) -> Iterator[None]:
        """Step 3. Nothing else may run between the end of this and the commit."""
        seen = self._seen = set()
        try:
            yield
        finally:
            if self._seen is seen:
                self._seen = None
        late = seen & tx.touched
        for file in late if _has_room(tx, len(late)) else ():
            if inode := inodes.stored(draft.tree, file):
                inode.ctime = clock.now()
                draft.put(keys.inode_key(file), encode(inode))


class _Input(NamedTuple):
    """A regular file as the transaction saw it."""

    file: int
    paths: list[bytes]
    mtime: int
    size: int
    was_read: bool
    """If not, the transaction has only looked at its attributes."""


_INPUTS = msgspec.msgpack.Decoder(list[_Input])


def bump_inputs(tx: Transaction, draft: Draft) -> Iterator[None]:
    """Step 2, once the transaction's own changes are in the draft."""
    if tx.prepared:
        inputs = decode(_INPUTS, tx.memo, "a prepared transaction") if tx.memo else []
    elif tx.preparing:
        # From here on it has no old versions, and any of its inputs may yet change.
        tx.remember(encode((yield from _inputs(tx, (yield from _locked_files(tx))))))
        return
    elif tx.locker.successors:
        inputs = yield from _inputs(tx, (yield from _suspects(tx)))
    else:
        return
    changed: dict[int, Inode] = {}
    stale: set[int] = set()
    for seen in inputs:
        for file in (yield from _changed_since(seen, tx, draft)):
            inode = inodes.stored(draft.tree, file)
            if inode and inode.links and stat.S_ISREG(inode.mode) and inode.mtime <= clock.now():
                changed[file] = inode
                stale.update([file] if seen.was_read else [])
    # A bumped input may itself have been built, and must not overtake its own sources.
    oldest = min((changed[file].mtime for file in stale), default=None)
    due = {file: one for file, one in changed.items() if oldest is not None and one.mtime >= oldest}
    if not _has_room(tx, len(due)):
        due.clear()
    dates = Dates([inode.mtime for inode in due.values()])
    for file, inode in due.items():
        inode.mtime, inode.ctime = dates.of(inode.mtime), dates.last
        draft.put(keys.inode_key(file), encode(inode))
        yield
    tx.note_bumped(list(due))


def _locked_files(tx: Transaction) -> Generator[None, None, list[int]]:
    for _ in tx.locks.enter_notes(tx.locker):
        yield
    return list(tx.locks.holdings_of(tx.locker))


def _suspects(tx: Transaction) -> Generator[None, None, list[int]]:
    """The files under its locks that others may have changed or replaced."""
    locked, suspects = (yield from _locked_files(tx)), []
    for file in locked:
        if (old := tx.oldest_source(file)) and (inode := inodes.stored(old, file)):
            if stat.S_ISREG(inode.mode):
                suspects.append(file)
            elif tx.source(file, LINKS_ATOM) is not tx.tree():
                # A directory or a symbolic link has lost its name, so any path may lead elsewhere.
                return locked
        yield
    return suspects


def _inputs(tx: Transaction, files: list[int]) -> Generator[None, None, list[_Input]]:
    inputs, reader = [], tx.unlocked()
    paths, links = Paths(reader), dict[bytes, list[bytes]]()
    for file in files:
        yield
        if tx.holds(file, DATA, WRITE):
            continue  # It has replaced or deleted the contents itself.
        inode, names = inodes.stored(tx.oldest_source(file) or tx.tree(), file), []
        if not inode or inode.is_directory:
            continue
        for path in paths.of(file):
            names.append(path)
            yield
        if stat.S_ISREG(inode.mode):
            # The kernel reads an empty file without asking for any bytes.
            was_read = not inode.size or any(tx.locker.holdings[file].locks(*DATA, READ | UPDATE))
            inputs.append(_Input(file, names, inode.mtime, inode.size, was_read))
        elif stat.S_ISLNK(inode.mode) and names and (end := (yield from _find(reader, names[0]))):
            for path in itertools.islice(paths.of(end), 1):
                links.setdefault(path, []).extend(names)
    for seen in inputs if links else ():
        seen.paths.extend([alias for path in seen.paths for alias in _aliases(path, links)])
        yield
    return inputs


def _aliases(path: bytes, links: dict[bytes, list[bytes]]) -> Iterator[bytes]:
    """The same path through symbolic links. `links` has those for each path that they lead to."""
    end = len(path)
    while end > 0:
        yield from [link + path[end:] for link in links.get(path[:end], [])]
        end = path.rfind(b"/", 0, end)


def _changed_since(seen: _Input, tx: Transaction, draft: Draft) -> Generator[None, None, set[int]]:
    """The input itself if others have written to it, and the files that have taken its paths."""
    now = inodes.stored(tx.tree(), seen.file)
    files = {seen.file} if now and (now.mtime, now.size) != (seen.mtime, seen.size) else set()
    for path in seen.paths:
        if (file := (yield from _find(Fixed(draft.tree), path))) and file != seen.file:
            files.add(file)
    return files


def _find(reader: Reader, path: bytes) -> Generator[None, None, int | None]:
    try:
        walk = Walk(SYSTEM, path)
        while True:
            yield
            if place := walk.advance(reader):
                return place.file
    except TxfsError:
        return None  # The path leads nowhere.
