"""Runs a function in a child process, and holds that at each of its system calls."""

import ctypes
import os
import platform
import signal
import struct
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

_TRACE_ME, _NEXT_CALL, _SET_OPTIONS, _CALL_INFO = 0, 24, 0x4200, 0x420E
_MARK_CALLS, _DIE_WITH_TRACER = 0x1, 0x100000
_SET_DUMPABLE = 4
_INFO = struct.Struct("B23xQQ")
_ENTRY = 1
_AT_A_CALL = signal.SIGTRAP | 0x80
# Only those that the simulation must know, and some common ones that cannot change a file.
_NAMES = {
    "x86_64": {74: "fsync", 75: "fsync", 306: "syncfs"}
    | dict.fromkeys([0, 3, 5, 8, 17, 72, 107, 217, 262, 332], "look"),
    "aarch64": {82: "fsync", 83: "fsync", 267: "syncfs"}
    | dict.fromkeys([25, 57, 61, 62, 63, 67, 79, 80, 175, 291], "look"),
}[platform.machine()]

_libc = ctypes.CDLL(None, use_errno=True)
_libc.ptrace.argtypes = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 2


class Call(NamedTuple):
    name: str
    """`fsync`, `syncfs`, `look` or `other`."""
    file: bytes
    """A path to the file that its first argument names, if that is a descriptor."""


class ChildFailedError(Exception):
    pass


@contextmanager
def traced(work: Callable[[], object], user: int) -> Iterator[Iterator[Call]]:
    """Gives each call when it has returned, and before the next one begins. Leaving the block
    before the last one kills the child there."""
    child = os.fork()
    if child == 0:
        _run(work, user)
    alive = True

    def calls() -> Iterator[Call]:
        nonlocal alive
        os.waitpid(child, 0)
        _ptrace(_SET_OPTIONS, child, 0, _MARK_CALLS | _DIE_WITH_TRACER)
        info, call, received = ctypes.create_string_buffer(128), None, 0
        while True:
            _ptrace(_NEXT_CALL, child, 0, received)
            _, status = os.waitpid(child, 0)
            if not os.WIFSTOPPED(status):
                alive = False
                if status:
                    raise ChildFailedError(f"the traced process ended with status {status}")
                return
            received = 0 if os.WSTOPSIG(status) == _AT_A_CALL else os.WSTOPSIG(status)
            if received:
                continue
            _ptrace(_CALL_INFO, child, len(info), ctypes.addressof(info))
            kind, number, argument = _INFO.unpack_from(info)
            if kind == _ENTRY:
                call = Call(_NAMES.get(number, "other"), b"/proc/%d/fd/%d" % (child, argument))
            elif call is not None:
                yield call

    try:
        yield calls()
    finally:
        if alive:
            os.kill(child, signal.SIGKILL)
            while os.WIFSTOPPED(os.waitpid(child, 0)[1]):
                pass


def _run(work: Callable[[], object], user: int) -> None:
    status = 1
    try:
        os.setgroups([])
        os.setresgid(user, user, user)
        os.setresuid(user, user, user)
        _libc.prctl(_SET_DUMPABLE, 1, 0, 0, 0)  # as after an exec
        _ptrace(_TRACE_ME, 0, 0, 0)
        signal.raise_signal(signal.SIGSTOP)
        work()
        status = 0
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _ptrace(request: int, process: int, address: int, data: int) -> None:
    if _libc.ptrace(request, process, address, data) < 0:
        raise OSError(ctypes.get_errno(), f"ptrace: {os.strerror(ctypes.get_errno())}")
