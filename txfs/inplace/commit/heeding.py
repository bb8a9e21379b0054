"""Heeds the locks that programs hold on the files that a commit changes.

A database that is open cannot have its files changed under it. So the commit takes both kinds
of lock on each such file, and holds them until it ends.
"""

import errno
import fcntl
import os
import resource
import stat
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from txfs.errors import TxfsError
from txfs.inplace.commit import exclusion, host
from txfs.inplace.commit.tree import ABSENT, Tree
from txfs.mountinfo import MountTable

_SPARE_DESCRIPTORS = 256
_READING, _WRITING = exclusion.request(fcntl.F_RDLCK), exclusion.request(fcntl.F_WRLCK)
_AT_ONCE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY


class Locked(Exception):
    def __init__(self, path: bytes, process: int | None) -> None:
        self.path = path
        self.holder = f"process {process}" if process and process > 0 else "another process"


def take_locks(
    tree: Tree,
    files: Iterable[tuple[bytes, bool]],
    caller: int,
    held: ExitStack,
    *,
    are_regular: bool = False,
) -> None:
    """Locks each path, given with whether it is written in place, or raises `Locked`.

    A `flock` that `caller` or an ancestor of it holds was taken for this very commit. If there
    are more files than descriptors, the locks on the last ones are only tested. `are_regular`
    says that each path was just seen to be a regular file, and so no device or pipe is opened.
    """
    ordered = sorted(files, key=lambda file: not file[1])
    room = _make_room(tree, len(ordered), held)
    met: set[tuple[int, int]] = set()
    locked: list[int] = []
    held.callback(host.close_all, locked)
    for path, written in ordered:
        descriptor = _open_at_once(tree, path) if are_regular and not written else None
        if descriptor is None and (descriptor := _open_with_care(tree, path, written)) is None:
            continue
        locked.append(descriptor)
        try:
            found = os.fstat(descriptor)
            is_due = stat.S_ISREG(found.st_mode) and (found.st_dev, found.st_ino) not in met
            if is_due:
                met.add((found.st_dev, found.st_ino))
                _lock(path, descriptor, written and _is_writable(descriptor), caller)
        except OSError as error:
            tree.blame(path, error)
            raise
        if not is_due or len(locked) > room:
            os.close(locked.pop())


def _open_at_once(tree: Tree, path: bytes) -> int | None:
    """For reading. Whatever has taken the file's place cannot stop us."""
    try:
        directory, name = tree.entry(path)
        return os.open(name, _AT_ONCE, dir_fd=directory)
    except OSError:
        return None


def _open_with_care(tree: Tree, path: bytes, written: bool) -> int | None:
    """`None` if there is nothing that we can lock."""
    with suppress(*ABSENT), tree.handle(path) as handle:
        if not stat.S_ISREG(os.fstat(handle).st_mode):
            return None
        descriptor = _open(tree, path, handle, written)
        if descriptor is None and (others := _listed_holders(handle)):
            raise Locked(path, others[0])
        return descriptor
    return None


def _make_room(tree: Tree, wanted: int, held: ExitStack) -> int:
    soft, hard = limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    in_use = len(os.listdir("/proc/self/fd"))
    if wanted + in_use + _SPARE_DESCRIPTORS > soft:
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        held.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        soft = hard
    # In a process with threads, each doubling of the table of descriptors sleeps for milliseconds.
    with suppress(OSError):
        os.close(fcntl.fcntl(tree.root, fcntl.F_DUPFD_CLOEXEC, min(wanted + in_use, soft - 1)))
    return soft - in_use - _SPARE_DESCRIPTORS


def _open(tree: Tree, path: bytes, handle: int, written: bool) -> int | None:
    for flags in (os.O_RDWR, os.O_RDONLY) if written else (os.O_RDONLY,):
        try:
            return host.reopen(handle, flags)
        except PermissionError:
            continue
        except OSError as error:
            if error.errno != errno.ETXTBSY:
                raise
            raise TxfsError(
                error.errno,
                f"{tree.show(path)} is a program that is running, so it cannot be written; "
                "stop it, or replace the file with a new one",
            ) from None
    return None


def _is_writable(descriptor: int) -> bool:
    return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDWR


def _lock(path: bytes, descriptor: int, writable: bool, caller: int) -> None:
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _WRITING if writable else _READING)
    except BlockingIOError:
        raise Locked(path, exclusion.holder(descriptor)) from None
    if (process := exclusion.holder(descriptor)) is not None:
        raise Locked(path, process)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        others, ours = _listed_holders(descriptor, b"FLOCK"), _flocks_of(caller, descriptor)
        others = [process for process in others if process not in ours]
        if others or not ours:
            raise Locked(path, others[0] if others else None) from None


def _listed_holders(descriptor: int, kind: bytes = b"") -> list[int]:
    with open("/proc/locks", "rb") as listing:
        return _holders(listing, descriptor, kind)


def _holders(lines: Iterable[bytes], descriptor: int, kind: bytes) -> list[int]:
    # On Btrfs, `stat` gives another device than the one that locks are listed under.
    device = MountTable().device_of(descriptor).split(b":")
    file = b"%02x:%02x:%d" % (*map(int, device), os.fstat(descriptor).st_ino)
    rows = [line.split() for line in lines if b"->" not in line]
    return [int(row[-4]) for row in rows if row[-3] == file and row[-7].startswith(kind)]


def _flocks_of(process: int, descriptor: int) -> list[int]:
    """Who took each `flock` on the file that the process or an ancestor of it has open.
    The taker may be long gone, as `flock 9` is in a shell script."""
    lines: list[bytes] = []
    with suppress(OSError):
        while process > 0:
            with suppress(PermissionError):
                for number in os.listdir(f"/proc/{process}/fdinfo"):
                    with suppress(OSError), open(f"/proc/{process}/fdinfo/{number}", "rb") as info:
                        lines += [line for line in info if line.startswith(b"lock:")]
            with open(f"/proc/{process}/stat", "rb") as facts:
                process = int(facts.read().rpartition(b")")[2].split()[1])
    return _holders(lines, descriptor, b"FLOCK")
