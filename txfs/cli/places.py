"""Turns the paths and transaction names on a command line into locations."""

from __future__ import annotations

import errno
import os

from txfs.client.location import Location, join, locate
from txfs.errors import TxfsError
from txfs.mountinfo import below
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace


def path_of(arguments: Namespace, path: str) -> str:
    """`path`, taken from the directory of `-C`. We never enter that: it may be a doomed view."""
    return os.path.join(arguments.directory, path)


def here(arguments: Namespace) -> Location:
    return locate(arguments.directory)


def for_work(arguments: Namespace, command: str) -> Location:
    """`here`, for a command that has `--dir`."""
    remedy = f"use 'txfs {command} --dir .' on an ordinary directory, or 'txfs mount STORE DIR'"
    return locate(arguments.directory, remedy=remedy)


def enter_dir(arguments: Namespace) -> str | None:
    """Act as if started in the directory of `--dir`, unless already inside it.

    Returns its real path if it is an ordinary directory. In a mount, `--dir` means no more.
    """
    if arguments.dir is None:
        return None
    from txfs.client.inplace import ordinary

    path = path_of(arguments, arguments.dir)
    home, arguments.dir = ordinary(path), os.path.realpath(path)
    try:
        start = os.path.realpath(arguments.directory)
    except FileNotFoundError:  # the working directory has been removed
        start = "/"
    arguments.directory = arguments.dir if below(arguments.dir, start) is None else start
    return home


def mount(arguments: Namespace) -> str:
    """A root whose `ctl` takes the commands that are about the whole mount."""
    return here(arguments).mount.point


def entry(arguments: Namespace, path: str, beside: Location | None = None) -> Location:
    """Where `path` lies, which must be in the mount of `beside`. Its last name is not followed."""
    location = locate(path_of(arguments, path), follow=False)
    if beside is not None and location.mount.device != beside.mount.device:
        raise TxfsError(
            errno.EXDEV, f"{show(path)} is in another mount; give a path under {show(beside.root)}"
        )
    return location


def in_transaction(location: Location) -> Location:
    if location.transaction is None:
        raise TxfsError(
            errno.EINVAL,
            f"{show(join(location.root, location.path))} is not in a transaction; "
            "use 'txfs run', or go to the view that 'txfs begin' prints",
        )
    return location


def transaction(arguments: Namespace, given: str | None) -> tuple[Location, str]:
    """The mount and the name of a transaction that is given by name, by view, or not at all."""
    if given is not None and "/" not in given and given != ".":
        return here(arguments), given
    location = locate(path_of(arguments, given or ""))
    if location.transaction is None:
        raise TxfsError(
            errno.EINVAL,
            f"{show(join(location.root, location.path))} is not in a transaction; "
            "name one of those that 'txfs status' lists"
            + ("" if location.branch is None else ", or use 'txfs branch merge' for this branch"),
        )
    return location, location.transaction
