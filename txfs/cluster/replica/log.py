"""A host's safe, and the segments since the last force, which it can ship to others."""

from collections import deque

from txfs.store.disk import Disk
from txfs.store.durability.commits import BatchWrite, CommitQueue, Queued
from txfs.store.layout import Pointer
from txfs.store.pagefile import PageFile
from txfs.store.root import Root
from txfs.store.safe import BATCH_OVERHEAD, Safe
from txfs.store.shared.files import CIRCLE, salt_in
from txfs.store.space.ledger import Space

_MOST_SHIPPED = 32 << 20


class HostSafe(Safe):
    _start = CIRCLE

    def __init__(self, disk: Disk, root: Root) -> None:
        super().__init__(disk, root.store_id, root.salt, root.safe_size, 0)

    def start_epoch(self, root: Root) -> None:
        self._salt, self.head, self.tail = salt_in(root), 0, 0

    def drop_before(self, position: int) -> None:
        self.tail = max(self.tail, position)


class SharedQueue(CommitQueue):
    def __init__(self, pages: PageFile, safe: Safe, space: Space, durable: int) -> None:
        super().__init__(pages, safe, space, durable)
        self._log: deque[tuple[int, bytes]] = deque()
        self._log_bytes = 0
        self._batch_ends: deque[tuple[int, int]] = deque()
        """The last commit of each batch in the safe, and the position after it."""
        self.last_incomplete = 0
        """The last commit whose segment is of no use to another host until it is durable."""

    @property
    def wants_force(self) -> bool:
        return super().wants_force or self._log_bytes > min(self._safe.size, _MOST_SHIPPED)

    @property
    def fits_in_safe(self) -> bool:
        """Whether all that is queued can be made durable without a force."""
        return not self._queue or (
            not self._unlogged and self._bytes + BATCH_OVERHEAD <= self._safe.room
        )

    def add(
        self,
        number: int,
        next_file: int,
        records: list[bytes],
        names_pages: bool,
        branch: bytes | None = None,
        ahead: Pointer | None = None,
    ) -> None:
        super().add(number, next_file, records, names_pages, branch, ahead)
        queued = self._queue[-1]
        if queued.names_pages or queued.spilled or not queued.segment:
            self.last_incomplete = number
        self._remember(number, queued.segment)

    def follow(self, number: int, segment: bytes, durable: bool) -> None:
        """Another host's commit. If that host may yet lose it, it goes into this safe too."""
        self._remember(number, segment)
        if durable:
            self.reached(number)
        else:
            self._queue.append(Queued(number, segment, False, None))
            self._bytes += len(segment)

    def _remember(self, number: int, segment: bytes) -> None:
        self._log.append((number, segment))
        self._log_bytes += len(segment)

    def segments(self, after: int, last: int) -> list[bytes]:
        found = []
        for number, segment in reversed(self._log):
            if number <= after:
                break
            if number <= last:
                found.append(segment)
        return found[::-1]

    def start_batch(self) -> BatchWrite | None:
        if write := super().start_batch():
            self._batch_ends.append((write.number, self._safe.head))
        return write

    def forced(self, number: int) -> None:
        """Some host's root holds all commits up to this one."""
        self.reached(number)
        while self._log and self._log[0][0] <= number:
            self._log_bytes -= len(self._log.popleft()[1])
        while self._batch_ends and self._batch_ends[0][0] <= number:
            self._safe.drop_before(self._batch_ends.popleft()[1])

    def lose_all(self) -> None:
        self._queue.clear()
        self._log.clear()
        self._batch_ends.clear()
        self._bytes = self._spilled_bytes = self._unlogged = self._log_bytes = 0
        self.durable = self.last_incomplete = 0
