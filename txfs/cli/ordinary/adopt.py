"""`txfs adopt`: copies a directory into a store, moves it aside and mounts the store there.

The directory is whole until one exchange puts a mount point in its place. That holds a signpost,
and by then the store is whole and durable.
"""

import errno
import os
import shutil
import stat
from argparse import Namespace
from contextlib import ExitStack

from txfs.backup.importing import import_tree
from txfs.cli import mount
from txfs.cli.offline import cleaning_up_on_signals
from txfs.cli.ordinary import signpost, stillness, switching
from txfs.cli.places import path_of
from txfs.cli.screen import progress
from txfs.cli.terminal import complain
from txfs.client.location import working_directory
from txfs.errors import TxfsError
from txfs.inplace.commit.exclusion import exclusively
from txfs.inplace.commit.recovery import recover_all
from txfs.mountinfo import MountTable, below
from txfs.text import show


def adopt(arguments: Namespace) -> None:
    point = os.path.realpath(path_of(arguments, arguments.point))
    store = path_of(arguments, arguments.store) if arguments.store else f"{point}.txfs"
    store = os.path.realpath(store)
    _require_ordinary(point)
    switching.require_switchable(point)
    _require_missing(store)
    places = {"store": store, "point": point, "foreground": False}
    start = mount.prepare(Namespace(**vars(arguments) | places))
    inside = below(point, working_directory()) is not None
    recover_all(point, complain)
    old = switching.unused_name(point, ".before-txfs")
    with ExitStack() as undoing:
        _switch(point, store, old, undoing)
        try:
            start()
        except BaseException as error:
            # If we are only interrupted, the daemon may yet mount the store.
            if not isinstance(error, TxfsError) or os.path.ismount(point):
                undoing.pop_all()
            raise
        undoing.pop_all()
    complain(f"{show(point)} is now a mount of the store {show(store)}", "cyan")
    complain(f"the old copy is at {show(old)}; delete it when you are satisfied", "cyan")
    if inside:
        complain("your shell is still in the old copy; leave it with 'cd \"$PWD\"'", "yellow")


@cleaning_up_on_signals()
def _switch(point: str, store: str, old: str, undoing: ExitStack) -> None:
    with ExitStack() as steps, exclusively(point, complain):
        stillness.require_no_writer(point)
        before = stillness.fingerprint(point)
        _require_missing(store)  # We may have waited long, and may yet remove it.
        with progress("Copying") as advance:
            import_tree(point, store, advance)
        steps.callback(shutil.rmtree, store)
        os.mkdir(old)
        steps.callback(os.rmdir, old)
        signpost.write(note := os.path.join(old, signpost.NAME), store, point, old)
        steps.callback(os.unlink, note)
        switching.sync(old)
        # From here on, nothing may be removed unless the directory is surely back in its place.
        removals, identity = steps.pop_all(), os.stat(point)
        steps.callback(_take_back, point, old, identity, removals)
        switching.exchange(point, old)
        switching.sync(os.path.dirname(point))
        stillness.require_no_writer(old)
        if stillness.fingerprint(old) != before:
            raise TxfsError(
                errno.EBUSY,
                f"{show(point)} changed while it was being copied, and stays as it is; "
                "stop what writes to it, and try again",
            )
        undoing.push(steps.pop_all())


def _take_back(point: str, old: str, identity: os.stat_result, removals: ExitStack) -> None:
    if not os.path.samestat(os.stat(point), identity):
        switching.exchange(point, old)
        switching.sync(os.path.dirname(point))
    removals.close()


def _require_missing(store: str) -> None:
    if os.path.lexists(store):
        raise TxfsError(errno.EEXIST, f"{show(store)} exists; name a new store, or remove that one")


def _require_ordinary(point: str) -> None:
    table = MountTable()
    holder = table.holder(point)
    if holder and holder.is_txfs:
        problem = "is in a txfs mount already"
    elif not stat.S_ISDIR(os.stat(point).st_mode):
        problem = "is not a directory"
    elif holder and holder.point == point:
        problem = "is a mount point, and cannot be moved aside; use 'txfs import' instead"
    elif holder and (inner := [m for m in table.children(holder) if below(point, m.point)]):
        problem = f"has another mount below it, at {show(inner[0].point)}; unmount that first"
    else:
        return
    raise TxfsError(errno.EINVAL, f"{show(point)} {problem}")
