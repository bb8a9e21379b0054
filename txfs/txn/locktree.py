"""The binary lock tree (Moss, Leban and Chrysanthis).

A range is locked as aligned blocks whose sizes are powers of two. A block's subtrees hold the locks
within its two halves. A block that nobody holds exists only to join two subtrees, so the depth
depends on the locks and not on the size of the space.
"""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import msgspec

from txfs.txn.atoms import ANY, EXCLUDING, READ

H = TypeVar("H")


def blocks(low: int, high: int) -> Iterator[tuple[int, int]]:
    """Splits a range into the fewest aligned blocks."""
    while low < high:
        size = 1 << (high - low).bit_length() - 1
        size = min(size, low & -low) if low else size
        yield low, low + size
        low += size


# A transaction can have millions of blocks. They form no cycles, so the garbage collector need not
# visit them, and most have no holder or only the holder None, so they share these tables.
_NOBODY: dict[Any, int] = {}
_ONLY_NONE: list[dict[Any, int]] = [{None: modes} for modes in range(ANY + 1)]


class _Block(msgspec.Struct, Generic[H], gc=False, eq=False):
    low: int
    high: int
    holders: dict[H, int]
    left: "_Block[H] | None" = None
    right: "_Block[H] | None" = None
    # Sublock counts, this block's own locks included: a search skips what it cannot meet.
    readers: int = 0
    writers: int = 0


class LockTree(msgspec.Struct, Generic[H], gc=False, eq=False):
    """Either all of its holders are None, or none is."""

    _root: _Block[H] | None = None

    def __bool__(self) -> bool:
        return self._root is not None

    def lock(self, holder: H, low: int, high: int, mode: int) -> int:
        """Returns how many blocks the holder has gained."""
        size, gained = high - low, 0
        for start, end in blocks(low, high) if (size | low) & size - 1 else ((low, high),):
            path = self._path_to(start, end)
            had = path[-1].holders.get(holder, 0)
            if holder is None:
                path[-1].holders = _ONLY_NONE[had | mode]
            elif path[-1].holders is _NOBODY:
                path[-1].holders = {holder: mode}
            else:
                path[-1].holders[holder] = had | mode
            gained += not had
            if mode & READ and not had & READ:
                for block in path:
                    block.readers += 1
            if mode & EXCLUDING and not had & EXCLUDING:
                for block in path:
                    block.writers += 1
        return gained

    def _path_to(self, low: int, high: int) -> list[_Block[H]]:
        """The blocks from the root down to this one, which is inserted if it is missing."""
        path: list[_Block[H]] = []
        block = self._root
        while block and block.low <= low and high <= block.high:
            path.append(block)
            if high - low == block.high - block.low:
                return path
            block = block.left if 2 * low < block.low + block.high else block.right
        new: _Block[H] = _Block(low, high, _NOBODY)
        top = new
        if block:
            if not (low <= block.low and block.high <= high):
                size = 1 << (low ^ block.low).bit_length()
                top = _Block(low & -size, (low & -size) + size, _NOBODY)
                _hang(top, new)
            _hang(top, block)
            top.readers, top.writers = block.readers, block.writers
        if path:
            _hang(path[-1], top)
        else:
            self._root = top
        return [*path, new] if top is new else [*path, top, new]

    def unlock(self, holder: H, low: int, high: int) -> None:
        """Releases all of the holder's modes on one block, and collapses what is left unlocked."""
        path = self._path_to(low, high)
        had = path[-1].holders.get(holder, 0)
        if had and len(path[-1].holders) == 1:
            path[-1].holders = _NOBODY
        elif had:
            del path[-1].holders[holder]
        for block in path:
            block.readers -= bool(had & READ)
            block.writers -= bool(had & EXCLUDING)
        while path and not path[-1].holders and not (path[-1].left and path[-1].right):
            block = path.pop()
            child = block.left or block.right
            if not path:
                self._root = child
            elif path[-1].left is block:
                path[-1].left = child
            else:
                path[-1].right = child

    def overlapping(self, low: int, high: int, modes: int) -> list[tuple[int, int, H, int]]:
        """Each lock in one of these modes that shares an atom with the range, with its block."""
        found = []
        pending = [self._root]
        while pending:
            block = pending.pop()
            if not block or block.high <= low or high <= block.low:
                continue
            if (modes & EXCLUDING and block.writers) or (modes & READ and block.readers):
                for holder, held in block.holders.items():
                    if held & modes:
                        found.append((block.low, block.high, holder, held & modes))
                pending += block.right, block.left
        return found

    def covers(self, holder: H, low: int, high: int, modes: int) -> bool:
        """Whether the holder has one block around the whole range, in one of these modes."""
        block = self._root
        while block and block.low <= low and high <= block.high:
            if block.holders.get(holder, 0) & modes:
                return True
            block = block.left if 2 * low < block.low + block.high else block.right
        return False


def _hang(parent: _Block[H], child: _Block[H]) -> None:
    if 2 * child.low < parent.low + parent.high:
        parent.left = child
    else:
        parent.right = child
