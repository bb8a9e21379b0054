"""Answers the herald, whose calls raise inotify events and must change nothing.

Each other handler that could change something passes the herald's requests here first.
"""

import errno

from pyfuse3 import EntryAttributes

from txfs.errors import TxfsError
from txfs.fs import inodes
from txfs.fuse.entries import entry
from txfs.views.inotify.charade import Charade
from txfs.views.inotify.news import Named
from txfs.views.nodes import CONTROL, FILE_MASK
from txfs.views.view import View


class Pretence:
    def __init__(self, charade: Charade) -> None:
        self._charade = charade

    def attributes(self, view: View, file: int) -> EntryAttributes:
        if file >= CONTROL:
            return entry(view.base | file, self._charade.ghost_inode(file), False)
        inode = inodes.peek(view.plain.latest, file)
        if self._charade.is_cast(view, file):
            inode.links = max(inode.links, 1)  # The kernel counts it down as it removes the name.
        return entry(view.base | file, inode, False)

    def lookup(self, view: View, directory: int, name: bytes) -> EntryAttributes:
        return self._entry(view, directory, name, self._charade.lookup(directory, name))

    def make(self, view: View, directory: int, name: bytes) -> EntryAttributes:
        self._charade.require_pretended((directory, name))
        return self._entry(view, directory, name, self._charade.appearing)

    def change(self, *places: tuple[int, bytes]) -> None:
        """Removes or moves nothing. Each place is the node of a directory, and a name."""
        self._charade.require_pretended(*((node & FILE_MASK, name) for node, name in places))

    def _entry(
        self, view: View, directory: int, name: bytes, named: Named | None
    ) -> EntryAttributes:
        if not named:
            raise TxfsError(errno.ENOENT)
        record = self.attributes(view, named.file)
        view.hold(named.file, directory, name)
        return record
