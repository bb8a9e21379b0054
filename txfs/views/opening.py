"""Opening files, and creating them as they are opened."""

import errno
import os
import stat

from txfs.errors import TxfsError
from txfs.fs import attributes, directories, namespace
from txfs.fs.access import MAY_READ, MAY_WRITE, Caller
from txfs.fs.attributes import Attributes
from txfs.fs.inodes import Inode
from txfs.txn.transaction import Transaction
from txfs.views.usage import Mode
from txfs.views.view import View

_NEEDS = {os.O_RDONLY: MAY_READ, os.O_WRONLY: MAY_WRITE}
_WRITABLE = 0o222
_UNPAGED = Mode(os.O_RDONLY, direct=True, maps_direct=False)


class Handle:
    """An open file or directory."""

    __slots__ = ("file", "keeps_pages", "mode", "opener", "view")

    def __init__(self, view: View, file: int, opener: Caller, mode: Mode = _UNPAGED) -> None:
        self.view = view
        self.file = file
        self.opener = opener
        self.mode = mode
        self.keeps_pages = True
        """If not, the kernel drops what it has cached of the file as it opens it."""

    @property
    def node(self) -> int:
        return self.view.base | self.file


def handle_for(
    view: View, file: int, flags: int, opener: Caller, new_mode: int, maps_direct: bool
) -> Handle:
    exact = view.tx is not None and view.tx.options.granularity == "byte"
    # A file that is created read-only, such as an object of git, is written once and then closed.
    # Before each write through the page cache, the kernel would ask for its capabilities.
    is_written_once = maps_direct and new_mode != 0 and not new_mode & _WRITABLE
    mode = view.usage.open(file, flags, exact or is_written_once, maps_direct)
    return Handle(view, file, opener, mode)


def truncate(tx: Transaction, caller: Caller, file: int) -> None:
    attributes.update(tx, caller, file, Attributes(size=0))


def create(
    view: View,
    tx: Transaction,
    caller: Caller,
    place: tuple[int, bytes],
    mode: int,
    umask: int,
    flags: int,
) -> tuple[int, Inode]:
    """As `open` with O_CREAT or O_TMPFILE does."""
    directory, name = place
    if flags & os.O_TMPFILE == os.O_TMPFILE:
        return namespace.create_unnamed(tx, caller, directory, mode, umask=umask)
    try:
        return namespace.create(tx, caller, directory, name, mode, umask=umask)
    except TxfsError as error:
        named = directories.lookup(tx, directory, name) if error.errno == errno.EEXIST else None
        if not named or flags & os.O_EXCL:
            raise
    # A commit has made the name since the kernel looked. It has checked nothing about it.
    inode, opener = attributes.get(tx, named.file), Caller(caller.uid, caller.gid, caller.pid)
    if not stat.S_ISREG(inode.mode):
        raise TxfsError(errno.ESTALE)
    view.note_opening(named.file)
    opener.require(inode, _NEEDS.get(flags & os.O_ACCMODE, MAY_READ | MAY_WRITE))
    if flags & os.O_TRUNC:
        opener.require(inode, MAY_WRITE)
        truncate(tx, opener, named.file)
    return named.file, attributes.get(tx, named.file)
