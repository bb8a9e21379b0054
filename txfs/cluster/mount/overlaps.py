"""Finds stores through a mapping that would undo what another host has committed.

Each host's kernel has its own copy of a mapped page. The kernel does not tell of a store until it
writes the page back, so two hosts can work on their copies at once, and a mutex in the page does
not keep them apart. Only the write-back shows whether both have changed the same thing.

The kernel does not say how wide a store was either. Two values that are stored into one integer
can differ from the old one in different bytes, and would merge into a third that nobody stored.
So the unit is the aligned word.
"""

from collections.abc import Iterable
from typing import NamedTuple

from txfs.fs import contents
from txfs.store.difference import Range, difference
from txfs.txn.versions import Reader
from txfs.views.pagedrop import PageDrop
from txfs.views.transfers import WriteBack

WORD = 8


class Refusal(NamedTuple):
    """For `status`: a file whose stores were refused, and the user who had opened it."""

    uid: int
    path: bytes
    why: str


def first_overlap(stores: WriteBack, present: Reader, foreign: list[PageDrop]) -> int | None:
    """The offset of a word that has been stored into, and that another host has changed since.

    `foreign` are the drops for other hosts' commits that the kernel's pages may be older than.
    """
    for start, clean, ranges in stores.pages:
        now = contents.read(present, stores.file, start, len(clean))
        # What lies beyond the end now was stored before the truncation, and goes with it.
        if words := _words(ranges) & _changed(clean[: len(now)], now):
            for drop in foreign:
                old, new = (
                    contents.read(one, stores.file, start, len(clean))
                    for one in (drop.before, drop.after)
                )
                if both := words & _changed(old, new):
                    return start + WORD * min(both)
    return None


def _changed(old: bytes, new: bytes) -> set[int]:
    return _words(difference(old, new, exact=True))


def _words(ranges: Iterable[Range]) -> set[int]:
    return {
        word for at, data in ranges for word in range(at // WORD, (at + len(data) - 1) // WORD + 1)
    }
