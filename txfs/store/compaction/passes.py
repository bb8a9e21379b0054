"""The three passes of a compaction: which pages each one moves, and where to.

1. `Gather` moves each fragmented stretch of a file to the end of the page file, in one piece.
2. `Evacuate` moves there whatever lies between many small gaps, so that these join.
3. `Pack` moves what lies beyond the length that the store needs into the first gaps that fit.

The pages that one step vacates go back to the host before the next. So the page file can get longer
for a while, but it takes hardly more space.
"""

from collections import Counter
from collections.abc import Iterator

from txfs.store.compaction.survey import Window
from txfs.store.layout import Extent, Pointer
from txfs.store.runs import Run
from txfs.store.space.pool import Pool
from txfs.store.steps import Steps

# Reading pieces of this many pages is about as quick as reading one long piece.
PIECE_PAGES = 128
_ZONE_PAGES = 1024
_GAPS_PER_STEP = 64
Piece = list[Extent]
"""Extents that are to lie in a row."""


def _pieces(extents: list[Extent]) -> Iterator[Piece]:
    """Groups the extents that lie in a row already."""
    piece: Piece = []
    for extent in extents:
        if piece and sum(piece[-1].run()) != extent.start:
            yield piece
            piece = []
        piece.append(extent)
    if piece:
        yield piece


class Pass:
    """Moves whatever touches the pages that it wants empty to the end of the file."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def wants_empty(self, start: int, count: int) -> bool:
        return False

    def misplaced(self, place: Pointer) -> bool:
        return any(self.wants_empty(*run) for run in place.runs)

    def choose(self, window: Window) -> Iterator[Piece]:
        for extents in (*window.present, window.older):
            for piece in _pieces(extents):
                if self.wants_empty(piece[0].start, sum(piece[-1].run()) - piece[0].start):
                    yield piece

    def target(self, pages: int, source: int) -> Steps[Run | None]:
        """Where all or the first of so many pages go, which lie from page `source` on."""
        yield from ()
        return self._pool.total, pages

    def target_for_nodes(self, pages: int, after: int) -> Run:
        """Where all or some of so many pages for nodes go. Those before `after` are taken."""
        return self._pool.total, pages


class Gather(Pass):
    def choose(self, window: Window) -> Iterator[Piece]:
        for extents in window.present:
            breaks = sum(1 for _ in _pieces(extents)) - 1
            if breaks > 2 * sum(extent.pages for extent in extents) // PIECE_PAGES:
                yield extents


class Evacuate(Pass):
    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.zones: set[int] = set()

    def find_zones(self) -> Steps[None]:
        """Those of which more than an eighth is in gaps that are too small for `Pack`."""
        wasted, at, gaps = Counter[int](), 0, 0
        while gap := self._pool.gap_from(at, _ZONE_PAGES):
            if gap[1] < PIECE_PAGES:
                wasted[gap[0] // _ZONE_PAGES] += gap[1]
            at, gaps = sum(gap), gaps + 1
            if gaps % _GAPS_PER_STEP == 0 or gap[1] >= PIECE_PAGES:
                yield
        self.zones = {zone for zone, pages in wasted.items() if pages > _ZONE_PAGES // 8}

    def wants_empty(self, start: int, count: int) -> bool:
        zones = range(start // _ZONE_PAGES, (start + count - 1) // _ZONE_PAGES + 1)
        return not self.zones.isdisjoint(zones)


class Pack(Pass):
    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self._length = pool.allocated - pool.free.pages
        self._next = 0
        """The gaps before this page have been filled, or were too small."""

    def wants_empty(self, start: int, count: int) -> bool:
        return start + count > self._length

    def misplaced(self, place: Pointer) -> bool:
        gap = self._pool.gap_from(0, 1) if super().misplaced(place) else None
        return gap is not None and gap < max(place.runs)

    def target(self, pages: int, source: int) -> Steps[Run | None]:
        passed = 0
        while (gap := self._pool.gap_from(self._next, pages)) and gap[0] < source:
            self._next, passed = sum(gap), passed + 1
            if gap[1] >= min(pages, PIECE_PAGES):
                return gap
            if passed % _GAPS_PER_STEP == 0:
                yield
        return None

    def target_for_nodes(self, pages: int, after: int) -> Run:
        """Nodes can lie in pieces of any size, so they fill what the files have left."""
        return self._pool.gap_from(after, pages) or (self._pool.total, pages)
