"""What can be locked, and how.

Each file has one space of 2**64 atoms. Its bytes fill the lower half. Above them lie a point for
each name of a directory and for each xattr, and the atoms of the inode itself. A range is a pair
`(low, high)` that leaves `high` out.
"""

from typing import Final

Span = tuple[int, int]

HASH_BITS: Final = 60
DATA: Final[Span] = (0, 8 << HASH_BITS)
NAMES: Final[Span] = (8 << HASH_BITS, 9 << HASH_BITS)
XATTRS: Final[Span] = (9 << HASH_BITS, 10 << HASH_BITS)
EVERYTHING: Final[Span] = (0, 16 << HASH_BITS)

LENGTH_ATOM: Final = 10 << HASH_BITS
ACCESS_ATOM: Final = LENGTH_ATOM + 1
LINKS_ATOM: Final = LENGTH_ATOM + 2

LENGTH: Final[Span] = (LENGTH_ATOM, LENGTH_ATOM + 1)
"""Also stands for all bytes beyond the end, so extending a file takes no other lock."""
ACCESS: Final[Span] = (ACCESS_ATOM, ACCESS_ATOM + 1)
"""The mode and the owners."""
LINKS: Final[Span] = (LINKS_ATOM, LINKS_ATOM + 1)
"""The names that lead to the file."""
INODE: Final[Span] = (LENGTH_ATOM, LENGTH_ATOM + 4)
"""The three above, as one aligned block."""

# Lock modes are bits, since a holder can have several on one block. The paper's fourth mode,
# commit, is WRITE in the hands of a committed transaction.
READ: Final = 1
UPDATE: Final = 2
WRITE: Final = 4
ADD: Final = 8
APPEND: Final = 16

COMMUTING: Final = ADD | APPEND
CHANGING: Final = WRITE | COMMUTING
EXCLUDING: Final = UPDATE | CHANGING
ANY: Final = READ | EXCLUDING

IMPLIED_BY: Final = {
    READ: READ | UPDATE | WRITE,
    UPDATE: UPDATE | WRITE,
    WRITE: WRITE,
    ADD: ADD,
    APPEND: APPEND,
}
CONFLICTS_WITH: Final = {
    READ: EXCLUDING,
    UPDATE: ANY,
    WRITE: ANY,
    ADD: ANY & ~ADD,
    APPEND: ANY & ~APPEND,
}
