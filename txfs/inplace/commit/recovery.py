"""Ends a commit whose process is gone: forwards if it had passed its commit point, else back."""

import errno
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from txfs.errors import TxfsError, describe
from txfs.inplace.commit import heeding, host, pending, redo
from txfs.inplace.commit.exclusion import Patience, exclusively
from txfs.inplace.commit.pending import WORK, Check, Tell
from txfs.inplace.commit.record import Change, Move, Record, Swap
from txfs.inplace.commit.tree import Tree, join
from txfs.inplace.commit.workdir import Work

LOCK_WAIT = 30.0


class Unfinished(TxfsError):
    """The commit has passed its commit point, but not all of it could be applied yet."""


@contextmanager
def to_the_end(tree: Tree) -> Iterator[None]:
    """For the part after the commit point, which Ctrl-C should not leave half done."""
    stops = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT
    former = signal.pthread_sigmask(signal.SIG_BLOCK, stops)
    try:
        yield
    except OSError as error:
        raise _unfinished(tree, error.errno or errno.EIO, describe(error)) from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, former)


def recover(
    directory: str, tell: Tell, check: Check | None = None, wait: float = LOCK_WAIT
) -> bool:
    """Returns whether all went as the commit meant it to, with nothing for a person to look at."""
    with exclusively(directory, tell, check) as tree, ExitStack() as locks:
        if tree.status(WORK) is None:
            return True  # It was only under way.
        work = Work(tree)
        if work.rounds_over is None:
            work.remove()
            tell(f"removed what an interrupted commit had left in {tree.show(b'')}")
            return True
        record = work.read_record()
        _lock_files(work, record, locks, Patience(tell, check), wait)
        with to_the_end(tree):
            os.fsync(work.descriptor)  # A kill may have come between a rename and its sync.
            remarks = redo.finish(work, record, again=True)
        tell(f"finished an interrupted commit in {tree.show(b'')}")
    for remark in remarks:
        tell(remark)
    return not remarks


def recover_all(directory: str, tell: Tell) -> bool:
    """`recover` for every commit on, above or below the directory. This walks the whole tree,
    but for other mounts and what we may not read."""
    directory = os.path.realpath(directory)
    above = reversed(pending.upwards(directory)[1:])
    outcomes = [recover(place, tell) for place in above if pending.is_in(place)]
    with Tree(directory) as tree:
        waiting = [b""]
        while waiting:
            if pending.is_in(place := tree.absolute(path := waiting.pop())):
                outcomes.append(recover(place, tell))
                tree.forget()
            with suppress(OSError):
                names = host.subdirectories_of(tree.directory(path))
                waiting += [join(path, name) for name in names]
    return all(outcomes)


def _lock_files(
    work: Work, record: Record, locks: ExitStack, patience: Patience, wait: float
) -> None:
    files = []
    for step in (step for steps in record.rounds[work.rounds_over :] for step in steps):
        if isinstance(step, Change) and step.rewrite is not None:
            files.append((step.path, True))
        elif isinstance(step, Swap):
            files.append((step.target, False))
        elif isinstance(step, Move) and step.expected is not None:
            files.append((step.source, False))
    while True:
        try:
            return heeding.take_locks(work.tree, files, os.getpid(), locks)
        except heeding.Locked as locked:
            locks.close()
            cause = f"{locked.holder}, which has {work.tree.show(locked.path)} locked"
            if patience.waited >= wait:
                raise _unfinished(work.tree, errno.EBUSY, f"it waits for {cause}") from None
            patience.pause(cause)


def _unfinished(tree: Tree, code: int, cause: str) -> Unfinished:
    return Unfinished(
        code,
        f"a commit in {tree.show(b'')} is decided, but not wholly applied: {cause}; "
        f"when that is put right, 'txfs recover {tree.show(b'')}' finishes it",
    )
