"""The process that raises inotify events for commits. It runs as a script, and imports no txfs.

No notification of FUSE reaches a watcher, but system calls on the mount do. So this process makes
the calls that would have made each change, and the daemon answers them without changing anything.
It is no thread of the daemon, since a killed daemon could never end while that waits for it.

Each line of input is one order in JSON, and gets one line in answer. Names are in Latin-1.
"""

import contextlib
import ctypes
import errno
import json
import os
import re
import signal
import stat
import sys
from collections.abc import Iterator

_WATCH = re.compile(r"^(?:inotify wd:\w+|fanotify)(?: ino:(\w+))? sdev:(\w+)", re.MULTILINE)
_NOTIFIERS = ("anon_inode:inotify", "anon_inode:[fanotify]")
_FIRST_PID_NAMESPACE = "pid:[4026531836]"
_AT_FDCWD = -100
_NOW, _OMIT = (1 << 30) - 1, (1 << 30) - 2
_Times = ctypes.c_long * 4
_libc = ctypes.CDLL(None, use_errno=True)


class Herald:
    def __init__(self, root: str, device: str, password: str, shared: bool) -> None:
        self._root = root
        self._device = device
        self._password = password
        self._shared = shared
        major, minor = map(int, device.split(":"))
        self._kernel_device = major << 20 | minor

    def watched(self) -> list[int] | None:
        """The inode numbers that anyone watches, or None if that cannot be known."""
        if os.readlink("/proc/self/ns/pid") != _FIRST_PID_NAMESPACE and self._is_propagated():
            return None
        found = []
        for pid in filter(str.isdigit, os.listdir("/proc")):
            try:
                watches = list(_watches_of(pid))
            except PermissionError:
                if self._shared:
                    return None
                continue  # Another user cannot reach the mount.
            except OSError:
                continue
            for inode, device in watches:
                if int(device, 16) == self._kernel_device:
                    if not inode:
                        return None
                    found.append(int(inode, 16))
        return found

    def _is_propagated(self) -> bool:
        """Whether the mount can show outside this container, where no process can be seen."""
        with open("/proc/self/mountinfo", errors="replace") as table:
            return any(line.split()[2] == self._device and " shared:" in line for line in table)

    def act(self, verb: str, *paths: list[str]) -> int:
        """Returns an errno, or 0."""
        try:
            with contextlib.ExitStack() as stack:
                (directory, name), *others = (self._walk(stack, path) for path in paths)
                if verb == "rename":
                    os.rename(name, others[0][1], src_dir_fd=directory, dst_dir_fd=others[0][0])
                else:
                    _call(stack, verb, directory, name)
        except OSError as error:
            return error.errno or errno.EIO
        return 0

    def _walk(self, stack: contextlib.ExitStack, path: list[str]) -> tuple[int, bytes]:
        *way, name = (step.encode("latin-1") for step in path)
        directory = _reach(stack, None, os.fsencode(self._root))
        for step in way:
            directory = _reach(stack, directory, step)
        # Anywhere else the call would be real. Only our daemon knows this name.
        _reach(stack, directory, self._password.encode())
        return directory, name


def _watches_of(pid: str) -> Iterator[tuple[str, str]]:
    for descriptor in os.listdir(f"/proc/{pid}/fd"):
        with contextlib.suppress(FileNotFoundError):
            if os.readlink(f"/proc/{pid}/fd/{descriptor}") in _NOTIFIERS:
                with open(f"/proc/{pid}/fdinfo/{descriptor}") as details:
                    yield from _WATCH.findall(details.read())


def _reach(stack: contextlib.ExitStack, directory: int | None, name: bytes) -> int:
    descriptor = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
    stack.callback(os.close, descriptor)
    return descriptor


def _call(stack: contextlib.ExitStack, verb: str, directory: int, name: bytes) -> None:
    if verb == "create":
        descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, dir_fd=directory)
        stack.callback(os.close, descriptor)
        _touch(descriptor, _OMIT)
    elif verb == "look":
        _reach(stack, directory, name)
    elif verb == "mknod":
        os.mknod(name, stat.S_IFIFO, dir_fd=directory)
    elif verb in ("mkdir", "unlink", "rmdir"):
        getattr(os, verb)(name, dir_fd=directory)
    else:
        file = _reach(stack, directory, name)
        status = os.fstat(file)
        if status.st_dev != os.fstat(directory).st_dev:
            raise OSError(errno.EXDEV, "something is mounted there")
        # The kernel reports MODIFY if only the mtime is set, and ATTRIB if both times are.
        _touch(file, _NOW if verb == "touch" else _OMIT)
        if verb == "rewrite" and stat.S_ISREG(status.st_mode):
            os.close(os.open(f"/proc/self/fd/{file}", os.O_WRONLY | os.O_NONBLOCK))


def _touch(descriptor: int, atime: int) -> None:
    if _libc.utimensat(_AT_FDCWD, b"/proc/self/fd/%d" % descriptor, _Times(0, atime, 0, _NOW), 0):
        raise OSError(ctypes.get_errno(), "utimensat")


if __name__ == "__main__" and (settings := sys.stdin.readline()):
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # The daemon has been killed.
    herald = Herald(*json.loads(settings))
    for line in sys.stdin:
        order = json.loads(line)
        print(json.dumps(herald.act(*order) if order else herald.watched()), flush=True)
