"""Puts a transaction's view in the place of its mount, for this process and its children."""

import ctypes
import errno
import os

from txfs.client.location import CONTROL_DIRECTORY
from txfs.errors import TxfsError
from txfs.mountinfo import Mount, MountTable, below
from txfs.text import show

_CLONE_NEWNS = 0x0002_0000
_CLONE_NEWUSER = 0x1000_0000
_MS_BIND = 0x1000
_MS_REC = 0x4000
_MS_PRIVATE = 0x4_0000
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36

_libc = ctypes.CDLL(None, use_errno=True)


def enter_view(mount: Mount, view: str) -> None:
    """Bind `view` over `mount` in a new namespace. The caller must then change directory."""
    try:
        _unshare()
        # Otherwise the binds would propagate back out, and show the view to everyone.
        _mount("none", "/", _MS_REC | _MS_PRIVATE)
    except OSError as error:
        raise _refusal("no mount namespace can be had here", error) from None
    # Bind mounts show the same files under other paths, which must not lead out either.
    # The mount itself is covered last, since that hides the view's own path.
    for alias in sorted(MountTable().aliases(mount), key=lambda alias: alias.point == mount.point):
        if below("/" + CONTROL_DIRECTORY, alias.root) is None:
            _cover(alias.point, view + alias.root, optional=alias.point != mount.point)


def signal_on_parent_death(number: int) -> None:
    _check(_libc.prctl(_PR_SET_PDEATHSIG, *map(ctypes.c_ulong, (number, 0, 0, 0))))


def adopt_orphans() -> None:
    """Descendants stay descendants of this process when their parents die."""
    _check(_libc.prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0))))


def _cover(point: str, source: str, optional: bool) -> None:
    try:
        _mount(source, point, _MS_BIND)
    except OSError as error:
        # A path that this user cannot walk is no way out.
        if not (optional and error.errno == errno.EACCES):
            raise _refusal(f"cannot bind the view over {show(point)}", error) from None


def _unshare() -> None:
    if _libc.unshare(_CLONE_NEWNS) == 0:
        return
    # An ordinary user may mount in a user namespace of their own, and keeps their ids in it.
    uid, gid = os.geteuid(), os.getegid()
    _check(_libc.unshare(_CLONE_NEWUSER | _CLONE_NEWNS))
    settings = {"uid_map": f"{uid} {uid} 1", "setgroups": "deny", "gid_map": f"{gid} {gid} 1"}
    for name, value in settings.items():
        with open(f"/proc/self/{name}", "wb", buffering=0) as file:
            file.write(value.encode())


def _mount(source: str, target: str, flags: int) -> None:
    _check(_libc.mount(os.fsencode(source), os.fsencode(target), None, ctypes.c_ulong(flags), None))


def _check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _refusal(what: str, error: OSError) -> TxfsError:
    return TxfsError(
        error.errno or errno.EPERM,
        f"{what} ({error.strerror}); if the command uses only relative paths, pass --no-namespace",
    )
