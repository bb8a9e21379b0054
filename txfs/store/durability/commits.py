"""The commits that are visible but not yet durable, on their way to the safe in batches.

A commit that is not logged has no segment, and only a force makes it durable. Until then no later
one may reach the safe, since recovery could not get past the gap.
"""

from collections import deque
from collections.abc import Iterable
from typing import Final, NamedTuple

import msgspec
from mypy_extensions import mypyc_attr

from txfs.store.layout import Pointer, blob_pages, encode
from txfs.store.pagefile import PageFile, lay_out_pieces, pointer_to
from txfs.store.records import Segment
from txfs.store.safe import BATCH_OVERHEAD, Batch, Safe
from txfs.store.space.ledger import Space

_CROWDED_SHARE: Final = 2
_AHEAD_SHARE = 2


class _Spilled(NamedTuple):
    """Records that are too long for the safe. Their pages are private until the batch is down."""

    place: Pointer
    records: list[bytes]
    """Empty if they were written ahead of their commit."""


def write_records(pages: PageFile, blobs: Iterable[tuple[Pointer, list[bytes]]]) -> None:
    """Blocks until these records, and all else that was written to `pages`, are on the disk."""
    for place, records in blobs:
        pages.write(lay_out_pieces(records, place))
    pages.sync()


class Queued:
    __slots__ = ("names_pages", "number", "segment", "spilled")

    def __init__(
        self, number: int, segment: bytes, names_pages: bool, spilled: _Spilled | None
    ) -> None:
        self.number = number
        self.segment = segment
        """Empty if it is not logged."""
        self.names_pages = names_pages
        self.spilled = spilled


class BatchWrite(NamedTuple):
    pages: PageFile
    safe: Safe
    batch: Batch
    number: int
    """The last commit in the batch."""
    names_pages: bool
    spilled: list[_Spilled]

    def run(self) -> None:
        """The blocking part, for any thread."""
        if self.names_pages:
            write_records(self.pages, [one for one in self.spilled if one.records])
        self.safe.write(self.batch)


@mypyc_attr(allow_interpreted_subclasses=True)
class CommitQueue:
    def __init__(self, pages: PageFile, safe: Safe, space: Space, durable: int) -> None:
        self._pages = pages
        self._safe = safe
        self._space = space
        self._queue: deque[Queued] = deque()
        self._bytes = 0
        self._spilled_bytes = 0
        self._unlogged = 0
        self.durable = durable
        """This commit and all before it survive a power cut."""
        self.batches = 0
        self.logged_bytes = 0

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def longest_segment(self) -> int:
        return self._safe.size // 8

    def pages_to_spill(self, records: list[bytes]) -> int:
        """None, unless these encoded records are too long for the safe."""
        length = sum(len(piece) for piece in records)
        return blob_pages(length) if length > self.longest_segment else 0

    def pages_ahead(self, records: list[bytes]) -> int:
        """None, unless they are so long that other writers would wait for them in any case."""
        length = sum(len(piece) for piece in records)
        return blob_pages(length) if length > self._safe.size // _AHEAD_SHARE else 0

    @property
    def wants_batch(self) -> bool:
        """Enough is queued to write it without being asked."""
        return self._bytes + self._spilled_bytes > self._safe.size // 8

    @property
    def wants_force(self) -> bool:
        return self._unlogged > 0 or self._safe.room - self._bytes < self._safe.size // 2

    @property
    def crowded(self) -> bool:
        return self._bytes + self._spilled_bytes > self._safe.size // _CROWDED_SHARE

    @property
    def all_forced(self) -> bool:
        """Recovery would have nothing to replay, and nothing would be lost."""
        return not self._queue and self._safe.head == self._safe.tail

    def add(
        self,
        number: int,
        next_file: int,
        records: list[bytes],
        names_pages: bool,
        branch: bytes | None = None,
        ahead: Pointer | None = None,
    ) -> None:
        """`pages_to_spill` pages must be free. Without `records`, the commit is not logged.

        `ahead` has the records that come before these, and is on the disk already.
        """
        spilled = _Spilled(ahead, []) if ahead else None
        if not records:
            segment = b""
            self._unlogged += 1
        elif pages := self.pages_to_spill(records):
            spilled = _Spilled(pointer_to(records, self._space.pool.take(pages)), records)
            segment = encode(Segment(number, next_file, [], spilled.place, branch))
            names_pages = True
        else:
            segment = encode((number, next_file, msgspec.Raw(b"".join(records)), ahead, branch))
        if spilled:
            self._spilled_bytes += spilled.place.length
            self.logged_bytes += spilled.place.length
        self._queue.append(Queued(number, segment, names_pages, spilled))
        self._bytes += len(segment)
        self.logged_bytes += len(segment)

    def _pop(self) -> Queued:
        queued = self._queue.popleft()
        self._bytes -= len(queued.segment)
        if not queued.segment:
            self._unlogged -= 1
        elif queued.spilled:
            self._spilled_bytes -= queued.spilled.place.length
        return queued

    def start_batch(self) -> BatchWrite | None:
        """As many queued segments as fit in the safe. None if none do, until a force makes room."""
        room, taken = self._safe.room - BATCH_OVERHEAD, []
        while self._queue and 0 < len(self._queue[0].segment) <= room:
            taken.append(self._pop())
            room -= len(taken[-1].segment)
        if not taken:
            return None
        batch = self._safe.seal([queued.segment for queued in taken])
        names_pages = any(queued.names_pages for queued in taken)
        spilled = [queued.spilled for queued in taken if queued.spilled]
        return BatchWrite(self._pages, self._safe, batch, taken[-1].number, names_pages, spilled)

    def finish_batch(self, write: BatchWrite) -> None:
        for place, _ in write.spilled:
            self._space.retire(place.runs)
        self.reached(write.number)
        self.batches += 1

    def reached(self, number: int) -> None:
        """This commit is on the disk, by whatever way, so none up to it has to be written."""
        while self._queue and self._queue[0].number <= number:
            if spilled := self._pop().spilled:
                self._space.give_back(spilled.place.runs)
        self.durable = max(self.durable, number)
