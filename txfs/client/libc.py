"""The few system calls that `os` lacks. Each raises `OSError` if it fails.

This uses the core of `ctypes` alone: the rest would add a tenth to the start of `txfs run`.
"""

import _ctypes
import os


class _Int(_ctypes._SimpleCData):  # type: ignore[type-arg]
    _type_ = "i"


class _Word(_ctypes._SimpleCData):  # type: ignore[type-arg]
    _type_ = "L"


class _Function(_ctypes.CFuncPtr):
    _flags_ = _ctypes.FUNCFLAG_CDECL | _ctypes.FUNCFLAG_USE_ERRNO
    _restype_ = _Int


class _Library:
    _handle = _ctypes.dlopen(None)  # type: ignore[arg-type]


def _call(name: str, *arguments: int | bytes | _Word | None) -> None:
    if _Function((name, _Library))(*arguments) != 0:  # type: ignore[arg-type]
        raise OSError(_ctypes.get_errno(), os.strerror(_ctypes.get_errno()))


def mount(source: str, target: str, flags: int) -> None:
    _call("mount", os.fsencode(source), os.fsencode(target), None, _Word(flags), None)


def umount(target: str, flags: int) -> None:
    _call("umount2", os.fsencode(target), flags)


def unshare(flags: int) -> None:
    _call("unshare", flags)


def setns(descriptor: int, kind: int) -> None:
    _call("setns", descriptor, kind)


def prctl(option: int, value: int) -> None:
    _call("prctl", option, *map(_Word, (value, 0, 0, 0)))
