"""What the host's kernel can tell, and its page cache."""

import ctypes
import os
import platform
import re
import sys
from pathlib import Path

from txfs.compiled import is_compiled

_LIBC = ctypes.CDLL(None, use_errno=True)


def proc_numbers(path: str) -> dict[str, int]:
    """The `key: number` lines of a file in /proc."""
    text = Path(path).read_text(errors="replace")
    return {key: int(number) for key, number in re.findall(r"(?m)^(\w+):\s+(\d+)", text)}


def stolen_seconds() -> float:
    """For how long a hypervisor has kept each processor waiting, on average."""
    total, *others = re.findall(r"(?m)^cpu.*", Path("/proc/stat").read_text())
    return int(total.split()[8]) / os.sysconf("SC_CLK_TCK") / len(others)


def mounts() -> list[tuple[Path, str]]:
    """Each mount point with its type, in the order of mounting."""
    found = []
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        _, point, kind, *_ = line.split(b" ")
        point = re.sub(rb"\\(\d{3})", lambda match: bytes([int(match[1], 8)]), point)
        found.append((Path(os.fsdecode(point)), os.fsdecode(kind)))
    return found


def is_mounted(path: Path) -> bool:
    """Unlike `os.path.ismount`, this never waits for a daemon."""
    return any(point == path for point, _ in mounts())


def flush(directory: Path) -> None:
    """Writes back the whole filesystem that holds `directory`, and no other."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        if _LIBC.syncfs(descriptor):
            raise OSError(ctypes.get_errno(), f"cannot sync {directory}")
    finally:
        os.close(descriptor)


def files_in(directory: Path) -> list[Path]:
    return [path for path in directory.rglob("*") if path.is_file()]


def evict(directory: Path) -> None:
    """Drops the files under `directory` from the page cache."""
    for path in files_in(directory):
        with open(path, "rb") as file:
            os.fsync(file.fileno())  # The kernel keeps dirty pages, whatever it is advised.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def describe(directory: Path) -> str:
    model = re.search(r"(?m)^model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = proc_numbers("/proc/meminfo")["MemTotal"] / (1 << 20)
    holders = [(point, kind) for point, kind in mounts() if directory.is_relative_to(point)]
    _, filesystem = max(reversed(holders), key=lambda mount: len(mount[0].parts))
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
        f"{memory:.0f} GiB of memory, {filesystem}, Linux {platform.release().partition('-')[0]}, "
        f"Python {sys.version_info.major}.{sys.version_info.minor}, "
        f"txfs {'compiled' if is_compiled() else 'not compiled'}"
    )
