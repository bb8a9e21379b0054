"""What can be locked, and how.

Each file has one space of 2**64 atoms. Its bytes fill the lower half. Above them lie a point for
each name of a directory and for each xattr, and the atoms of the inode itself. A range is a pair
`(low, high)` that leaves `high` out.
"""

Span = tuple[int, int]

HASH_BITS = 60
DATA: Span = (0, 8 << HASH_BITS)
NAMES: Span = (8 << HASH_BITS, 9 << HASH_BITS)
XATTRS: Span = (9 << HASH_BITS, 10 << HASH_BITS)
EVERYTHING: Span = (0, 16 << HASH_BITS)

LENGTH_ATOM = 10 << HASH_BITS
ACCESS_ATOM = LENGTH_ATOM + 1
LINKS_ATOM = LENGTH_ATOM + 2

LENGTH: Span = (LENGTH_ATOM, LENGTH_ATOM + 1)
"""Also stands for all bytes beyond the end, so extending a file takes no other lock."""
ACCESS: Span = (ACCESS_ATOM, ACCESS_ATOM + 1)
"""The mode and the owners."""
LINKS: Span = (LINKS_ATOM, LINKS_ATOM + 1)
"""The names that lead to the file."""
INODE: Span = (LENGTH_ATOM, LENGTH_ATOM + 4)
"""The three above, as one aligned block."""

# Lock modes are bits, since a holder can have several on one block. The paper's fourth mode,
# commit, is WRITE in the hands of a committed transaction.
READ = 1
UPDATE = 2
WRITE = 4
ADD = 8
APPEND = 16

COMMUTING = ADD | APPEND
CHANGING = WRITE | COMMUTING
EXCLUDING = UPDATE | CHANGING
ANY = READ | EXCLUDING

IMPLIED_BY = {
    READ: READ | UPDATE | WRITE,
    UPDATE: UPDATE | WRITE,
    WRITE: WRITE,
    ADD: ADD,
    APPEND: APPEND,
}
CONFLICTS_WITH = {READ: EXCLUDING, UPDATE: ANY, WRITE: ANY, ADD: ANY & ~ADD, APPEND: ANY & ~APPEND}
