"""What /proc tells about a process that waits for an answer.

pyfuse3 passes on no interrupts, and a process cannot die, even by SIGKILL, until it is answered.
"""

import os
import platform
import signal

# Other signals, such as a timer's, must not make a file operation fail.
_STOPPING = sum(
    1 << number - 1
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGKILL, signal.SIGTERM)
)
_RENAME_CALLS = {
    "x86_64": (b"82", b"264", b"316"),
    "aarch64": (b"38", b"276"),
    "riscv64": (b"276",),
}.get(platform.machine(), ())
_MOST_RELATIVES = 64


def _read(path: str) -> bytes:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read(8192)
    except OSError:
        return b""


def is_told_to_stop(pid: int) -> bool:
    status = _read(f"/proc/{pid}/status")

    def mask(field: bytes) -> int:
        return int(status.partition(b"\n" + field + b":\t")[2][:16] or b"0", 16)

    return bool((mask(b"SigPnd") | mask(b"ShdPnd")) & ~mask(b"SigBlk") & _STOPPING)


def umask(pid: int) -> int:
    return int(_read(f"/proc/{pid}/status").partition(b"\nUmask:\t")[2][:4] or b"022", 8)


def is_renaming(pid: int) -> bool:
    return _read(f"/proc/{pid}/syscall").partition(b" ")[0] in _RENAME_CALLS


def family(pid: int) -> list[int]:
    """The threads of a process and of its descendants, any of which may use its descriptors."""
    threads, processes = [], [pid]
    for process in processes:
        try:
            tasks = os.listdir(f"/proc/{process}/task")
        except OSError:
            continue
        for task in tasks[:_MOST_RELATIVES]:
            threads.append(int(task))
            processes += map(int, _read(f"/proc/{process}/task/{task}/children").split())
        if len(threads) >= _MOST_RELATIVES:
            break
    return threads
