"""A directory that all hosts reach, and that promises no more than `Surroundings.disk` does.

A write is seen by all at once. It lasts only when its own process has synced it: until then the
death of that machine may keep, lose or tear each page. Names and lengths are the server's, and are
lost only when its power is cut too.
"""

import errno
import os
import random
from collections.abc import Iterator
from typing import NamedTuple

from tools.crashsim.image import ZEROS, torn
from tools.hosts.world.processes import Process
from txfs.store.layout import PAGE, PAGE_FILE, pages_for
from txfs.store.space.sparse import Allocation

# Most calls on the loop take no time, which makes the simulation much cheaper.
_SLOW_ON_THE_LOOP = 0.05


class Latency(NamedTuple):
    """Mean seconds."""

    call: float = 0.0002
    sync: float = 0.001


class _File:
    def __init__(self) -> None:
        self.pages: dict[int, bytes] = {}
        self.holes: set[int] = set()
        self.size = self.durable_size = 0
        self.unsynced: dict[int, tuple[Process | None, bytes]] = {}
        """For each page, who wrote it last, and what a crash would go back to."""

    def put(self, page: int, data: bytes, writer: Process | None) -> None:
        _, durable = self.unsynced.get(page, (None, self.pages.get(page, ZEROS)))
        self.unsynced[page] = writer, durable
        self.pages[page] = data

    def take_unsynced(self, writer: Process | None) -> Iterator[tuple[int, bytes]]:
        for page in [page for page, (by, _) in self.unsynced.items() if by is writer]:
            yield page, self.unsynced.pop(page)[1]

    def resize(self, size: int) -> None:
        if size < self.size:
            for page in range(pages_for(size), pages_for(self.size)):
                self.pages.pop(page, None)
                self.unsynced.pop(page, None)
                self.holes.discard(page)
        self.size = size


class Server:
    def __init__(self, draw: random.Random, latency: Latency) -> None:
        self.draw = draw
        self.latency = latency
        self.files: dict[str, _File] = {}
        self.durable_files: dict[str, _File] = {}
        self.capacity = 1 << 28
        """In pages."""

    @property
    def used_pages(self) -> int:
        return sum(pages_for(file.size) - len(file.holes) for file in self.files.values())

    def lose_writes_of(self, process: Process | None) -> None:
        draw = self.draw
        survival, tearing = draw.choice([(0, 0), (0.5, 0), (0.5, 0.5), (0.9, 0.1), (1, 1)])
        for file in {**self.durable_files, **self.files}.values():
            for page, durable in file.take_unsynced(process):
                if draw.random() >= survival:
                    file.pages[page] = durable
                elif draw.random() < tearing:
                    file.pages[page] = torn(durable, file.pages[page], draw)

    def cut_power(self) -> None:
        for name in sorted({*self.files, *self.durable_files}):
            if self.draw.random() < 0.5:
                self.files.pop(name, None)
                if name in self.durable_files:
                    self.files[name] = self.durable_files[name]
        self.durable_files = dict(self.files)
        for file in self.files.values():
            for writer in dict.fromkeys(by for by, _ in file.unsynced.values()):
                self.lose_writes_of(writer)
            if self.draw.random() < 0.5:
                file.resize(min(file.size, file.durable_size))
            file.durable_size = file.size


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class SharedDisk:
    """One process's door to the server. Without a process, calls take no time."""

    label = "simulated"

    def __init__(self, server: Server, process: Process | None = None) -> None:
        self._server = server
        self._process = process
        self._open: dict[str, _File] = {}

    def _call(self, what: str, name: str = "") -> None:
        if process := self._process:
            draw, latency = self._server.draw, self._server.latency
            seconds = draw.expovariate(1) * (latency.sync if what == "sync" else latency.call)
            slow = process.in_thread or draw.random() < _SLOW_ON_THE_LOOP
            process.step(f"{what} {name}", seconds * slow)
            if not process.alive:
                raise _error(errno.EIO)

    def _file(self, what: str, name: str) -> _File:
        """A file that this process has created stays open, and so outlives its name."""
        self._call(what, name)
        if file := self._open.get(name) or self._server.files.get(name):
            return file
        raise _error(errno.ENOENT)

    def names(self) -> list[str]:
        self._call("list")
        return list(self._server.files)

    def create(self, name: str) -> None:
        self._call("create", name)
        if name in self._server.files:
            raise _error(errno.EEXIST)
        self._open[name] = self._server.files[name] = _File()

    def rename(self, old: str, new: str) -> None:
        self._open[new] = self._server.files[new] = self._unlink("rename", old)

    def remove(self, name: str) -> None:
        self._unlink("remove", name)

    def _unlink(self, what: str, name: str) -> _File:
        self._call(what, name)
        self._open.pop(name, None)
        if name not in self._server.files:
            raise _error(errno.ENOENT)
        return self._server.files.pop(name)

    def sync_directory(self) -> None:
        self._call("sync", ".")
        self._server.durable_files = dict(self._server.files)

    def size(self, name: str) -> int:
        return self._file("stat", name).size

    def resize(self, name: str, size: int) -> None:
        if self._process and name == PAGE_FILE:
            raise ValueError("a shared page file grows by `allocate` alone")
        self._file("resize", name).resize(size)

    def allocate(self, name: str, offset: int, length: int) -> None:
        """A filesystem without `fallocate` has zeros written instead."""
        file = self._file("allocate", name)
        self._fill(file, offset, offset + length)
        for page in range(offset // PAGE, pages_for(offset + length)):
            if page in file.pages:
                file.put(page, ZEROS, self._process)

    def _fill(self, file: _File, start: int, end: int) -> None:
        pages, known = range(start // PAGE, pages_for(end)), pages_for(file.size)
        if sum(page >= known or page in file.holes for page in pages) * PAGE > self.free_bytes():
            raise _error(errno.ENOSPC)
        file.holes.update(range(pages_for(file.size), start // PAGE))
        file.holes.difference_update(range(start // PAGE, pages_for(end)))
        file.size = max(file.size, end)

    def punch(self, name: str, offset: int, length: int) -> None:
        file = self._file("punch", name)
        for page in range(pages_for(offset), min(offset + length, file.size) // PAGE):
            file.put(page, ZEROS, self._process)
            file.holes.add(page)

    def allocation(self, name: str) -> Allocation:
        file, ranges, start = self._file("stat", name), [], 0
        for hole in (*sorted(file.holes), pages_for(file.size)):
            ranges += [(start * PAGE, hole * PAGE)] if start < hole else []
            start = hole + 1
        return Allocation(ranges)

    def prefetch(self, name: str, offset: int, length: int) -> None:
        pass

    def evict(self, name: str) -> None:
        pass

    def read(self, name: str, offset: int, length: int) -> bytes:
        file = self._file("read", name)
        end, skipped = min(offset + length, file.size), offset % PAGE
        pages = [file.pages.get(page, ZEROS) for page in range(offset // PAGE, pages_for(end))]
        return b"".join(pages)[skipped : skipped + max(0, end - offset)]

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        if offset % PAGE or len(data) % PAGE:
            raise ValueError("a shared disk is written in whole pages")
        file = self._file("write", name)
        self._fill(file, offset, offset + len(data))
        for at in range(0, len(data), PAGE):
            file.put((offset + at) // PAGE, bytes(data[at : at + PAGE]), self._process)

    def sync(self, name: str) -> None:
        file = self._file("sync", name)
        list(file.take_unsynced(self._process))
        file.durable_size = file.size

    def free_bytes(self) -> int:
        return max(0, self._server.capacity - self._server.used_pages) * PAGE

    def close(self) -> None:
        self._open.clear()
