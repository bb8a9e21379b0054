"""Whether a side that was recovered alone has missed something that the other side still has.

Recovery drops a last batch that fails its checksum. If a crash tore it, it was never answered. If
it has been damaged since, it may have been, and nothing in it tells which. So on a mirror each
batch is followed by an *end page*, which the next batch overwrites. A side whose log stops at a
whole end page has never synced the next batch, so that one was never answered.
"""

from txfs.store.layout import PAGE, SAFE_FILE
from txfs.store.mirror.record import Parting
from txfs.store.mirror.side import Side
from txfs.store.safe import Batch, Safe, batches_in, end_page


class EndedSafe(Safe):
    def seal(self, segments: list[bytes]) -> Batch:
        batch = super().seal(segments)
        if self.room < PAGE:
            return batch
        return Batch(batch.position, batch.data + end_page(self.head, self._salt))

    def write_end(self) -> None:
        """For an empty safe. If a crash takes the page away, the side only proves less."""
        self._disk.write(SAFE_FILE, PAGE + self.head % self.size, end_page(self.head, self._salt))


def parting_of(side: Side, lost_pages: bool) -> Parting | None:
    """To be called before its recovery has written to the safe."""
    if not (root := side.root):
        return None
    circle, batches = _log_of(side)
    end = root.safe_tail
    while end in batches:
        end += batches[end]
    is_proven = circle[end % root.safe_size :][:PAGE] == end_page(end, root.salt)
    return Parting(end, is_proven, lost_pages)


def first_parting(side: Side) -> Parting | None:
    """One whose other side failed while they served has its first recovery alone still to come."""
    return side.parting or (parting_of(side, lost_pages=False) if side.has_files else None)


def may_have_more(other: Side, parting: Parting) -> bool:
    """Whether it may hold something answered that the side with this parting has not recovered."""
    later = sum(position >= parting.end for position in _log_of(other)[1])
    if its := other.parting:  # Its own recovery may have cleared its safe.
        later = max(later, its.end > parting.end)
    # A batch is written only once the one before it has been answered.
    return parting.lost_pages or later > parting.is_proven


def has_all(other: Side, parting: Parting) -> bool:
    """Whether it holds all that the side with this parting has recovered."""
    its = first_parting(other)
    return bool(its and its.end >= parting.end and not its.lost_pages)


def has_later_batches(other: Side, side: Side) -> bool:
    """Whether it has one that `side` alone would not recover, be it answered or not."""
    parting = parting_of(side, lost_pages=False) if side.has_files else None
    return bool(parting and any(position >= parting.end for position in _log_of(other)[1]))


def _log_of(side: Side) -> tuple[bytes, dict[int, int]]:
    """The circle, and the length of each whole batch of any lap, by its position."""
    if not (root := side.root):
        return b"", {}
    circle = side.read_all(SAFE_FILE)[0][PAGE:][: root.safe_size].ljust(root.safe_size, b"\0")
    return circle, {at: len(pages) for at, pages in batches_in(circle, root.salt).items() if pages}
