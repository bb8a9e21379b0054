"""What a token allows: for each range of a file's atoms, the lock modes that its host may grant.

Two atoms beyond those of transactions belong to programs outside any:

- `SHOWN` is the paper's P lock in S mode. A host reads it to answer plain reads and to let its
  kernel cache the answers. A commit writes it.
- `OPEN` is read by a host that has the file open, and written by the one that purges it.
"""

import itertools
import operator
from bisect import bisect_right
from collections.abc import Callable, Iterable

from txfs.cluster.messages import Piece, Rights
from txfs.txn.atoms import ADD, APPEND, HASH_BITS, READ, UPDATE, WRITE

LOCKABLE = 12 << HASH_BITS
SHOWN = LOCKABLE, LOCKABLE + 1
OPEN = LOCKABLE + 1, LOCKABLE + 2
_END = LOCKABLE + 2

ALL = READ | WRITE | ADD | APPEND
NOTHING: Rights = ()
EVERYTHING: Rights = ((0, _END, ALL),)
_SHARED_MODES = READ, ADD, APPEND
_LOW = operator.itemgetter(0)


def piece_for(low: int, high: int, mode: int) -> Piece:
    """What a lock needs. Whoever may write may do all else, so a token is only ever cut down."""
    return low, high, ALL if mode & (UPDATE | WRITE) else mode


def covers(rights: Rights, piece: Piece) -> bool:
    if rights == EVERYTHING:
        return True
    at, high, modes = piece
    index = bisect_right(rights, at, key=_LOW) - 1
    while 0 <= index < len(rights):
        low, end, held = rights[index]
        if not low <= at < end or held & modes != modes:
            break
        if end >= high:
            return True
        at, index = end, index + 1
    return False


def clash(one: Piece, other: Piece) -> bool:
    """Whether two hosts cannot have these at once."""
    return one[0] < other[1] and other[0] < one[1] and bool(_excluded(one[2]) & other[2])


def in_the_way(rights: Iterable[Piece], piece: Piece) -> bool:
    return any(clash(piece, held) for held in rights)


def _excluded(modes: int) -> int:
    return ALL & ~modes if modes in _SHARED_MODES else ALL


def excluded_by(rights: Rights) -> Rights:
    """What no other host may have."""
    return tuple([(low, high, _excluded(modes)) for low, high, modes in rights])


def widened(piece: Piece) -> Rights:
    return ((0, _END, piece[2]),)


def _modes_at(rights: Rights, atom: int) -> int:
    index = bisect_right(rights, atom, key=_LOW) - 1
    return rights[index][2] if index >= 0 and atom < rights[index][1] else 0


def _combined(one: Rights, other: Rights, how: Callable[[int, int], int]) -> Rights:
    pieces: list[Piece] = []
    edges = sorted({edge for low, high, _ in (*one, *other) for edge in (low, high)})
    for low, high in itertools.pairwise(edges):
        if modes := how(_modes_at(one, low), _modes_at(other, low)):
            if pieces and pieces[-1][1:] == (low, modes):
                low = pieces.pop()[0]
            pieces.append((low, high, modes))
    return tuple(pieces)


def union(one: Rights, other: Rights) -> Rights:
    return _combined(one, other, operator.or_) if one and other else one or other


def common(one: Rights, other: Rights) -> Rights:
    return _combined(one, other, operator.and_)


def without(one: Rights, other: Rights) -> Rights:
    return _combined(one, other, lambda had, taken: had & ~taken) if one and other else one
