"""The space policy of one host among several.

A lone mount holds the pages for its next force, and so goes on however full the disk is. A host
cannot write the pages that another holds, yet it may have to force that host's commits, or to make
a new safe. So all hosts leave some *headroom* on the disk, which only such work may take.
"""

import errno
import os

from txfs.store.layout import PAGE
from txfs.store.shared.files import CIRCLE
from txfs.store.space.budget import Budget
from txfs.store.space.pool import write_error

_TIGHT = 2
"""In headrooms."""


class SharedBudget(Budget):
    headroom = 0
    is_tight = False
    """The disk is nearly full, so a host should force its own commits."""

    def leave_room_for(self, force_pages: int) -> None:
        self.headroom = (CIRCLE + self._safe.size) // PAGE + force_pages

    def look_at_disk(self) -> None:
        self._obtainable()

    def _obtainable(self) -> int:
        on_disk = self._disk.free_bytes() // PAGE
        self.is_tight = on_disk < _TIGHT * self.headroom
        return max(0, on_disk - self.headroom)

    def _check_room(self, pages: int) -> None:
        if pages > self._obtainable():
            raise write_error(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))

    def surplus(self, free_pages: int, *, keep_slack: bool = True) -> int:
        """Other hosts get what this one has freed only by way of the disk."""
        return super().surplus(free_pages, keep_slack=keep_slack and not self.is_tight)

    def provide_for_force(self) -> None:
        """Raises unless it can have its pages. Nothing has begun then, so nothing fails."""
        self.restore_margin()
        self._ensure(self._for_force(), limited=False)
