"""Finds the mount and the transaction that a path lies in.

Nothing inside a view is ever touched: a stat there takes locks, and fails once the transaction is
doomed. The answer comes from the path's text and the mount table.
"""

import errno
import os

from txfs.errors import TxfsError
from txfs.mountinfo import Mount, MountTable, below
from txfs.text import show

CONTROL_DIRECTORY = ".txfs"
VIEWS = "/.txfs/tx"
_MAX_LINKS = 40  # as in the kernel


class Location:
    """A path, split into its mount, its transaction and the rest."""

    __slots__ = ("mount", "path", "transaction")

    def __init__(self, mount: Mount, inner: str) -> None:
        self.mount = mount
        self.transaction, self.path = _split_view(inner)

    @property
    def is_bound(self) -> bool:
        """Whether the view covers the mount point, as it does under `txfs run`."""
        return self.mount.root != "/"

    @property
    def root(self) -> str:
        """The directory that `path` starts from: the view's root, or else the mount's."""
        return self.mount.point if self.transaction is None else self.view(self.transaction)

    def view(self, transaction: str) -> str:
        """The root of a transaction's view."""
        if not self.is_bound:
            return f"{self.mount.point}{VIEWS}/{transaction}"
        if transaction != self.transaction:
            raise TxfsError(
                errno.EXDEV,
                f"the view of transaction {show(transaction)} cannot be reached from inside "
                "'txfs run'; do this outside it",
            )
        return self.mount.point

    def file_path(self) -> str:
        """`path`, for a command that works on the user's files."""
        if self.path.partition("/")[0] == CONTROL_DIRECTORY:
            raise TxfsError(
                errno.EINVAL,
                f"{show(join(self.root, self.path))} is in txfs's own directory .txfs; "
                f"use a path under {show(self.root)}",
            )
        return self.path

    def subtree(self, path: str) -> str:
        """`path` from the root, for a new transaction here that reads only what is under it."""
        other = locate(path)
        if self.transaction is not None:
            problem = f"this is inside transaction {show(self.transaction)}; begin it outside"
        elif other.mount.device != self.mount.device or other.transaction is not None:
            problem = f"it is not among the files of {show(self.root)}; give a path under that"
        else:
            return other.file_path() or "."
        raise TxfsError(errno.EXDEV, f"cannot begin a query within {show(path)}: {problem}")


def locate(path: str) -> Location:
    """Where `path` lies. Raises TxfsError if that is not in a txfs mount."""
    table = MountTable()
    resolved = _resolve(path, table)
    holder = table.holder(resolved)
    if holder is None or not holder.is_txfs:
        raise TxfsError(
            errno.EINVAL,
            f"{show(resolved)} is not in a txfs mount; "
            "use a directory in one, or make one with 'txfs mount STORE DIR'",
        )
    inner = _inner_path(holder, resolved)
    # A bind mount of a subdirectory has no control files, so look for one that has.
    for mount in holder, *table.aliases(holder):
        if _split_view(mount.root)[1] == "" and below(mount.root, inner) is not None:
            return Location(mount, inner)
    raise TxfsError(
        errno.EXDEV,
        f"{show(holder.point)} is a subdirectory of a txfs mount whose root cannot be reached from "
        "here; bind the whole mount into this container or namespace",
    )


def working_directory() -> str:
    """Like `os.getcwd`, but it also answers in a view whose transaction has ended."""
    try:
        return os.getcwd()
    except FileNotFoundError:
        return os.readlink("/proc/self/cwd").removesuffix(" (deleted)")


def join(directory: str, relative: str) -> str:
    """Like `os.path.join`, but an empty `relative` adds no slash."""
    return os.path.join(directory, relative) if relative else directory


def _resolve(path: str, table: MountTable) -> str:
    """Like `os.path.realpath`, except that inside `.txfs` names are taken as written."""
    resolved = "/" if path.startswith("/") else working_directory()
    pending = path.split("/")[::-1]
    links = 0
    while pending:
        name = pending.pop()
        if name in ("", "."):
            continue
        if name == "..":
            resolved = os.path.dirname(resolved)
            continue
        candidate = os.path.join(resolved, name)
        target = _link_target(candidate, table)
        if target is None:
            resolved = candidate
            continue
        links += 1
        if links > _MAX_LINKS:
            raise TxfsError(
                errno.ELOOP,
                f"{show(path)} leads through a loop of symbolic links; "
                f"check where {show(candidate)} points",
            )
        if target.startswith("/"):
            resolved = "/"
        pending += target.split("/")[::-1]
    return resolved


def _link_target(path: str, table: MountTable) -> str | None:
    holder = table.holder(path)
    if holder is not None and holder.is_txfs:
        in_control = below("/" + CONTROL_DIRECTORY, _inner_path(holder, path)) is not None
        if in_control or path == holder.point:
            return None
    try:
        return os.readlink(path)
    except OSError:
        return None


def _inner_path(holder: Mount, path: str) -> str:
    """`path` as seen from the root of its filesystem."""
    return join(holder.root, below(holder.point, path) or "")


def _split_view(inner: str) -> tuple[str | None, str]:
    if in_view := below(VIEWS, inner):
        name, _, rest = in_view.partition("/")
        return name, rest
    return None, inner[1:]
