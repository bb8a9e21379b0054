"""A `Disk` in memory that knows what has been synced, and that can be made to fail."""

import errno
import os
import sys
from collections import Counter
from collections.abc import Callable
from types import FrameType
from typing import NamedTuple

from tools.crashsim.image import (
    ZEROS,
    Change,
    Contents,
    File,
    Hole,
    Image,
    Link,
    Resize,
    Write,
    linked,
)
from tools.crashsim.model import Violation
from txfs.store.layout import PAGE, PAGE_FILE
from txfs.store.space.sparse import Allocation

_BLANK = Image()
# These only pass on their callers' syncs.
_GO_BETWEENS = {"SimulatedDisk.sync", "SimulatedDisk.sync_directory", "PageFile.sync", "write_root"}


class Fault(NamedTuple):
    """The call with this number fails. The calls after it succeed."""

    call: int
    code: int
    evicts: bool = False
    """Whether the data that a failed sync drops also leaves the cache."""


class _Paused(BaseException):
    pass


class SimulatedDisk:
    label = "simulated"

    def __init__(
        self, image: Image = _BLANK, *, fault: Fault | None = None, without: str | None = None
    ) -> None:
        """`without` names a sync in the source, as in `syncs`, that is to do nothing."""
        self._files = list(image.files)
        self._cached = [file.cached() for file in image.files]
        self._durable_names = dict(image.names)
        self._links = image.unsynced
        self._names = linked(self._durable_names, self._links)
        self.fault = fault
        self._without = without
        self._to_skip: int | None = None
        self.calls = 0
        self.syncs: Counter[str] = Counter()
        self.bytes_read = 0
        self.bytes_written: Counter[str] = Counter()
        self.capacity = 1 << 40
        self.punched_pages = 0
        self.on_change: Callable[[], None] = lambda: None
        """Called after each write, sync or other change."""

    def image(self) -> Image:
        return Image(tuple(self._files), tuple(self._durable_names.items()), self._links)

    def step(self, work: Callable[[], None], done: int) -> bool:
        """Makes the next call of `work`, of whose calls `done` are made. Returns if it has ended.

        This stands in for a thread that is suspended between calls: `work` starts again each time,
        and the calls that it has made already are passed over.
        """
        self._to_skip = done
        try:
            work()
        except _Paused:
            return False
        finally:
            self._to_skip = None
        return True

    def passed_over(self) -> bool:
        if self._to_skip is None:
            return False
        self._to_skip -= 1
        if self._to_skip < -1:
            raise _Paused
        return self._to_skip >= 0

    def _call(self, before_failing: Callable[[], None] = lambda: None) -> None:
        self.calls += 1
        if self.fault and self.fault.call == self.calls:
            before_failing()
            raise OSError(self.fault.code, os.strerror(self.fault.code))

    def _index(self, name: str) -> int:
        if name not in self._names:
            raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))
        return self._names[name]

    def _change(self, name: str, *changes: Change) -> None:
        index = self._index(name)
        file = self._files[index]
        self._files[index] = file._replace(unsynced=file.unsynced + changes)
        for change in changes:
            self._cached[index].apply(change)
        self.on_change()

    def _link(self, link: Link) -> None:
        self._links += (link,)
        self._names = linked(self._names, (link,))
        self.on_change()

    def _is_removed(self) -> bool:
        frame: FrameType | None = sys._getframe(1)
        while frame and frame.f_code.co_qualname in _GO_BETWEENS:
            frame = frame.f_back
        site = f"{frame.f_code.co_qualname}:{frame.f_lineno}" if frame else ""
        self.syncs[site] += 1
        return site == self._without

    # The Disk interface

    def names(self) -> list[str]:
        self._call()
        return list(self._names)

    def create(self, name: str) -> None:
        self._call()
        if name in self._names:
            self._change(name, Resize(0))
            return
        self._files.append(File(Contents()))
        self._cached.append(Contents())
        self._link(Link(name, len(self._files) - 1))

    def rename(self, old: str, new: str) -> None:
        self._call()
        self._link(Link(new, self._index(old), old))

    def remove(self, name: str) -> None:
        self._call()
        self._link(Link("", self._index(name), name))

    def sync_directory(self) -> None:
        self._call()
        if not self._is_removed():
            self._durable_names, self._links = self._names, ()
        self.on_change()

    def size(self, name: str) -> int:
        self._call()
        return self._cached[self._index(name)].length * PAGE

    def resize(self, name: str, size: int) -> None:
        self._call()
        if size - self._cached[self._index(name)].length * PAGE > self.free_bytes():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._change(name, Resize(_in_pages(size)))

    def allocate(self, name: str, offset: int, length: int) -> None:
        self._call()
        pages = range(_in_pages(offset), _in_pages(offset + length))
        if (
            PAGE * len(self._cached[self._index(name)].holes.intersection(pages))
            > self.free_bytes()
        ):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._change(name, Hole(pages, punched=False))

    def punch(self, name: str, offset: int, length: int) -> None:
        if self.passed_over():
            return
        self._call()
        self.punched_pages += _in_pages(length)
        self._change(name, Hole(range(_in_pages(offset), _in_pages(offset + length)), punched=True))

    def allocation(self, name: str) -> Allocation:
        self._call()
        contents, ranges, start = self._cached[self._index(name)], [], 0
        for hole in (*sorted(contents.holes), contents.length):
            ranges += [(start * PAGE, hole * PAGE)] if start < hole else []
            start = hole + 1
        return Allocation(ranges)

    def prefetch(self, name: str, offset: int, length: int) -> None:
        pass

    def evict(self, name: str) -> None:
        pass

    def read_cached(self, name: str, offset: int, length: int) -> bytes | None:
        return None

    def read(self, name: str, offset: int, length: int) -> bytes:
        self._call()
        contents = self._cached[self._index(name)]
        pages = range(_in_pages(offset), min(-(-(offset + length) // PAGE), contents.length))
        self.bytes_read += len(pages) * PAGE
        return b"".join([contents.pages.get(page, ZEROS) for page in pages])[:length]

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        if self.passed_over():
            return
        writes = [
            Write(_in_pages(offset) + index, bytes(data[index * PAGE : (index + 1) * PAGE]))
            for index in range(_in_pages(len(data)))
        ]
        contents = self._cached[self._index(name)]
        if name == PAGE_FILE and any(
            page in contents.holes or page >= contents.length for page, _ in writes
        ):
            raise Violation("a write to the page file needs space that the host may not have")
        self._call(lambda: self._change(name, *writes[: len(writes) // 2]))
        self.bytes_written[name] += len(data)
        self._change(name, *writes)

    def sync(self, name: str) -> None:
        if self.passed_over():
            return
        index = self._index(name)
        self._call(lambda: self._drop_unsynced(index))
        if not self._is_removed():
            self._files[index] = self._files[index].synced()
        self.on_change()

    def _drop_unsynced(self, index: int) -> None:
        """As Linux does, which marks the pages clean although they were never written."""
        durable, unsynced, dropped = self._files[index]
        if self.fault and not self.fault.evicts:
            dropped += tuple(change for change in unsynced if isinstance(change, Write))
        # The length and the holes are the host's metadata, which waits for the next sync.
        now = self._cached[index]
        metadata: list[Change] = [Resize(now.length), Hole(range(now.length), punched=False)]
        metadata += [Hole(range(page, page + 1), punched=True) for page in sorted(now.holes)]
        self._files[index] = File(durable, tuple(metadata), dropped)
        self._cached[index] = self._files[index].cached()
        self.on_change()

    def used_bytes(self) -> int:
        return PAGE * sum(file.length - len(file.holes) for file in self._cached)

    def free_bytes(self) -> int:
        return max(0, self.capacity - self.used_bytes())

    def close(self) -> None:
        pass


def _in_pages(size: int) -> int:
    if size % PAGE:
        raise ValueError("the store reads, writes and resizes in whole pages")
    return size // PAGE
