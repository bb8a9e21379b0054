"""Takes the steps of a record, for the first time or after a crash.

Each step looks at its files once more. Someone who has changed one since the commit point came
later than the commit, so their version stays and ours is left in its slot, to be kept.
"""

import errno
import os
import stat
from contextlib import closing, suppress

from txfs.inplace.commit import attributes, host, sectors, sweeping
from txfs.inplace.commit.pending import WORK
from txfs.inplace.commit.record import (
    Attributes,
    Change,
    Link,
    Move,
    Record,
    Rewrite,
    Rmdir,
    Step,
    Swap,
    paths_of,
)
from txfs.inplace.commit.rehearsal import NO_ROOM
from txfs.inplace.commit.sweeping import is_as
from txfs.inplace.commit.tree import ABSENT, parent_of
from txfs.inplace.commit.workdir import DATA, DRAFT, RESERVE, Work


def finish(work: Work, record: Record, *, again: bool) -> list[str]:
    """Ends the commit. Returns a sentence for each file that someone else has changed."""
    redo = _Redo(work, again)
    try:
        return redo.run(record)
    except OSError as error:
        if error.errno not in NO_ROOM or work.tree.status(RESERVE) is None:
            raise
    # Only now is the reserve given up, so that others have next to no time to take the room.
    work.delete(RESERVE)
    redo.again = True
    return redo.run(record)


class _Redo:
    def __init__(self, work: Work, again: bool) -> None:
        self.again = again
        """Whether steps of the present round may have been taken before."""
        self._work = work
        self._tree = work.tree
        self._syncs = host.Syncs(work.tree.root)
        self._remarks: dict[bytes, str] = {}

    def run(self, record: Record) -> list[str]:
        with closing(self._syncs):
            for steps in record.rounds[self._work.rounds_over :]:
                self._tree.forget()
                for step in steps:
                    with self._tree.blaming(_subject(step)):
                        self._take(step)
                self._syncs.flush()
                self._work.advance()
                self.again = False
        self._tree.forget()
        return [*self._remarks.values(), *sweeping.sweep(self._work, record)]

    def _take(self, step: Step) -> None:
        if isinstance(step, Change):
            self._change(step)
            return
        if isinstance(step, Move):
            self._move(step)
        elif isinstance(step, Swap):
            self._swap(step)
        elif isinstance(step, Link):
            self._link(step)
        else:
            self._rmdir(step)
        # Also if it was done already: a process that was killed may have left that unsynced.
        for path in paths_of(step):
            with suppress(*ABSENT):
                self._syncs.add(self._tree.directory(parent_of(path)))

    def _move(self, step: Move) -> None:
        found = self._tree.status(step.source)
        if found is not None and (step.expected is None or is_as(found, step.expected)):
            with suppress(FileExistsError, *ABSENT):
                self._tree.rename(step.source, step.target)
                return
        if step.expected is None:
            return  # If it is still in its slot, it will be kept.
        arrived = self._tree.status(step.target)
        if arrived is None or arrived.identity != step.expected.identity:  # noqa: SIM102
            if found is not None or parent_of(step.target) != WORK:
                self._remark(step.source, "moved or removed")

    def _swap(self, step: Swap) -> None:
        ours, theirs = self._tree.status(step.source), self._tree.status(step.target)
        if ours is None or ours.identity == step.expected.identity:
            return
        if theirs is not None and is_as(theirs, step.expected):
            with suppress(*ABSENT):
                self._tree.rename(step.source, step.target, host.EXCHANGE)

    def _link(self, step: Link) -> None:
        if self._tree.status(step.target) is not None:
            return
        found = self._tree.status(step.source)
        if found is not None and is_as(found, step.expected):
            self._tree.link(step.source, step.target)
        else:
            self._remark(step.source, "given another name")

    def _rmdir(self, step: Rmdir) -> None:
        found = self._tree.status(step.path)
        if found is not None and is_as(found, step.expected):
            directory, name = self._tree.entry(step.path)
            try:
                os.rmdir(name, dir_fd=directory)
            except OSError as error:
                if error.errno != errno.ENOTEMPTY:
                    raise
                self._remark(step.path, "removed")

    def _change(self, step: Change) -> None:
        with suppress(*ABSENT), self._tree.handle(step.path) as handle:
            found = self._tree.status_of(handle)
            if found.identity == step.expected.identity:
                self._change_file(step, handle, is_as(found, step.expected))
                return
        if step.rewrite is not None:
            self._set_aside(step, step.rewrite, None)
        elif step.attributes != Attributes(mtime_ns=step.attributes.mtime_ns):
            self._remark(step.path, "given its attributes")

    def _change_file(self, step: Change, handle: int, untouched: bool) -> None:
        wanted = step.attributes
        self._syncs.add(handle)
        if step.rewrite is None:
            ours = untouched
        else:
            if wanted.mode is not None:
                attributes.open_up(handle, stat.S_IRUSR | stat.S_IWUSR)
            ours = self._write(step, step.rewrite, handle, untouched)
        if not ours:  # An old time would hide the edit from make and from backups.
            wanted = Attributes(wanted.mode, wanted.uid, wanted.gid, xattrs=wanted.xattrs)
        attributes.give(handle, wanted)

    def _write(self, step: Change, rewrite: Rewrite, handle: int, untouched: bool) -> bool:
        with (
            host.closing(host.reopen(handle, os.O_RDWR)) as file,
            host.closing(self._work.open(DATA)) as data,
        ):
            # A power cut can keep someone's new bytes and lose the time that went with them.
            if sectors.is_only_torn(rewrite, file, data) if self.again else untouched:
                sectors.apply(rewrite, file, data)
                return True
            self._set_aside(step, rewrite, file)
            return False

    def _set_aside(self, step: Change, rewrite: Rewrite, base: int | None) -> None:
        work = self._work
        self._syncs.add(work.descriptor)
        if not sectors.is_whole(rewrite):
            rest = "zeros" if base is None else "taken from their version"
            self._remarks[step.path] = (
                f"in the kept version of {self._tree.show(step.path)}, the bytes that the command "
                f"did not write are {rest}"
            )
        if self._tree.status(step.slot) is None:
            work.delete(DRAFT)
            with host.closing(work.create(DRAFT)) as copy, host.closing(work.open(DATA)) as data:
                sectors.rebuild(rewrite, base, data, copy)
                os.fsync(copy)
            self._tree.rename(DRAFT, step.slot)

    def _remark(self, path: bytes, verb: str) -> None:
        self._remarks[path] = (
            f"{self._tree.show(path)} was not {verb}, since someone else changed that name or "
            "file while the commit was unfinished"
        )


def _subject(step: Step) -> bytes:
    return next(path for path in paths_of(step) if parent_of(path) != WORK)
