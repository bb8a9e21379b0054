"""A client on a real mount. It uses system calls and control files, and no code of txfs."""

import contextlib
import ctypes
import errno
import json
import os
import stat
import struct
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import trio

from tools.history.model import DIRECTORY_MODE, FILE_MODE, SAME, Op, Record, Scene
from tools.history.rights import ACCESS, DEFAULT
from tools.history.workload import Client, Style

_LIBC = ctypes.CDLL(None, use_errno=True)
_DIRENT = struct.Struct("QqHB")
_OPENS = {"read": os.O_RDONLY, "records": os.O_RDONLY, "extend": os.O_WRONLY | os.O_APPEND}
_OPENS |= {"seek": os.O_RDONLY, "allocate": os.O_WRONLY, "copy": os.O_RDWR}
_WRITES = os.O_WRONLY, os.O_RDWR  # past the page cache, and through it


def file_number(inode_number: int) -> int:
    """The low bits are the same in every view."""
    return inode_number & 0xFFFFFFFF


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def fallocate(descriptor: int, offset: int, length: int, mode: int) -> None:
    _checked(_LIBC.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


@contextlib.contextmanager
def _opened(path: str | Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _list(directory: int) -> tuple[tuple[str, int], ...]:
    """One call, since a plain listing that takes two can straddle a commit."""
    buffer, at, found = ctypes.create_string_buffer(4096), 0, []
    size = _checked(_LIBC.getdents64(directory, buffer, ctypes.c_size_t(len(buffer))))
    while at < size:
        inode_number, _, length, _ = _DIRENT.unpack_from(buffer, at)
        name = buffer.raw[at + _DIRENT.size : at + length].split(b"\0")[0].decode()
        found += [] if name in (".", "..") else [(name, file_number(inode_number))]
        at += length
    return tuple(sorted(found))


def _is_one_file(*places: tuple[int, bytes]) -> bool:
    try:
        return len({os.stat(name, dir_fd=directory).st_ino for directory, name in places}) == 1
    except FileNotFoundError:
        return False


class MountSession:
    whole_calls = False

    def __init__(self, top: Path, scene: Scene) -> None:
        self._top = self._here = top
        self._scene = scene
        self._control = os.open(top.parent / ".txfs/ctl", os.O_RDWR | os.O_CREAT)
        self._name: str | None = None
        self._handles: dict[int, int] = {}

    def close(self) -> None:
        self._close_handles()
        os.close(self._control)

    def now(self) -> int:
        return time.monotonic_ns()

    async def pause(self, seconds: float) -> None:
        await trio.sleep(seconds)

    def _ask(self, request: str) -> Any:
        os.write(self._control, request.encode())
        return json.loads(os.read(self._control, 4096))

    def _ask_view(self, request: str) -> None:
        with _opened(self._here.parent / ".txfs/ctl", os.O_WRONLY) as control:
            os.write(control, request.encode())

    async def begin(self, style: Style, name: str = "") -> None:
        flags = "--read-only " * style.read_only + "--retry " * style.retry
        flags += f"--granularity {style.granularity} --durability {style.durability}"
        self._name = name = self._ask(f"begin {name} --attached {flags}")["name"]
        self._here = self._top.parent / ".txfs/tx" / name / self._top.name

    async def prepare(self) -> None:
        self._ask(f"prepare {self._name}")

    async def commit(self) -> None:
        name, self._name = self._name, None
        self._ask(f"commit {name}")

    async def end(self) -> None:
        self._close_handles()
        if self._name:
            self._ask(f"abort {self._name}")
        self._name, self._here = None, self._top

    def _close_handles(self) -> None:
        while self._handles:
            os.close(self._handles.popitem()[1])

    def _handle(self, file: int) -> int:
        if file not in self._handles:
            name = "" if file == self._scene.top else self._scene.permanent()[file]
            self._handles[file] = os.open(self._here / name, os.O_PATH)
        return self._handles[file]

    def _path(self, file: int) -> str:
        return f"/proc/self/fd/{self._handle(file)}"

    def _adopt(self, descriptor: int) -> tuple[int, bool]:
        try:
            status = os.fstat(descriptor)
            if (file := file_number(status.st_ino)) not in self._handles:
                self._handles[file] = os.open(f"/proc/self/fd/{descriptor}", os.O_PATH)
        finally:
            os.close(descriptor)
        return file, stat.S_ISDIR(status.st_mode)

    async def perform(self, op: Op) -> Any:
        path = f"{self._top.name}/{self._scene.permanent().get(op.file)}"
        match op.call():
            case "add", amount:
                return self._ask_view(f"add -- {path} {amount}")
            case "append", bytes(record):
                return self._ask_view(f"append {path} '{record.decode()}'")
            case "lock", None:
                return self._ask_view(f"lock {path}")
            case "lock", (offset, length):
                return self._ask_view(f"lock {path} --range {offset}:{length}")
            case ["savepoint"]:
                return self._ask_view("savepoint s")
            case ["rollback"]:
                self._close_handles()
                return self._ask_view("rollback s")
        if op.kind in _OPENS or op.kind == "write":
            flags = _OPENS[op.kind] if op.kind in _OPENS else _WRITES[op.arguments[0] % 2]
            with _opened(self._path(op.file), flags) as descriptor:
                return self._transfer(op, descriptor)
        return self._on_file(op)

    def _transfer(self, op: Op, descriptor: int) -> Any:
        match op.call():
            case "read", int(offset), int(length):
                return os.pread(descriptor, length, offset)
            case "seek", int(offset), int(whence):
                return os.lseek(descriptor, offset, whence)
            case "allocate", int(offset), int(length), int(mode):
                size = os.fstat(descriptor).st_size if self._name else None
                fallocate(descriptor, offset, length, mode)
                return size
            case "copy", int(file), int(offset), int(length), int(to):
                with _opened(self._path(file), os.O_RDONLY) as source:
                    copied = os.copy_file_range(source, descriptor, length, offset, to)
                return os.pread(descriptor, copied, to)
            case "write", int(offset), bytes(data):
                written = os.pwrite(descriptor, data, offset)
            case "extend", bytes(data):
                written = os.write(descriptor, data)
            case _:
                return tuple(os.read(descriptor, 4096).splitlines(keepends=True))
        if written != len(data):
            os.fstat(descriptor)  # Raises, if a conflict has cut the write short.
            raise OSError(errno.EIO, "short write")
        return None

    def _on_file(self, op: Op) -> Any:
        handle, path = self._handle(op.file), self._path(op.file)
        match op.call():
            case "lookup", str(name):
                return self._adopt(os.open(name, os.O_PATH, dir_fd=handle))
            case ["list"]:
                with _opened(path, os.O_RDONLY) as directory:
                    return _list(directory)
            case ["size"]:
                return os.fstat(handle).st_size
            case ["mode"]:
                return stat.S_IMODE(os.fstat(handle).st_mode)
            case ["links"]:
                return os.fstat(handle).st_nlink
            case "get", str(name):
                return os.getxattr(path, name)
            case ["keys"]:
                return tuple(sorted(os.listxattr(path)))
            case ["inherited"]:
                found = {name: os.getxattr(path, name) for name in os.listxattr(path)}
                return stat.S_IMODE(os.fstat(handle).st_mode), *map(found.get, (ACCESS, DEFAULT))
            case "create", str(name):
                flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY
                return self._adopt(os.open(name, flags, FILE_MODE, dir_fd=handle))[0]
            case "mkdir", str(name):
                os.mkdir(name, DIRECTORY_MODE, dir_fd=handle)
                return self._adopt(os.open(name, os.O_PATH, dir_fd=handle))[0]
            case "resize", int(size):
                os.truncate(path, size)
            case "chmod", int(mode):
                os.chmod(path, mode)
            case "set", str(name), None, _:
                os.removexattr(path, name)
            case "set", str(name), bytes(value), int(flags):
                os.setxattr(path, name, value, flags)
            case "link", str(name), int(file):
                os.link(self._path(file), name, dst_dir_fd=handle)
            case "unlink", str(name):
                os.unlink(name, dir_fd=handle)
            case "rmdir", str(name):
                os.rmdir(name, dir_fd=handle)
            case "rename", str(old), int(directory), str(new), int(flags):
                to = self._handle(directory), new.encode()
                same = self._name and _is_one_file((handle, old.encode()), to)
                _checked(_LIBC.renameat2(handle, old.encode(), *to, flags))
                return SAME if same else None
        return None


def run_client(
    top: Path, scene: Scene, seed: int, number: int, turns: int
) -> tuple[list[Record], Counter[str]]:
    """With no turns, it makes the closing survey."""
    os.umask(0o022)
    with contextlib.closing(MountSession(top, scene)) as session:
        client = Client(session, scene, seed, number)
        trio.run(lambda: client.run(turns) if turns else client.survey())
    return client.history, client.counts
