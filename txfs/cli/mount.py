"""`txfs mount`: refuses what cannot work before anything is changed, then starts the daemon."""

import errno
import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

from txfs.cli import fusermount
from txfs.cli.ordinary import signpost
from txfs.cli.places import path_of
from txfs.cli.terminal import UsageError, complain
from txfs.client import protocol
from txfs.daemon import logs, needs, process
from txfs.errors import TxfsError
from txfs.mountinfo import MountTable, below
from txfs.text import show


def mount(arguments: Namespace) -> None:
    prepare(arguments)()


def prepare(arguments: Namespace) -> Callable[[], None]:
    """Checks all but the mount point, and returns what then mounts."""
    from txfs.daemon.options import parse_options

    try:
        options = parse_options(",".join(arguments.options))
    except TxfsError as error:
        raise UsageError(f"{error}; see 'txfs mount --help'") from None
    store = os.path.realpath(path_of(arguments, arguments.store))
    point = os.path.realpath(path_of(arguments, arguments.point))
    log = logs.choose(arguments.log and path_of(arguments, arguments.log), arguments.foreground)
    _check_nesting(store, point, log)
    if given := options.mirroring.path:
        mirror = os.path.realpath(path_of(arguments, os.path.expanduser(given)))
        _check_nesting(mirror, point, log, "the mirror")
        options = replace(options, mirroring=replace(options.mirroring, path=mirror))
    needs.check_device()
    fusermount.find()
    needs.check_library()
    if options.host:
        from txfs.cluster.net.settings import check_usable

        check_usable(options.host)

    from txfs.daemon.serving import serve

    def daemon(ready: Callable[[], None]) -> None:
        serve(store, point, options, ready)

    def start() -> None:
        _clear_dead_mount(point)
        _check_empty(point)
        log_descriptor = logs.start(log, point, complain)
        if arguments.foreground:
            process.run_in_foreground(daemon, point)
        else:
            process.run_in_background(daemon, point, log_descriptor)
            if options.mirroring.path or options.mirroring.degraded:
                _tell_of_sides(point)

    return start


def _tell_of_sides(point: str) -> None:
    for side in protocol.ask(point, "status")["sides"] or ():
        if side["state"] != "current":
            what = f"the side {show(side['path'])}" if side["path"] else "the other side"
            complain(f"{what} is {side['state']}, so there is one copy for now", "yellow")


def _check_nesting(store: str, point: str, log: logs.Choice, name: str = "STORE") -> None:
    if below(point, store) is not None:
        problem = f"the mount on {show(point)} would hide its own store; put {name} outside DIR"
    elif below(store, point) is not None:
        problem = f"{show(point)} is inside the store; put DIR outside {name}"
    elif log.path and any(below(place, log.path) is not None for place in (store, point)):
        problem = f"the log {show(log.path)} is inside {name} or DIR; choose another with --log"
    else:
        return
    raise TxfsError(errno.EINVAL, problem)


def _clear_dead_mount(point: str) -> None:
    while (holder := MountTable().holder(point)) and holder.is_txfs and holder.point == point:
        try:
            status = protocol.ask(point, "status")
        except TxfsError as error:
            if error.errno not in protocol.DAEMON_GONE:
                raise
            fusermount.unmount(point, lazy=True)
        else:
            raise TxfsError(
                errno.EBUSY,
                f"{show(point)} is in use: the store {show(status['store'])} is already mounted "
                "there; 'txfs umount' it first",
            )


def _check_empty(point: str) -> None:
    try:
        occupied = not signpost.is_all_in(point)
    except FileNotFoundError:
        return
    except NotADirectoryError:
        raise TxfsError(
            errno.ENOTDIR, f"{show(point)} is not a directory; mount on an empty or missing one"
        ) from None
    if occupied:
        raise TxfsError(
            errno.ENOTEMPTY,
            f"{show(point)} is not empty, and a mount would hide its files; mount elsewhere, "
            "after 'txfs import DIR STORE' if they belong in the store",
        )
