"""The stored record of which pages a tree, a snapshot or a prepared transaction owns."""

import re
from collections.abc import Callable, Iterator

from txfs.errors import DamageError
from txfs.store.layout import PAGE, Pointer
from txfs.store.runs import Run

CHUNK_PAGES = 8 * PAGE
_EMPTY = bytes(PAGE)


class Bitmap:
    """A bit for each page, in chunks of one page each. A force writes the chunks that changed."""

    def __init__(self) -> None:
        self.places: dict[int, Pointer] = {}
        self._chunks: dict[int, bytearray] = {}
        self._changed: set[int] = set()

    def load(self, chunk: int, place: Pointer, bits: bytes) -> None:
        self.places[chunk] = place
        self._chunks[chunk] = bytearray(bits[:PAGE].ljust(PAGE, b"\0"))

    def lacks(self, places: dict[int, Pointer]) -> list[int]:
        """The chunks that it would have to read, to become the bitmap with these places."""
        return [
            chunk
            for chunk, place in places.items()
            if chunk in self._changed or self.places.get(chunk) != place
        ]

    def become(self, places: dict[int, Pointer], read: dict[int, bytes]) -> None:
        self._chunks = {chunk: bits for chunk, bits in self._chunks.items() if chunk in places}
        self.places, self._changed = dict(places), set()
        for chunk, bits in read.items():
            self.load(chunk, places[chunk], bits)

    def count(self) -> int:
        return sum(int.from_bytes(bits).bit_count() for bits in self._chunks.values())

    def mark(self, start: int, count: int, owned: bool) -> None:
        while count:
            chunk, bit = divmod(start, CHUNK_PAGES)
            width = min(count, CHUNK_PAGES - bit)
            if (bits := self._chunks.get(chunk)) is None:
                bits = self._chunks[chunk] = bytearray(PAGE)
            first, last = bit // 8, (bit + width + 7) // 8
            mask, old = ((1 << width) - 1) << bit % 8, int.from_bytes(bits[first:last], "little")
            if old & mask != (0 if owned else mask):
                raise DamageError(f"page {start} is {'owned twice' if owned else 'freed twice'}")
            bits[first:last] = (old ^ mask).to_bytes(last - first, "little")
            self._changed.add(chunk)
            start, count = start + width, count - width

    def runs(self) -> Iterator[Run]:
        for chunk, bits in sorted(self._chunks.items()):
            for match in re.finditer("1+", format(int.from_bytes(bits, "little"), "b")[::-1]):
                yield chunk * CHUNK_PAGES + match.start(), match.end() - match.start()

    def evict(self, misplaced: Callable[[Pointer], bool]) -> None:
        """Has the next force give these chunks new places, even if they do not change."""
        self._changed.update(chunk for chunk, place in self.places.items() if misplaced(place))

    def save(self, place: Callable[[bytes], Pointer]) -> list[Pointer]:
        """Stores the changed chunks through `place`. Returns the places that they had before."""
        old = [self.places.pop(chunk) for chunk in sorted(self._changed) if chunk in self.places]
        for chunk in sorted(self._changed):
            if self._chunks[chunk] != _EMPTY:
                self.places[chunk] = place(bytes(self._chunks[chunk]))
        self._changed.clear()
        return old
