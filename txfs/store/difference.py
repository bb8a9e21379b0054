"""Differences a copy against its original, so that only changed atoms reach the safe."""

import re
from typing import Final

Range = tuple[int, bytes]
"""An offset in a page and the bytes that go there."""

_EXACT = re.compile(rb"[^\0]+")
# A gap shorter than a range's own header is cheaper to log than to skip.
_BRIDGED = re.compile(rb"[^\0]+(?:\0{1,6}[^\0]+)*+")
RANGE_OVERHEAD: Final = 6
_SAMPLE_EVERY: Final = 31  # a prime, which the fields of a table do not keep meeting
_FEWEST_SAMPLES: Final = 16


def resemble(original: bytes, copy: bytes) -> bool:
    """A quick guess, from samples, at whether their difference is worth finding."""
    samples = same = 0
    for at in range(0, len(copy), _SAMPLE_EVERY):
        samples += 1
        same += copy[at] == (original[at] if at < len(original) else 0)
    return samples < _FEWEST_SAMPLES or 8 * same >= samples


def difference(original: bytes, copy: bytes, *, exact: bool = False) -> list[Range]:
    """The ranges that turn `original` into `copy`. Both count as followed by zeros."""
    length = max(len(original), len(copy))
    changed = int.from_bytes(original, "little") ^ int.from_bytes(copy, "little")
    matches = (_EXACT if exact else _BRIDGED).finditer(changed.to_bytes(length, "little"))
    copy = copy.ljust(length, b"\0")
    return [(match.start(), copy[match.start() : match.end()]) for match in matches]


def patch(original: bytes, ranges: list[Range]) -> bytes:
    page = bytearray(original)
    for offset, data in ranges:
        if offset > len(page):
            page += bytes(offset - len(page))
        page[offset : offset + len(data)] = data
    return bytes(page)
