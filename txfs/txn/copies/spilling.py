"""Moves copies of pages from memory to private pages, those of many files in one write."""

import itertools
from collections import Counter
from collections.abc import Callable

from txfs.store import pagetable
from txfs.store.btree import Item, Tree
from txfs.store.layout import (
    EXTENT_PAGES,
    PAGE,
    Extent,
    Loose,
    key_file,
    key_page,
    page_key,
    pages_for,
)
from txfs.txn.copies.tails import Tail

Write = Callable[[bytes], list[Extent]]
"""Puts whole pages in private places."""


def spill_pages(tree: Tree, copies: list[Item], write: Write) -> None:
    """`copies` are inline pages of the tree, in order."""
    # The short end of a file stays inline, where it takes less of the disk.
    short = Counter([key_file(key) for key, copy in copies if type(copy) is not Loose])
    copies = [(k, copy) for k, copy in copies if type(copy) is Loose or short[key_file(k)] > 1]
    for start in range(0, len(copies), EXTENT_PAGES):
        some = copies[start : start + EXTENT_PAGES]
        keys = iter([key for key, _ in some])
        for extent in write(b"".join([copy[1:].ljust(PAGE, b"\0") for _, copy in some])):
            _name_pages(tree, list(itertools.islice(keys, extent.pages)), extent)


def _name_pages(tree: Tree, keys: list[bytes], extent: Extent) -> None:
    """Each run of a file gets its part of the extent."""
    first = 0
    for index, key in enumerate(keys, 1):
        if keys[index : index + 1] == [page_key(key_file(key), key_page(key) + 1)]:
            tree.delete(keys[index])
        else:
            tree.put(keys[first], extent.part(first, index).pack())
            first = index


def spill_tails(tree: Tree, tails: dict[int, Tail], write: Write) -> None:
    """Enters them in the tree, unless the write fails."""
    parts = [tail.split(pagetable.INLINE_BYTES) for tail in tails.values()]
    data = b"".join([piece for pieces, _ in parts for piece in pieces])
    extents, used = write(data)[::-1] if data else [], 0
    for (file, tail), (_, rest) in zip(tails.items(), parts, strict=True):
        page, end = tail.page, pages_for(tail.end - len(rest))
        while page < end:
            count = min(end - page, extents[-1].pages - used)
            tree.put(page_key(file, page), extents[-1].part(used, used + count).pack())
            page, used = page + count, used + count
            if used == extents[-1].pages:
                extents.pop()
                used = 0
        if rest:
            tree.put(page_key(file, end), pagetable.inline(rest))
