"""`txfs eject`: unmounts a store, and puts a plain copy of its files where the mount was.

The store stays whole throughout. A signpost to it stands beside the mount point or in it, until
one exchange puts the finished copy there.
"""

import errno
import os
from argparse import Namespace
from contextlib import closing, suppress

from txfs.backup.exporting import export_tree
from txfs.backup.hosttree import HostTree
from txfs.cli import umount
from txfs.cli.offline import cleaning_up_on_signals
from txfs.cli.ordinary import signpost, switching
from txfs.cli.places import path_of
from txfs.cli.screen import progress
from txfs.cli.terminal import complain, counted
from txfs.client import protocol
from txfs.errors import TxfsError, describe
from txfs.text import show


def eject(arguments: Namespace) -> None:
    point = umount.mount_point(path_of(arguments, arguments.point))
    switching.require_switchable(point)
    status = protocol.ask(point, "status")
    sides = status["sides"] or []
    store = next((side["path"] for side in sides if side["state"] == "current"), status["store"])
    for transaction in status["transactions"]:
        if transaction["state"] == "prepared":
            raise TxfsError(
                errno.EBUSY,
                f"transaction {show(transaction['name'])} is prepared, and its changes would be "
                "left behind; commit or abort it first",
            )
    snapshots = len(protocol.ask(point, "snapshot", "list")["snapshots"])
    note = switching.unused_name(point, f".{signpost.NAME}")
    signpost.write(note, store, point)
    switching.sync(os.path.dirname(point))
    try:
        umount.umount(Namespace(**vars(arguments) | {"point": point}))
    except OSError:
        if os.path.ismount(point):
            os.unlink(note)
        raise
    try:
        _switch(point, store, note)
    except OSError as error:
        raise TxfsError(
            error.errno or errno.EIO,
            f"{describe(error)}; the files are whole in the store, which is now unmounted, "
            f"and this brings them back: {signpost.mount_command(store, point)}",
        ) from None
    switching.sync(os.path.dirname(point))
    rest = f", with its {counted(snapshots, 'snapshot')}" if snapshots else ""
    if mirror := next((side["path"] for side in sides if side["path"] != store), None):
        rest += f", and its other side {show(mirror)}"
    complain(f"{show(point)} is now an ordinary directory", "cyan")
    complain(
        f"the old copy is the store {show(store)}{rest}; delete it when you are satisfied", "cyan"
    )


@cleaning_up_on_signals()
def _switch(point: str, store: str, note: str) -> None:
    if not signpost.is_all_in(point):
        raise TxfsError(errno.ENOTEMPTY, f"the mount was hiding other files in {show(point)}")
    with suppress(OSError):  # If we may not write there, it stays beside.
        os.replace(note, os.path.join(point, signpost.NAME))
    copy = switching.unused_name(point, ".ejecting")
    remarks: list[str] = []
    with progress("Copying") as advance:
        losses = export_tree(store, copy, progress=advance, note=remarks.append)
    try:
        if losses:
            raise TxfsError(
                errno.EPERM,
                f"the copy would not be exact: {'; '.join(losses)}; eject as root, "
                "or take such a copy with 'txfs export'",
            )
        switching.exchange(point, copy)
    except OSError:
        with closing(HostTree(copy)) as unwanted:
            unwanted.remove()
        raise
    for path in note, os.path.join(copy, signpost.NAME):
        with suppress(OSError):
            os.unlink(path)
    try:
        os.rmdir(copy)
    except OSError as error:
        remarks.append(f"the former mount point is left at {show(copy)}: {error.strerror}")
    for remark in remarks:
        complain(remark, "yellow")
