"""`txfs umount`."""

import contextlib
import errno
import os
import select
import signal
from argparse import Namespace
from collections.abc import Iterator

from txfs.cli import fusermount
from txfs.cli.places import path_of
from txfs.cli.terminal import listing, tell_of_kept
from txfs.client import protocol
from txfs.client.location import inner_root, join, locate
from txfs.errors import TxfsError
from txfs.text import show

_CLOSE_SECONDS = 600


def umount(arguments: Namespace) -> None:
    point = mount_point(path_of(arguments, arguments.point))
    os.chdir("/")  # or we might be what keeps it busy
    try:
        status = protocol.ask(point, "status")
    except TxfsError as error:
        if error.errno not in protocol.DAEMON_GONE:
            raise
        fusermount.unmount(point, lazy=True)
        return
    every = status["transactions"] + status.get("branch_transactions", [])
    unfinished = [entry for entry in every if entry["state"] != "prepared"]
    if unfinished and not arguments.force:
        raise TxfsError(
            errno.EBUSY,
            f"{show(point)} has open transactions: {listing([*map(_title, unfinished)])}; "
            "end them, or pass --force to abort them",
        )
    with _daemon_process(status["pid"]) as daemon:
        _abort(point, unfinished)
        if not arguments.force:
            _await_events(point)
        unsynced = _sync(point)
        fusermount.unmount(point, lazy=arguments.force)
        if daemon is not None:
            _stop(daemon, status["pid"])
    if unsynced is not None:
        raise TxfsError(
            unsynced.errno,
            f"{show(point)} is unmounted, but its last changes may be lost: {unsynced}",
        )


def mount_point(path: str) -> str:
    location = locate(path)
    point = location.mount.point
    if location.is_bound:
        problem = f"{show(point)} cannot be unmounted from inside 'txfs run'; do this outside it"
    elif join(location.root, location.path) != point:
        problem = f"{show(path)} is not a mount point; the mount that holds it is {show(point)}"
    else:
        return point
    raise TxfsError(errno.EINVAL, problem)


def _title(transaction: dict[str, str]) -> str:
    branch = transaction.get("branch")
    return show(transaction["name"]) + (f" in branch {show(branch)}" if branch else "")


def _abort(point: str, transactions: list[dict[str, str]]) -> None:
    for transaction in transactions:
        tree = join(point, inner_root(transaction.get("branch"))[1:])
        # It may have ended by itself, and closing the store drops whatever is left.
        with contextlib.suppress(TxfsError):
            tell_of_kept(protocol.ask(tree, "abort", "--", transaction["name"]).get("kept"))


def _sync(point: str) -> TxfsError | None:
    """Once unmounted, the daemon has no way to tell us that its last sync failed."""
    try:
        protocol.send(point, "sync")
    except TxfsError as error:
        return error
    return None


def _await_events(point: str) -> None:
    """The process that tells file watchers of commits would keep the mount busy."""
    # An older daemon has no such process, and knows no such option.
    with contextlib.suppress(TxfsError):
        protocol.send(point, "sync", "--events")


@contextlib.contextmanager
def _daemon_process(pid: int) -> Iterator[int | None]:
    """A descriptor for the daemon, which unlike its pid cannot come to mean another process."""
    try:
        descriptor = os.pidfd_open(pid)
    except ProcessLookupError:
        yield None
        return
    try:
        # In another pid namespace than the daemon's, the number means something else already.
        yield descriptor if _serves_fuse(pid) else None
    finally:
        os.close(descriptor)


def _serves_fuse(pid: int) -> bool:
    with contextlib.suppress(OSError):
        for name in os.listdir(f"/proc/{pid}/fd"):
            with contextlib.suppress(FileNotFoundError):
                if os.readlink(f"/proc/{pid}/fd/{name}") == "/dev/fuse":
                    return True
    return False


def _stop(daemon: int, pid: int) -> None:
    # Other mount namespaces may still hold the mount, and then the kernel tells the daemon nothing.
    with contextlib.suppress(ProcessLookupError):
        signal.pidfd_send_signal(daemon, signal.SIGTERM)
    poller = select.poll()
    poller.register(daemon, select.POLLIN)
    if not poller.poll(_CLOSE_SECONDS * 1000):
        raise TxfsError(
            errno.ETIMEDOUT,
            f"the daemon (pid {pid}) has not closed the store after {_CLOSE_SECONDS} s; "
            "see its log, and let it finish before you mount the store again",
        )
