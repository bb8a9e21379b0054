"""What /proc tells about a process that has sent a request."""

import contextlib
import os
import platform
import signal

from txfs.mountinfo import Mount
from txfs.text import show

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


def _read(path: str) -> bytes:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read()
    except OSError:
        return b""


def is_told_to_stop(pid: int) -> bool:
    status = _read(f"/proc/{pid}/status")

    def mask(field: bytes) -> int:
        return int(status.partition(b"\n" + field + b":\t")[2][:16] or b"0", 16)

    return bool((mask(b"SigPnd") | mask(b"ShdPnd")) & ~mask(b"SigBlk") & _STOPPING)


def process_of(thread: int) -> int:
    return int(_read(f"/proc/{thread}/status").partition(b"\nTgid:\t")[2].split(b"\n")[0] or 0)


def lineage(thread: int) -> set[int]:
    """Its process and that one's ancestors, but for the first process of all."""
    found, process = set[int](), process_of(thread)
    while process > 1 and process not in found:
        found.add(process)
        status = _read(f"/proc/{process}/status")
        process = int(status.partition(b"\nPPid:\t")[2].split(b"\n")[0] or 0)
    return found


def umask(pid: int) -> int:
    return int(_read(f"/proc/{pid}/status").partition(b"\nUmask:\t")[2][:4] or b"022", 8)


def is_in_other_user_namespace(pid: int) -> bool:
    return _read(f"/proc/{pid}/uid_map") not in (b"", _read("/proc/self/uid_map"))


def mounts(pid: int | str) -> list[Mount]:
    return [Mount(line) for line in _read(f"/proc/{pid}/mountinfo").split(b"\n") if line]


def mapped_writable(pid: int, device: bytes) -> set[int]:
    """The inodes on a device, as in b"0:52", that it can store into. This may block."""
    wanted = b"%02x:%02x" % tuple(map(int, device.split(b":")))
    mappings = (line.split() for line in _read(f"/proc/{pid}/maps").split(b"\n") if line)
    return {int(one[4]) for one in mappings if one[1][1::2] == b"ws" and one[3] == wanted}


def working_directories() -> set[bytes]:
    """Of all processes that the daemon may see."""
    found = set()
    for pid in filter(bytes.isdigit, os.listdir(b"/proc")):
        with contextlib.suppress(OSError):
            found.add(os.readlink(b"/proc/%b/cwd" % pid))
    return found


def _system_call(pid: int) -> bytes:
    return _read(f"/proc/{pid}/syscall").partition(b" ")[0]


def is_renaming(pid: int) -> bool:
    return _system_call(pid) in _RENAME_CALLS


def restarts(pid: int) -> bool:
    """Whether the kernel would start this thread's system call again after ESTALE."""
    return pid != 0 and _system_call(pid) != _BIND_CALL


def restarts_lookups(pid: int) -> bool:
    return restarts(pid) and not is_renaming(pid)


def describe(pid: int) -> str:
    """A process, for a message."""
    if name := _read(f"/proc/{pid}/comm").rstrip(b"\n"):
        return f"process {pid} ({show(name)})"
    return (
        f"process {pid} or an heir of its descriptors" if pid else "a process in another namespace"
    )
