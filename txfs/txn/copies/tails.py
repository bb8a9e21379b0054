"""What a transaction has lately appended to a file of its own, as it was written.

Most new files are written from start to end, and not read before the commit. Their bytes wait here
and go to the disk in one piece, so they are never cut into pages.
"""

from typing import Final

from txfs.store.layout import PAGE, pages_for

_MEMORY_PER_PIECE: Final = 64


class Tail:
    """It begins with a page, and the file has no other copies from there on."""

    __slots__ = ("end", "memory", "page", "pieces")

    def __init__(self, page: int) -> None:
        self.page = page
        self.end = page * PAGE
        self.pieces: list[bytes] = []
        self.memory = 0
        """It counts whole pages, as it would once it is cut into them."""

    @property
    def length(self) -> int:
        return self.end - self.page * PAGE

    def extend(self, data: bytes) -> int:
        """Returns how much its memory has grown."""
        growth = (pages_for(self.end + len(data)) - pages_for(self.end)) * PAGE + _MEMORY_PER_PIECE
        self.pieces.append(data)
        self.end += len(data)
        self.memory += growth
        return growth

    def split(self, short: int) -> tuple[list[bytes], bytes]:
        """Pieces that add up to whole pages, and the rest if it has at most `short` bytes."""
        pieces, rest, missing = self.pieces.copy(), b"", self.end % PAGE
        if missing > short:
            return [*pieces, bytes(PAGE - missing)], rest
        while missing:
            last = pieces.pop()
            if len(last) > missing:
                pieces.append(last[:-missing])
                last = last[-missing:]
            rest, missing = last + rest, missing - len(last)
        return pieces, rest
