"""One commit, from its checks to its end.

1. Until the work directory is made, nothing is changed, not even a time. Every refusal that can
   be foreseen comes before that. On overlayfs, change times can move earlier: see `layers`.
2. Until the record has its name, nothing but the work directory is changed. That name is given
   when all else in there is durable, and its sync is the commit point.
3. From then on the commit only goes forwards, in this process or in a later one.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from txfs.errors import ConflictError, TxfsError, describe
from txfs.inplace.commit import (
    conflicts,
    heeding,
    layers,
    names,
    pending,
    redo,
    rehearsal,
    rights,
    staging,
)
from txfs.inplace.commit.exclusion import Patience, exclusively
from txfs.inplace.commit.host import require_supported
from txfs.inplace.commit.pending import WORK, Check, Tell
from txfs.inplace.commit.plan import File, Plan
from txfs.inplace.commit.recovery import LOCK_WAIT, Unfinished, to_the_end
from txfs.inplace.commit.schedule import Schedule
from txfs.inplace.commit.tree import Tree, join, lineage, parent_of
from txfs.inplace.commit.workdir import Work
from txfs.text import show

__all__ = ["Unfinished", "check", "commit"]


def commit(
    plan: Plan,
    *,
    wait: float = LOCK_WAIT,
    caller: int | None = None,
    tell: Tell = lambda _: None,
    check: Check | None = None,
) -> list[str]:
    """Carries out the plan, durably. Returns a sentence for each file that someone else changed
    in the moment after the commit point, of which both versions are then kept.

    After any error but `Unfinished`, nothing has changed. A lock that a program holds on a changed
    file is a conflict after `wait` seconds, but for a `flock` of `caller` or its ancestors.
    """
    if not plan.files:
        return []
    patience = Patience(tell, check)
    with _refusing(), ExitStack() as locks:
        names.validate(plan)
        home = _home(plan)
        files = names.in_order(names.rebased(plan, home))
        while True:
            tree = locks.enter_context(exclusively(home, tell, check))
            if interrupted := _interrupted(tree, files):
                locks.close()
                _finish_other(interrupted, tell, check)
                continue
            schedule = _schedule(tree, files, plan.directory)
            plan.before_writing()
            if tree.is_layered:
                layers.copy_up(tree, files)
                schedule = _schedule(tree, files, plan.directory)
            try:
                files_to_lock, taker = schedule.locked_files(), caller or os.getpid()
                heeding.take_locks(tree, files_to_lock, taker, locks, are_regular=True)
            except heeding.Locked as locked:
                locks.close()  # The holder may be waiting for a commit of its own.
                if patience.waited >= wait:
                    reason = {locked.path: f"{locked.holder} has it locked"}
                    raise conflicts.error_in(tree, reason, plan.directory) from None
                patience.pause(f"{locked.holder}, which has {tree.show(locked.path)} locked")
            else:
                return _carry_out(tree, schedule, plan.directory)


def check(plan: Plan) -> None:
    """Raises what `commit` would raise now, but for locks, and changes nothing."""
    if plan.files:
        with _refusing():
            names.validate(plan)
            with Tree(_home(plan)) as tree:
                files = names.rebased(plan, tree.path)
                rehearsal.rehearse(tree, _schedule(tree, files, plan.directory))


def _schedule(tree: Tree, files: list[File], directory: str) -> Schedule:
    present = conflicts.require_none(tree, files, directory)
    try:
        schedule = Schedule(tree, layers.adapted(tree, files), present)
        rights.Rights(tree, schedule).require_all()
    except OSError:
        conflicts.require_none(tree, files, directory)  # Someone may have come in between.
        raise
    return schedule


def _carry_out(tree: Tree, schedule: Schedule, directory: str) -> list[str]:
    if not tree.is_layered:
        rehearsal.rehearse(tree, schedule)
    work = Work.make(tree)
    try:
        try:
            if tree.is_layered:  # It has had O_TMPFILE only since Linux 6.10.
                rehearsal.rehearse(tree, schedule, work.create_unnamed)
            record = staging.stage(work, schedule)
        finally:  # Staging can take long, and can fail because of someone's change.
            conflicts.require_none(tree, schedule.files, directory)
    except BaseException as error:
        with suppress(OSError):
            work.remove()
        if isinstance(error, OSError) and error.errno in rehearsal.NO_ROOM:
            raise rehearsal.no_room(tree, describe(error), error.errno) from None
        raise
    with to_the_end(tree):
        work.advance()
        return redo.finish(work, record, again=False)


def _home(plan: Plan) -> str:
    """The directory for the work directory. That is the plan's own, unless we may not write
    there now or at the end: then the nearest one that has all the changes below it."""
    require_supported(plan.directory)
    with Tree(plan.directory):
        pass  # It must be readable, wherever the home is.
    shut = {
        _absolute(plan, file.origin)
        for file in plan.files
        if file.seen and file.mode is not None and file.mode & stat.S_IRWXU != stat.S_IRWXU
    }
    for place in _places(plan):
        if place in shut and not rights.is_privileged():
            continue
        usable = os.access(place, os.R_OK | os.W_OK | os.X_OK, effective_ids=True)
        if usable and os.path.realpath(place) == place:
            with Tree(place) as tree:
                found = tree.status(b"")
                taken = tree.status(WORK) is not None and not pending.is_in(place)
            if found is not None and not found.protection and not taken:
                return place
    raise TxfsError(
        errno.EACCES,
        f"a commit keeps its record in {show(plan.directory)} or a directory above it, "
        "and you may write to none of them",
    )


def _places(plan: Plan) -> Iterator[str]:
    yield plan.directory
    for path in reversed(list(lineage(names.common_directory(plan)))):
        yield _absolute(plan, path)
    yield from pending.upwards(plan.directory)[1:]


def _absolute(plan: Plan, path: bytes) -> str:
    return os.path.join(plan.directory, os.fsdecode(path)) if path else plan.directory


def _interrupted(tree: Tree, files: list[File]) -> str | None:
    """A directory with another commit's work directory, above or on the way to our files."""
    for place in pending.upwards(tree.path):
        if pending.is_in(place):
            return place
    index = names.Names(files)
    paths = {*index.removed, *(file.origin for file in files if file.seen)}
    paths.update(filter(None, map(index.entry_before, index.added)))
    directories = {file.origin for file in files if file.kind == stat.S_IFDIR and file.seen}
    directories.update(map(parent_of, paths))
    on_the_way = {above for path in directories for above in lineage(path)}
    for path in sorted(on_the_way):
        if pending.is_in(tree.absolute(path)) and tree.status(join(path, WORK)):
            return tree.absolute(path)
    return None


def _finish_other(directory: str, tell: Tell, check: Check | None) -> None:
    try:
        pending.finish_in(directory, tell, check)
    except Unfinished as error:
        raise TxfsError(error.errno, f"an earlier commit is in the way: {error}") from None


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (ConflictError, Unfinished):
        raise
    except OSError as error:
        message = f"nothing was committed: {describe(error)}"
        raise TxfsError(error.errno or errno.EIO, message) from None
