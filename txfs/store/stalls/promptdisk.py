"""The disk as a daemon uses it: the loop's calls are made by threads, so that it can leave them.

While the disk is quick, the loop waits for each call, and nothing differs from the disk itself.
A call that takes longer is *late*. A late read or change of size ends the caller's attempt, a late
question about free space gets the last answer, and a late write goes on behind the caller's back.

1. The loop's writes and changes of size reach the disk in the order in which they were made.
2. Any call that reads or changes a file comes after the late writes to it. So a sync covers them,
   and none can land on pages that have been used again or given back since.
3. If a late write fails, so does every later sync, as if the host had failed to write it back.
"""

import threading
from collections import deque
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from trio.lowlevel import in_trio_run

from txfs.store.disk import CachingDisk
from txfs.store.space.sparse import Allocation
from txfs.store.stalls.attempts import PATIENCE, Stalled, present_attempt
from txfs.store.stalls.calls import Call, Threads

T = TypeVar("T")

MOST_LATE_BYTES = 16 << 20
_READERS = 8


class _Range(NamedTuple):
    name: str
    start: int
    end: int

    def overlaps(self, other: "_Range") -> bool:
        return self.name == other.name and self.start < other.end and other.start < self.end


class _LateWrite(NamedTuple):
    where: _Range
    data: bytes | memoryview
    call: Call[None]


class PromptDisk:
    def __init__(self, disk: CachingDisk) -> None:
        self._disk = disk
        self.label = disk.label
        self._readers = Threads(_READERS, "read")
        self._changer = Threads(1, "change")
        self._asker = Threads(1, "ask")
        self._late: Call[Any] | None = None
        """While this call is under way, the disk is known to be slow."""
        self._late_writes: deque[_LateWrite] = deque()
        self._late_bytes = 0
        self._lost_write: Exception | None = None
        self._reads: WeakValueDictionary[_Range, Call[bytes]] = WeakValueDictionary()
        self._reads_lock = threading.Lock()
        self._free_bytes = disk.free_bytes()
        self._question: Call[None] | None = None

    # How the loop waits

    def _is_slow(self) -> bool:
        if self._late and self._late.done:
            self._late = None
        return self._late is not None

    def _note_late(self, call: Call[Any]) -> None:
        if not self._is_slow():
            self._late = call

    def _in_time(self, call: Call[Any]) -> bool:
        if call.finishes_within(0 if self._is_slow() else PATIENCE):
            return True
        self._note_late(call)
        return False

    def _result(self, call: Call[T], read_bytes: int = 0) -> T:
        attempt = present_attempt()
        if attempt and (attempt.stalls_on_reads or not read_bytes):
            try:
                attempt.wait_for(call, self._is_slow(), read_bytes)
            except Stalled:
                self._note_late(call)
                raise
        return call.result()

    # Reading

    def read(self, name: str, offset: int, length: int) -> bytes:
        if not in_trio_run():
            self._await_late_writes(name)
            return self._disk.read(name, offset, length)
        where, threads = _Range(name, offset, offset + length), self._readers
        if late := self._newest_late_write(where):
            if late.where.start <= offset and where.end <= late.where.end:
                return bytes(late.data[offset - late.where.start :][:length])
            threads = self._changer
        elif (data := self._disk.read_cached(name, offset, length)) is not None:
            return data
        with self._reads_lock:
            if not (call := self._reads.get(where)):
                call = self._reads[where] = threads.start(self._disk.read, name, offset, length)
        return self._result(call, length)

    def _newest_late_write(self, where: _Range) -> _LateWrite | None:
        self._drop_finished_writes()
        return next((w for w in reversed(self._late_writes) if w.where.overlaps(where)), None)

    def prefetch(self, name: str, offset: int, length: int) -> None:
        if not in_trio_run():
            self._disk.prefetch(name, offset, length)
        elif not self._is_slow():
            self._in_time(self._readers.start(self._disk.prefetch, name, offset, length))

    def evict(self, name: str) -> None:
        self._disk.evict(name)

    def free_bytes(self) -> int:
        def ask() -> None:
            self._free_bytes = self._disk.free_bytes()

        if not in_trio_run():
            ask()
        elif not self._question or self._question.done:
            self._question = self._asker.start(ask)
            if self._in_time(self._question):
                self._question.result()
        return self._free_bytes

    # Writing

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        """`data` must not change afterwards."""
        where = _Range(name, offset, offset + len(data))
        self._forget_reads(where)
        if not in_trio_run():
            self._await_late_writes(name)
            self._disk.write(name, offset, data)
            return
        self._drop_finished_writes()
        if self._late_bytes >= MOST_LATE_BYTES:
            self._result(self._late_writes[-1].call)
        call = self._changer.start(self._disk.write, name, offset, data)
        if self._in_time(call):
            call.result()
        else:
            self._late_writes.append(_LateWrite(where, data, call))
            self._late_bytes += len(data)

    def forget_reads(self) -> None:
        """Another host may have written anywhere."""
        with self._reads_lock:
            self._reads.clear()

    def _forget_reads(self, written: _Range) -> None:
        with self._reads_lock:
            for where in list(self._reads) if self._reads else ():
                if where.overlaps(written):
                    self._reads.pop(where, None)

    def _drop_finished_writes(self) -> None:
        while self._late_writes and self._late_writes[0].call.done:
            # In this order, so that a sync in another thread finds a failure in one of the two.
            self._lost_write = self._lost_write or self._late_writes[0].call.error()
            self._late_bytes -= len(self._late_writes.popleft().data)

    def _await_late_writes(self, name: str) -> Exception | None:
        """Returns the error of one that has failed, now or ever."""
        errors = [w.call.error() for w in self._late_writes.copy() if w.where.name == name]
        return next(filter(None, errors), self._lost_write)

    async def start_over(self) -> None:
        """For a host that has dropped all that it wrote. No change is under way afterwards."""
        await self._changer.start(lambda: None).finished()
        self._drop_finished_writes()
        self._lost_write = None

    def sync(self, name: str) -> None:
        if error := self._await_late_writes(name):
            raise error
        self._disk.sync(name)

    # Space. After `Stalled`, the caller learns the outcome from the call that it names.

    def resize(self, name: str, size: int) -> None:
        self._result(self._changer.start(self._disk.resize, name, size))

    def allocate(self, name: str, offset: int, length: int) -> None:
        self._result(self._changer.start(self._disk.allocate, name, offset, length))

    def punch(self, name: str, offset: int, length: int) -> None:
        self._await_late_writes(name)
        self._disk.punch(name, offset, length)

    # Only for opening and closing

    def names(self) -> list[str]:
        return self._disk.names()

    def create(self, name: str) -> None:
        self._disk.create(name)

    def rename(self, old: str, new: str) -> None:
        self._disk.rename(old, new)

    def remove(self, name: str) -> None:
        self._disk.remove(name)

    def sync_directory(self) -> None:
        self._disk.sync_directory()

    def size(self, name: str) -> int:
        return self._disk.size(name)

    def allocation(self, name: str) -> Allocation:
        return self._disk.allocation(name)

    def close(self) -> None:
        # A late change must not outlast its descriptor. Nobody looks at what a late read finds.
        self._changer.start(self._disk.close).result()
