"""A draft whose long values neither pile up in memory nor pass through the safe.

Long values, such as extended attributes, live in the tree's leaves. Once a draft has more of them
than a segment of the safe may hold, it writes those leaves to private pages as it goes, and stops
logging. Its commit is then made durable by a force, which later commits wait for (`CommitQueue`).
A crash before that force's root loses the commit as a whole, and leaves those pages free.
"""

from collections.abc import Callable, Iterator

from txfs.store.draft import Draft, small_steps_for
from txfs.store.layout import Pointer, blob_pages, encode
from txfs.store.node import Node
from txfs.store.pagefile import lay_out_blob
from txfs.store.records import Put
from txfs.store.runs import Run
from txfs.store.space.ledger import Space
from txfs.store.space.pool import write_error

_MOST_HELD_BYTES = 2 << 20


class StreamingDraft(Draft):
    """Unless it is committed, it has to be abandoned."""

    _held_bytes = 0
    _records_ahead = 0
    streamed_bytes = 0
    """Of the long values that were due to be written. If there are any, it is not logged."""

    def __init__(
        self, empty: Draft, space: Space, allocate: Callable[[int], list[Run]], most_logged: int
    ) -> None:
        super().__init__(empty.tree, empty.whole_pages)
        self._space = space
        self._allocate = allocate
        self._most_logged = most_logged
        self._most_held = min(most_logged, _MOST_HELD_BYTES)
        self._held_keys: list[bytes] = []

    def put_long(self, key: bytes, value: bytes) -> Iterator[None]:
        self._held_keys.append(key)
        self._held_bytes += len(value)
        if self._held_bytes <= self._most_held and not self.streamed_bytes:
            yield from super().put_long(key, value)
            return
        self.tree.put(key, value)
        self._note(Put(key, b""))  # From here on, records only tell where the tree has changed.
        yield from small_steps_for(len(value))
        if self._held_bytes > self._most_held:
            self.streamed_bytes += self._held_bytes
            for held in self._held_keys:
                yield from small_steps_for(self.tree.write_leaf(held, self._write))
            self._held_keys, self._held_bytes = [], 0

    def note_ahead(self, place: Pointer) -> None:
        """All of its records so far go to these pages, which it now owns."""
        self.ahead, self._records_ahead = place, len(self.records)

    def encoded(self) -> list[bytes]:
        """Without the records that are `ahead`, unless the rest alone is too long for the safe."""
        if self.ahead:
            rest = encode(self.records[self._records_ahead :])
            if len(rest) <= self._most_logged:
                return [rest]
            self._give_up_ahead()
        return [] if self.streamed_bytes else super().encoded()

    def _give_up_ahead(self) -> None:
        if self.ahead:
            self._space.give_back(self.ahead.runs)
            self.ahead = None

    def _write(self, leaf: Node) -> Pointer:
        data = leaf.encode()
        runs = self._allocate(blob_pages(len(data)))
        self.placed += runs
        place, writes = lay_out_blob(data, runs, leaf.born)
        try:
            self.tree.nodes.pages.write(writes)
        except OSError as error:
            raise write_error(error) from None
        return place

    def room_needed(self) -> int:
        """What the same changes may need on another day, beyond this one's nodes and records."""
        if not self.streamed_bytes:
            return 0
        written = sum([count for _, count in self.placed])
        # The leaves may be half as full then. With a larger safe, few values may also be logged.
        logged = sum(map(len, super().encoded())) + self.streamed_bytes + self._held_bytes
        return 2 * written + (blob_pages(logged) if self.streamed_bytes <= _MOST_HELD_BYTES else 0)

    def abandon(self) -> None:
        """Frees the pages that it has written. Its tree cannot be read any more."""
        self._space.give_back(self.placed)
        self.placed = []
        self._give_up_ahead()
