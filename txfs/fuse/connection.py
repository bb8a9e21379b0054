"""The kernel's controls for one FUSE connection, from the fusectl filesystem."""

import contextlib
import ctypes
import logging
import os
import signal
import subprocess
from collections.abc import Iterator

from txfs.fuse import _companion

log = logging.getLogger(__name__)

_FSOPEN, _FSCONFIG, _FSMOUNT = 430, 431, 432  # the same on every architecture in use
_FSCONFIG_CMD_CREATE = 6
_CLOEXEC = 1
_MNT_DETACH = 2
_LIBC = ctypes.CDLL(None, use_errno=True)


@contextlib.contextmanager
def guarded(device: bytes) -> Iterator[None]:
    """Keeps a killed daemon from hanging. Call it before any thread is started."""
    number = device.partition(b":")[2].decode()
    try:
        abort = _open_control(f"{number}/abort")
    except OSError as error:
        log.info("running without the controls in /sys/fs/fuse/connections: %s", error.strerror)
        yield
        return
    with open(abort, "wb") as switch, _guard(switch.fileno()):
        yield


def unmount(mountpoint: str) -> None:
    """libfuse would leave the mount behind, once the guard has aborted its connection."""
    if _LIBC.umount2(os.fsencode(mountpoint), _MNT_DETACH) != 0:
        with contextlib.suppress(OSError):
            subprocess.run(["fusermount3", "-u", "-q", "-z", "--", mountpoint], check=False)


@contextlib.contextmanager
def _guard(abort: int) -> Iterator[None]:
    """Keeps a process that aborts the connection when the daemon dies or the block ends.

    A thread that invalidates an entry can wait, unkillably, for a lock whose holder waits for this
    daemon. After a SIGKILL that thread would keep /dev/fuse open, and both would hang for ever.
    """
    script = "trap 'echo 1; exit' USR1; read -r line; echo 1"
    listening, telling = os.pipe()
    with open(telling, "wb") as line:
        with open(listening, "rb"), open(os.devnull, "wb") as nowhere:
            streams = listening, abort, nowhere.fileno()
            guard = _companion.spawn_shell(script, "txfs-guard", streams, signal.SIGUSR1)
        try:
            yield
        finally:
            line.close()
            with contextlib.suppress(ChildProcessError):  # if SIGCHLD is ignored
                os.waitpid(guard, 0)


def _open_control(name: str) -> int:
    try:
        return os.open(f"/sys/fs/fuse/connections/{name}", os.O_WRONLY)
    except FileNotFoundError:
        pass
    # Containers often lack that mount. Root can have one that is attached nowhere.
    with contextlib.ExitStack() as stack:
        context = _system_call(_FSOPEN, b"fusectl", _CLOEXEC)
        stack.callback(os.close, context)
        _system_call(_FSCONFIG, context, _FSCONFIG_CMD_CREATE, None, None, 0)
        root = _system_call(_FSMOUNT, context, _CLOEXEC, 0)
        stack.callback(os.close, root)
        return os.open(name, os.O_WRONLY, dir_fd=root)


def _system_call(*arguments: int | bytes | None) -> int:
    result: int = _LIBC.syscall(*arguments)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
