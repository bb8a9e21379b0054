"""The numbers by which the kernel, and programs, know the files of each view.

A node id is a view's number above the file's. That number is a *slot* and an *epoch*:

    | epoch (8 bits) | slot (15 bits) | file (40 bits) |

The inode number that programs see leaves the epoch out. Open views never share a slot, so `cp` and
`diff` tell their files apart. A new view takes the lowest free slot, so one `txfs run` after
another shows the same inode numbers, which incremental backups rely on. The epoch keeps a request
that was meant for an ended view from reaching the next one in its slot.

Git compares only the low 32 bits, so its index is valid in every view.
"""

import enum
import itertools
from collections.abc import Container
from typing import Final

FILE_BITS: Final = 40
FILE_MASK: Final = (1 << FILE_BITS) - 1
_SLOT_BITS = 15
_EPOCHS = 1 << 8
EPOCH_MASK: Final = _EPOCHS - 1 << FILE_BITS + _SLOT_BITS

CONTROL: Final = 1 << FILE_BITS - 1
"""File numbers from here up are not stored anywhere. This one is the directory `.txfs`."""
TRANSACTIONS = CONTROL + 1
SNAPSHOTS = CONTROL + 2
BRANCHES = CONTROL + 3
STATUS = CONTROL + 4
FIRST_CTL = CONTROL + 5
CTL_NUMBERS = 1 << 32
FIRST_GHOST = FIRST_CTL + CTL_NUMBERS
"""See `charade`."""
GHOSTS = 1 << 32


class Purpose(enum.Enum):
    """The first slot that a view tries. A writer must not take the slot of the nightly backup."""

    MOUNT = 0
    WRITING = 1
    READING = 4 << 12
    SNAPSHOT = 6 << 12
    BRANCH = 7 << 12


class ViewNumbers:
    def __init__(self) -> None:
        self._slots: set[int] = set()
        self._epochs = itertools.count()

    def take(self, purpose: Purpose, known: Container[int]) -> int:
        """A number that is not among those `known`, which includes ended views."""
        for slot in itertools.chain(range(purpose.value, 1 << _SLOT_BITS), range(purpose.value)):
            for _ in range(0 if slot in self._slots else _EPOCHS):
                number = next(self._epochs) % _EPOCHS << _SLOT_BITS | slot
                if number not in known:
                    self._slots.add(slot)
                    return number
        raise RuntimeError("there are more views than the limits on transactions allow")

    def end(self, number: int) -> None:
        self._slots.remove(number & (1 << _SLOT_BITS) - 1)
