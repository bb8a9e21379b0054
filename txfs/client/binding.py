"""Puts a view or a branch in the place of the mount, for this process and its children."""

from __future__ import annotations

import errno
import os

from txfs.client import libc
from txfs.client.location import inner_root, is_control_path, join
from txfs.errors import TxfsError
from txfs.mountinfo import Mount, MountTable, below
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from txfs.client.location import Location

REMEDY = "pass --no-namespace"
_CLONE_NEWNS = 0x0002_0000
_CLONE_NEWUSER = 0x1000_0000
_MS_REMOUNT = 0x20
_MS_BIND = 0x1000
_MS_REC = 0x4000
_MS_SLAVE = 0x8_0000
_RESTRICTIONS = {b"ro": 0x1, b"nosuid": 0x2, b"nodev": 0x4, b"noexec": 0x8, b"nosymfollow": 0x100}
_MNT_DETACH = 0x2
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36


def enter_transaction(location: Location, name: str) -> None:
    """Show a transaction of the tree at `location` in that tree's place. See `enter_view`."""
    if location.home is not None:
        _cover_directory(location.home, location.view(name))
    elif not location.is_bound_to_view:
        enter_view(location.mount, location.view(name), inner_root(location.branch))


def enter_view(mount: Mount, view: str, tree: str) -> None:
    """In a new namespace, bind `view` over each place that shows `tree`, an inner path of `mount`.

    The caller must then change directory and execute a program, which closes our descriptors.
    """
    _enter_namespace()
    table = MountTable()
    try:
        view = _pin(view)
    except OSError as error:
        raise _refusal(f"cannot enter {show(view)}", error) from None
    # Bind mounts show the same files under other paths, which must not lead out either.
    # One that lies below another is covered first, and is then carried over with its cover.
    for alias in sorted(table.aliases(mount), key=lambda alias: -len(alias.point)):
        if (way := below(alias.root, tree)) is not None:  # it shows all of the tree
            point, part = join(alias.point, way), ""
        elif (rest := below(tree, alias.root)) and not is_control_path(rest):
            point, part = alias.point, rest
        else:
            continue
        if _is_out_of_reach(point):
            continue
        try:
            _cover(alias, point, join(view, part), _restrictions(mount), table.children(alias))
        except OSError as error:
            raise _refusal(f"cannot show the transaction at {show(point)}", error) from None


def leave_view(mount: Mount, view: str, pids: Iterable[int]) -> bool:
    """Undo `enter_view` of the inner path `view`. Returns whether that worked for all of `pids`."""
    done = {os.readlink("/proc/self/ns/mnt")}
    failed: set[str] = set()
    for pid in pids:
        try:
            namespace = os.readlink(f"/proc/{pid}/ns/mnt")
        except (FileNotFoundError, ProcessLookupError):
            continue  # it has ended
        except OSError:
            namespace = f"hidden by {pid}"
        if namespace not in done:
            (done if _uncover_for(pid, mount, view) else failed).add(namespace)
    return failed <= done


def signal_on_parent_death(number: int) -> None:
    libc.prctl(_PR_SET_PDEATHSIG, number)


def adopt_orphans() -> None:
    """Descendants stay descendants of this process when their parents die."""
    libc.prctl(_PR_SET_CHILD_SUBREAPER, 1)


def _enter_namespace() -> None:
    try:
        _unshare()
        # Mounts made outside still come in, but our binds do not go out and show the view to all.
        libc.mount("none", "/", _MS_REC | _MS_SLAVE)
    except OSError as error:
        raise _refusal("this system does not let you make a mount namespace", error) from None


def _cover_directory(directory: str, view: str) -> None:
    """Other mounts below it are covered too: a change there must not slip past the transaction."""
    _enter_namespace()
    try:
        libc.mount(view, directory, _MS_BIND)
    except OSError as error:
        raise _refusal(f"cannot show the transaction at {show(directory)}", error) from None


def _is_out_of_reach(point: str) -> bool:
    """A path that the command will not be able to walk is no way out."""
    try:
        _pin(point)
    except PermissionError:
        return True
    return False


def _cover(alias: Mount, point: str, view: str, inherited: int, children: list[Mount]) -> None:
    sources = {}
    for child in children:
        try:
            if (place := below(point, child.point)) is not None and not is_control_path(place):
                sources[child.point] = _pin(child.point)
        except (PermissionError, FileNotFoundError):
            continue  # this user could not reach it outside the transaction either
    libc.mount(view, point, _MS_BIND | _MS_REC)
    # A bind has the restrictions of its source, and not those of what it covers.
    if (restrictions := _restrictions(alias) | inherited) != inherited:
        libc.mount("none", point, _MS_REMOUNT | _MS_BIND | restrictions)
    for child_point, source in sources.items():
        _carry_over(source, child_point)


def _carry_over(source: str, point: str) -> None:
    """Show a mount at its place in the view. The transaction reads only the names on the way."""
    try:
        target = _pin(point)
        if os.readlink(target) == point:  # else the transaction has put a symbolic link there
            libc.mount(source, target, _MS_BIND | _MS_REC)
    except OSError as error:
        # The transaction has no such place, or may not go there.
        if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.EACCES):
            raise _refusal(f"cannot show the mount at {show(point)}", error) from None


def _pin(path: str) -> str:
    """A path that goes on leading to the same place after `path` has been covered."""
    return f"/proc/self/fd/{os.open(path, os.O_PATH)}"


def _restrictions(mount: Mount) -> int:
    return sum(_RESTRICTIONS.get(option, 0) for option in mount.options.split(b","))


def _uncover_for(pid: int, mount: Mount, view: str) -> bool:
    """A child does the work, since there is no way back from a user namespace."""
    if helper := os.fork():
        return os.waitpid(helper, 0)[1] == 0
    status = 1
    try:
        user, mounts = (os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY) for kind in ("user", "mnt"))
        try:
            libc.setns(mounts, _CLONE_NEWNS)
        except OSError:
            libc.setns(user, _CLONE_NEWUSER)
            libc.setns(mounts, _CLONE_NEWNS)
        while covers := [
            alias.point
            for alias in MountTable().aliases(mount)
            if below(view, alias.root) is not None
        ]:
            libc.umount(min(covers, key=len), _MNT_DETACH)
        status = 0
    finally:
        os._exit(status)


def _unshare() -> None:
    try:
        libc.unshare(_CLONE_NEWNS)
    except OSError:
        _unshare_as_user()


def _unshare_as_user() -> None:
    """An ordinary user may mount in a user namespace of their own, and keeps their ids in it."""
    uid, gid = os.geteuid(), os.getegid()
    libc.unshare(_CLONE_NEWUSER | _CLONE_NEWNS)
    settings = {"uid_map": f"{uid} {uid} 1", "setgroups": "deny", "gid_map": f"{gid} {gid} 1"}
    for name, value in settings.items():
        with open(f"/proc/self/{name}", "wb", buffering=0) as file:
            file.write(value.encode())


def _refusal(what: str, error: OSError) -> TxfsError:
    if isinstance(error, TxfsError):
        return error
    return TxfsError(
        error.errno or errno.EPERM,
        f"{what} ({error.strerror}); if the command uses only relative paths, {REMEDY}",
    )
