"""What /proc tells about a process that waits for an answer.

pyfuse3 passes on no interrupts, and a process cannot die, even by SIGKILL, until it is answered.
"""

import math
import os
import platform
import re
import signal
import time

# Other signals, such as a timer's, must not make a file operation fail.
_STOPPING = sum(
    1 << number - 1
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGKILL, signal.SIGTERM)
)
_RENAME_CALLS, _BIND_CALL = {
    "x86_64": ((b"82", b"264", b"316"), b"49"),
    "aarch64": ((b"38", b"276"), b"200"),
    "riscv64": ((b"276",), b"200"),
}.get(platform.machine(), ((), None))
_BETWEEN_LOOKS = 0.15
_LOOK_LASTS = 0.5
# Where a thread sleeps that waits for an answer, and does not just queue behind another's request.
# A kernel without symbols says 0.
_ASKING = re.compile(rb"request|folio|page|writeback|nowrite|^0$")
_OPEN_FILE = re.compile(rb"\nmnt_id:\s*([0-9]+)\nino:\s*([0-9]+)")
_OUR_MOUNT = re.compile(rb"^([0-9]+) .* - fuse\.txfs ", re.MULTILINE)


def _read(path: str) -> bytes:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read()
    except OSError:
        return b""


def _numbers(directory: str) -> list[int]:
    try:
        return [int(name) for name in os.listdir(directory) if name.isdigit()]
    except OSError:
        return []


def is_told_to_stop(pid: int) -> bool:
    status = _read(f"/proc/{pid}/status")

    def mask(field: bytes) -> int:
        return int(status.partition(b"\n" + field + b":\t")[2][:16] or b"0", 16)

    return bool((mask(b"SigPnd") | mask(b"ShdPnd")) & ~mask(b"SigBlk") & _STOPPING)


def umask(pid: int) -> int:
    return int(_read(f"/proc/{pid}/status").partition(b"\nUmask:\t")[2][:4] or b"022", 8)


def _system_call(pid: int) -> bytes:
    return _read(f"/proc/{pid}/syscall").partition(b" ")[0]


def is_renaming(pid: int) -> bool:
    return _system_call(pid) in _RENAME_CALLS


def restarts(pid: int) -> bool:
    """Whether the kernel would start this thread's system call again after ESTALE."""
    return pid != 0 and _system_call(pid) != _BIND_CALL


def restarts_lookups(pid: int) -> bool:
    return restarts(pid) and not is_renaming(pid)


def _open_nodes(pid: int) -> list[int]:
    """Unlike a `stat` of each descriptor, this asks no filesystem, so it cannot block."""
    mounts = _OUR_MOUNT.findall(_read(f"/proc/{pid}/mountinfo"))
    directory = f"/proc/{pid}/fdinfo"
    files = (_OPEN_FILE.search(_read(f"{directory}/{number}")) for number in _numbers(directory))
    return [int(file[2]) for file in files if file and file[1] in mounts]


class _Stuck:
    """Finds the threads that cannot act on a signal: any other has done so by the next look."""

    def __init__(self) -> None:
        self._looked_at = -math.inf
        self._told: set[int] = set()
        self._threads: set[int] = set()
        self._nodes: set[int] = set()
        """The inode numbers of the files that those threads have open."""

    def is_user_stuck(self, opener: int, node: int, look: bool) -> bool:
        """All waiters share each look, since it goes through every process."""
        age = time.monotonic() - self._looked_at
        if look and age >= _BETWEEN_LOOKS:
            self._look(self._told if age < _LOOK_LASTS else set())
        elif age >= _BETWEEN_LOOKS:
            return False
        return opener in self._threads or node in self._nodes

    def _look(self, told_before: set[int]) -> None:
        self._told = set(filter(is_told_to_stop, _numbers("/proc")))
        self._threads = {
            thread
            for process in self._told & told_before
            for thread in _numbers(f"/proc/{process}/task")
            if _ASKING.search(_read(f"/proc/{thread}/wchan") or b"0")
        }
        self._nodes = {node for thread in self._threads for node in _open_nodes(thread)}
        self._looked_at = time.monotonic()


is_user_stuck = _Stuck().is_user_stuck
