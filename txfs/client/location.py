"""Finds the mount, the branch and the transaction that a path lies in.

Nothing inside a view is ever touched: a stat there takes locks, and fails once the transaction is
doomed. The answer comes from the path's text and the mount table.
"""

import errno
import os

from txfs.errors import TxfsError
from txfs.mountinfo import Mount, MountTable, below
from txfs.text import show

CONTROL_DIRECTORY = ".txfs"
_VIEWS = ".txfs/tx"
_BRANCHES = ".txfs/branches"
_USE_A_MOUNT = "use a directory in one, or make one with 'txfs mount STORE DIR'"
_MAX_LINKS = 40  # as in the kernel


class Location:
    """A path, split into its mount, its branch, its transaction and the rest.

    A *tree* is the mount's own files, or a branch. Each tree has its own transactions. An *inner*
    path starts at the root of the filesystem, wherever that or a part of it is mounted.
    """

    __slots__ = ("branch", "home", "mount", "path", "transaction")

    def __init__(self, mount: Mount, inner: str, home: str | None = None) -> None:
        self.mount = mount
        self.home = home  # the ordinary directory that the mount stands for, if it does
        self.branch, self.transaction, self.path = _split(inner)

    @property
    def is_bound(self) -> bool:
        """Whether a view or a branch covers the mount point, as it does under `txfs run`."""
        return self.mount.root != "/"

    @property
    def is_bound_to_view(self) -> bool:
        return self.is_bound and _split(self.mount.root)[1] is not None

    @property
    def tree(self) -> str:
        """The root of this tree, or of the view that covers it. Its `ctl` serves the tree."""
        return self.reach(inner_root(self.branch)) or self.mount.point

    @property
    def place(self) -> str:
        """Where a command under `txfs run` finds the tree's files."""
        return self.home or self.tree

    @property
    def root(self) -> str:
        """The directory that `path` starts from: the view's root, or else the tree's."""
        return self.tree if self.transaction is None else self.view(self.transaction)

    def reach(self, inner: str) -> str | None:
        """The path that leads to `inner`, or None if `txfs run` hides it."""
        rest = below(self.mount.root, inner)
        return None if rest is None else join(self.mount.point, rest)

    def view(self, transaction: str) -> str:
        """The root of the view of one of this tree's transactions."""
        if view := self.reach(inner_root(self.branch, transaction)):
            return view
        raise TxfsError(
            errno.EXDEV,
            f"the view of transaction {show(transaction)} cannot be reached from inside "
            "'txfs run'; do this outside it",
        )

    def branch_root(self, name: str) -> str:
        """The root of a branch."""
        if root := self.reach(inner_root(name)):
            return root
        raise TxfsError(
            errno.EXDEV,
            f"branch {show(name)} cannot be reached from inside 'txfs run' or 'txfs shell'; "
            "do this outside it",
        )

    def file_path(self) -> str:
        """`path`, for a command that works on the user's files."""
        if is_control_path(self.path):
            raise TxfsError(
                errno.EINVAL,
                f"{show(join(self.root, self.path))} is in txfs's own directory .txfs; "
                f"use a path under {show(self.root)}",
            )
        return self.path

    def subtree(self, path: str) -> str:
        """`path` from the root, for a new transaction here that reads only what is under it."""
        other, here = locate(path), (self.mount.device, self.branch, None)
        if self.transaction is not None:
            problem = f"this is inside transaction {show(self.transaction)}; begin it outside"
        elif (other.mount.device, other.branch, other.transaction) != here:
            problem = f"it is not among the files of {show(self.root)}; give a path under that"
        else:
            return other.file_path() or "."
        raise TxfsError(errno.EXDEV, f"cannot begin a query within {show(path)}: {problem}")


def locate(path: str, follow: bool = True, remedy: str = _USE_A_MOUNT) -> Location:
    """Where `path` lies. Raises TxfsError if that is not in a txfs mount.

    Without `follow`, a symbolic link at its end stands for itself.
    """
    table = MountTable()
    resolved = _resolve(path, table, follow)
    holder = table.holder(resolved)
    if holder is None or not holder.is_txfs:
        raise TxfsError(errno.EINVAL, f"{show(resolved)} is not in a txfs mount; {remedy}")
    inner = _inner_path(holder, resolved)
    # A bind mount of a subdirectory has no control files, so look for one that has.
    for mount in holder, *table.aliases(holder):
        if _split(mount.root)[2] == "" and below(mount.root, inner) is not None:
            return Location(mount, inner)
    raise TxfsError(
        errno.EXDEV,
        f"{show(holder.point)} is a subdirectory of a txfs mount whose root cannot be reached from "
        "here; bind the whole mount into this container or namespace",
    )


def inner_root(branch: str | None, transaction: str | None = None) -> str:
    """The inner path of a tree, or of the view of one of its transactions."""
    tree = "/" if branch is None else f"/{_BRANCHES}/{branch}"
    return tree if transaction is None else join(tree, f"{_VIEWS}/{transaction}")


def is_control_path(path: str) -> bool:
    """Whether a path from the root of a tree or a view names one of txfs's own files."""
    return below(CONTROL_DIRECTORY, path) is not None


def working_directory() -> str:
    """Like `os.getcwd`, but it also answers in a view whose transaction has ended."""
    try:
        return os.getcwd()
    except FileNotFoundError:
        return os.readlink("/proc/self/cwd").removesuffix(" (deleted)")


def join(directory: str, relative: str) -> str:
    """Like `os.path.join`, but an empty `relative` adds no slash."""
    return os.path.join(directory, relative) if relative else directory


def _resolve(path: str, table: MountTable, follow: bool) -> str:
    """Like `os.path.realpath`, but names in views and of control files are taken as written."""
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
        target = _link_target(candidate, table) if follow or pending else None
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
        _, transaction, rest = _split(_inner_path(holder, path))
        if transaction is not None or not rest or is_control_path(rest) or path == holder.point:
            return None
    try:
        return os.readlink(path)
    except OSError:
        return None


def _inner_path(holder: Mount, path: str) -> str:
    """`path` as seen from the root of its filesystem."""
    return join(holder.root, below(holder.point, path) or "")


def _split(inner: str) -> tuple[str | None, str | None, str]:
    """The branch, the transaction and the rest."""
    branch, rest = _split_off(_BRANCHES, inner[1:])
    return branch, *_split_off(_VIEWS, rest)


def _split_off(directory: str, path: str) -> tuple[str | None, str]:
    if inside := below(directory, path):
        name, _, rest = inside.partition("/")
        return name, rest
    return None, path
