"""`txfs mount`: refuses what cannot work before anything is changed, then starts the daemon."""

import errno
import importlib
import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

from txfs.cli import fusermount
from txfs.cli.ordinary import signpost
from txfs.cli.places import path_of
from txfs.cli.terminal import UsageError, complain
from txfs.client import protocol
from txfs.daemon import deferring, logs, process
from txfs.errors import TxfsError
from txfs.mountinfo import MountTable, below
from txfs.text import show

_DEVICE = "/dev/fuse"
_BUILD_PACKAGES = "gcc pkg-config libfuse3-dev python3-dev"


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
    _check_device()
    fusermount.find()
    _check_library()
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


def serve_directory(directory: str, channel: int, client: int, commits: bool = True) -> NoReturn:
    """Detach, and become the daemon of `txfs run --dir`."""

    def daemon() -> None:
        _check_device()
        fusermount.find()
        with deferring.seldom_used_modules():
            _check_library()
            from txfs.daemon.directory import serve

        serve(directory, channel, client, commits)

    process.run_for_client(daemon, channel)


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


def _check_device() -> None:
    try:
        os.close(os.open(_DEVICE, os.O_RDWR))
    except PermissionError as error:
        raise TxfsError(
            errno.EACCES,
            f"this user may not open {_DEVICE}; mount as root, or have root allow it with "
            f"'chmod 666 {_DEVICE}', the usual mode",
        ) from error
    except OSError as error:
        raise TxfsError(
            errno.ENODEV,
            f"{_DEVICE} is missing; run 'sudo modprobe fuse', or start this container with "
            f"'--device {_DEVICE} --cap-add SYS_ADMIN'",
        ) from error


def _check_library() -> None:
    try:
        importlib.import_module("txfs.fuse.kernel")
    except ImportError as error:
        if "libfuse" in str(error):
            missing, remedy = "libfuse3", "sudo apt install fuse3"
        elif error.name == "txfs.fuse._companion":
            missing = "the compiled part of txfs"
            remedy = f"sudo apt install {_BUILD_PACKAGES} && pip install ."
        elif error.name == "pyfuse3":
            missing = "pyfuse3"
            remedy = f"sudo apt install {_BUILD_PACKAGES} && pip install pyfuse3"
        else:
            raise
        raise TxfsError(errno.ENOENT, f"{missing} is missing; install it with '{remedy}'") from None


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
