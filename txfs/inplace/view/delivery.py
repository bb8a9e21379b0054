"""Commits a frozen transaction to the host, after the checks that only the view can make."""

import errno
import stat
import time
from collections.abc import Callable
from functools import partial

import trio

from txfs.changes.pacing import Pace
from txfs.errors import TxfsError
from txfs.fs import times
from txfs.inplace.commit import committing, conflicts
from txfs.inplace.commit.plan import File
from txfs.inplace.view.originals import Original
from txfs.inplace.view.planning import Planner
from txfs.inplace.view.reading import Reading
from txfs.inplace.view.volume import HostVolume, tell
from txfs.store.steps import in_turns
from txfs.txn.transaction import Transaction


async def deliver(
    volume: HostVolume, tx: Transaction, check: Callable[[], None]
) -> TxfsError | None:
    """Raises if nothing was committed. Returns what went wrong after the commit point, if anything.

    `check` raises if the caller no longer wants to wait.
    """
    host = volume.store.tree
    # Outputs that are dated now would pass for newer than an input that was edited meanwhile.
    is_current = await _verify_inputs(host.reading)
    planner = Planner(tx, host, await in_turns(times.dates_of_commit(tx)) if is_current else None)
    plan = await planner.plan()
    if not plan.files:
        return None
    reasons = {
        file.path: "someone else changed it while the command was reading it"
        for file in host.reading.inputs & host.reading.mixed.keys()
    }
    meanwhile = range(host.originals.began_ns, time.time_ns())
    for file, original in planner.originals.items():
        is_unread = original not in host.reading.inputs
        if is_unread and original.seen.ctime_ns in meanwhile and _discards(file, original):
            verb = "moved or changed" if stat.S_ISDIR(file.kind) else "saved"
            reasons[original.path] = f"someone else {verb} it while the command ran"
    if reasons:
        raise conflicts.error(reasons, volume.path)
    paths = [file.origin for file in plan.files if file.origin]
    paths += [path for file in plan.files for path in file.added]
    await volume.turns.take(paths, check)
    commit = partial(committing.commit, plan, caller=volume.client, tell=tell, check=check)
    try:
        displaced = await trio.to_thread.run_sync(commit)
    except committing.Unfinished as error:
        return error
    return TxfsError(errno.EEXIST, "committed, but " + "; ".join(displaced)) if displaced else None


async def _verify_inputs(reading: Reading) -> bool:
    """Returns whether all that was read is still as it was."""
    is_current, pace = True, Pace()
    for file in list(reading.inputs):
        if reading.has_changed(file):
            is_current = False
        else:
            await reading.verify(file)
        await pace.step()
    return is_current


def _discards(file: File, original: Original) -> bool:
    """Whether the commit would destroy some of what the original holds."""
    if stat.S_ISDIR(file.kind):
        # The files of a directory that was moved here keep their old times, and so does its mtime.
        was_moved = original.seen.ctime_ns != original.seen.mtime_ns
        return was_moved and bool(file.removed and not file.added)
    contents, size = file.contents, original.inode.size
    if not contents:
        return bool(file.removed and not file.added)
    overwrites = any(low < size for low, _ in contents.written)
    return overwrites or bool(contents.holes) or contents.size < size
