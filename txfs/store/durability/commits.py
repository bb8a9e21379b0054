"""The commits that are visible but not yet durable, on their way to the safe in batches."""

from collections import deque
from typing import NamedTuple

from txfs.store.pagefile import PageFile
from txfs.store.safe import BATCH_OVERHEAD, Batch, Safe


class _Queued(NamedTuple):
    number: int
    segment: bytes
    names_pages: bool


class BatchWrite(NamedTuple):
    pages: PageFile
    safe: Safe
    batch: Batch
    number: int
    """The last commit in the batch."""
    names_pages: bool

    def run(self) -> None:
        """The blocking part, for any thread."""
        if self.names_pages:
            self.pages.sync()
        self.safe.write(self.batch)


class CommitQueue:
    def __init__(self, pages: PageFile, safe: Safe, durable: int) -> None:
        self._pages = pages
        self._safe = safe
        self._queue: deque[_Queued] = deque()
        self._bytes = 0
        self.durable = durable
        """This commit and all before it survive a power cut."""
        self.batches = 0
        self.logged_bytes = 0

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def longest_segment(self) -> int:
        """The records of a longer one go to the page file instead."""
        return self._safe.size // 8

    @property
    def wants_batch(self) -> bool:
        """Enough is queued to write it without being asked."""
        return self._bytes > self._safe.size // 8

    @property
    def wants_force(self) -> bool:
        return self._safe.room - self._bytes < self._safe.size // 2

    @property
    def crowded(self) -> bool:
        return self._bytes > self._safe.size // 2

    @property
    def all_forced(self) -> bool:
        """Recovery would have nothing to replay, and nothing would be lost."""
        return not self._queue and self._safe.head == self._safe.tail

    def add(self, number: int, segment: bytes, names_pages: bool, spilled_bytes: int) -> None:
        self._queue.append(_Queued(number, segment, names_pages))
        self._bytes += len(segment)
        self.logged_bytes += len(segment) + spilled_bytes

    def _pop(self) -> _Queued:
        self._bytes -= len(self._queue[0].segment)
        return self._queue.popleft()

    def start_batch(self) -> BatchWrite | None:
        """As many queued segments as fit in the safe. None if none do, until a force makes room."""
        room, taken = self._safe.room - BATCH_OVERHEAD, []
        while self._queue and len(self._queue[0].segment) <= room:
            taken.append(self._pop())
            room -= len(taken[-1].segment)
        if not taken:
            return None
        batch = self._safe.seal([queued.segment for queued in taken])
        names_pages = any(queued.names_pages for queued in taken)
        return BatchWrite(self._pages, self._safe, batch, taken[-1].number, names_pages)

    def finish_batch(self, write: BatchWrite) -> None:
        self.reached(write.number)
        self.batches += 1

    def reached(self, number: int) -> None:
        """This commit is on the disk, by whatever way, so none up to it has to be written."""
        while self._queue and self._queue[0].number <= number:
            self._pop()
        self.durable = max(self.durable, number)
