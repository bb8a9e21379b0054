"""Answers the herald, whose calls raise inotify events and must change nothing.

Each other handler that could change something passes the herald's requests here first.
"""

import errno

from pyfuse3 import EntryAttributes

from txfs.errors import TxfsError
from txfs.fs import inodes
from txfs.fs.volume import Volume
from txfs.fuse.entries import entry
from txfs.views.inotify.charade import Charade
from txfs.views.inotify.news import Named
from txfs.views.nodes import CONTROL
from txfs.views.view import PlainView


class Pretence:
    def __init__(self, volume: Volume, plain: PlainView, charade: Charade) -> None:
        self._latest = volume.latest
        self._plain = plain
        self._charade = charade

    def attributes(self, file: int) -> EntryAttributes:
        if file >= CONTROL:
            return entry(file, self._charade.ghost_inode(file), False)
        inode = inodes.peek(self._latest, file)
        if self._charade.is_cast(file):
            inode.links = max(inode.links, 1)  # The kernel counts it down as it removes the name.
        return entry(file, inode, False)

    def entry(self, named: Named | None, directory: int, name: bytes) -> EntryAttributes:
        if not named:
            raise TxfsError(errno.ENOENT)
        record = self.attributes(named.file)
        self._plain.hold(named.file, directory, name)
        return record

    def make(self, directory: int, name: bytes) -> EntryAttributes:
        return self.entry(self._charade.appearing, directory, name)
