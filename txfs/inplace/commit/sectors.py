"""Writes a file in place, and tells afterwards whether it is torn or someone has edited it.

Times cannot tell the two apart. So the data file has, beside the new bytes, a hash of each old
sector in the ranges that change. A file is only torn if each is old, new or missing.
"""

import os
from collections.abc import Iterator
from itertools import pairwise

from xxhash import xxh3_64_digest

from txfs.inplace.commit import host
from txfs.inplace.commit.plan import Contents
from txfs.inplace.commit.record import Action, Rewrite, Span

SECTOR = 512  # the least that a disk writes whole
HASH = 8
SMALL = 256 << 10
"""Up to this length the unchanged parts are recorded too: any edit then shows, and the command's
version can be rebuilt from the data file alone."""


def lay_out(contents: Contents, old_size: int, position: int) -> tuple[Rewrite, int]:
    """The spans, with their places in the data file from `position` on, and the end of those."""
    size, longer = contents.size, max(contents.size, old_size)
    changed = [(start, end, Action.WRITE) for start, end in contents.written]
    changed += [(start, end, Action.PUNCH) for start, end in contents.holes]
    ranges, reached = [], 0
    for start, end, action in [*sorted(changed, key=lambda r: r[:2]), (longer, longer, None)]:
        ranges += [(reached, start, Action.WATCH), (start, end, action or Action.WATCH)]
        reached = end
    spans = []
    for first, last, action in ranges:
        edges = {first, last, *(edge for edge in (size, old_size) if first < edge < last)}
        for start, end in pairwise(sorted(edges)):
            stays = action is Action.WATCH and end <= min(size, old_size)
            if stays and size > SMALL:
                continue
            span = Span(action, start, end)
            if stays or action is Action.WRITE:
                span.new, position = position, position + end - start
            if end <= old_size:
                span.old, position = position, position + _hashes_before(span, end - 1) + HASH
            spans.append(span)
    return Rewrite(old_size, size, spans), position


def record(rewrite: Rewrite, contents: Contents, file: int, data: int) -> None:
    """Fills the places in the data file."""
    for span in rewrite.spans:
        if span.new is not None and span.action is Action.WRITE:
            for offset, length in host.chunks(span.start, span.end):
                host.write_all(data, contents.read(offset, length), span.new + offset - span.start)
        if span.old is None:
            continue
        for offset, old in host.data_in(file, span.start, span.end):
            hashes = b"".join([xxh3_64_digest(old[a:b]) for a, b in _cuts(offset, len(old))])
            host.write_all(data, hashes, span.old + _hashes_before(span, offset))
            if span.new is not None and span.action is Action.WATCH:
                host.write_all(data, old, span.new + offset - span.start)


def is_only_torn(rewrite: Rewrite, file: int, data: int) -> bool:
    """Whether a part of `apply`, and nothing else, can have made the file what it is."""
    size = os.fstat(file).st_size
    stops = {span.end for span in rewrite.spans if span.action is Action.WRITE}
    growing = rewrite.old_size < size < rewrite.size and (size % SECTOR == 0 or size in stops)
    if size not in (rewrite.old_size, rewrite.size) and not growing:
        return False
    for span in rewrite.spans:
        for offset, present in host.data_in(file, span.start, span.end):
            new = hashes = b""
            if span.new is not None:
                new = os.pread(data, len(present), span.new + offset - span.start)
            if present == new:
                continue
            cuts = list(_cuts(offset, len(present)))
            if span.old is not None:
                hashes = os.pread(data, HASH * len(cuts), span.old + _hashes_before(span, offset))
            for number, (a, b) in enumerate(cuts):
                sector, old = present[a:b], hashes[number * HASH : (number + 1) * HASH]
                if sector != new[a:b] and any(sector) and xxh3_64_digest(sector) != old:
                    return False
    return True


def apply(rewrite: Rewrite, file: int, data: int) -> None:
    for span in rewrite.spans:
        if span.action is Action.WRITE:
            _copy(span, file, data)
        elif span.action is Action.PUNCH:
            host.punch(file, span.start, span.end)
    if os.fstat(file).st_size != rewrite.size:
        os.ftruncate(file, rewrite.size)


def is_whole(rewrite: Rewrite) -> bool:
    """Whether the spans alone say what every byte of the new version is."""
    covered = sum(span.end - span.start for span in rewrite.spans if span.end <= rewrite.size)
    return covered == rewrite.size


def rebuild(rewrite: Rewrite, base: int | None, data: int, copy: int) -> None:
    """Makes the command's version in the empty file `copy`. What the data file lacks of it is
    taken from `base`, the file as it is now."""
    os.ftruncate(copy, rewrite.size)
    reached = 0
    for span in [*rewrite.spans, Span(Action.WATCH, rewrite.size, rewrite.size)]:
        if base is not None:
            for offset, present in host.data_in(base, reached, min(span.start, rewrite.size)):
                host.write_sparsely(copy, present, offset)
        _copy(span, copy, data)
        reached = span.end


def _copy(span: Span, file: int, data: int) -> None:
    if span.new is not None:
        for offset, length in host.chunks(span.start, span.end):
            host.write_all(file, os.pread(data, length, span.new + offset - span.start), offset)


def _hashes_before(span: Span, offset: int) -> int:
    return (offset // SECTOR - span.start // SECTOR) * HASH


def _cuts(offset: int, length: int) -> Iterator[tuple[int, int]]:
    """Where the sectors begin and end in `length` bytes that were read at `offset`."""
    return pairwise([0, *range(SECTOR - offset % SECTOR, length, SECTOR), length])
