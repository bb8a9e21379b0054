"""The operations behind requests. Express handlers and those that can wait run the same ones."""

import errno
import itertools
import os
import stat
from abc import ABC, abstractmethod
from typing import Final

from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.fs import attributes, clock, directories, inodes, namespace, xattrs
from txfs.fs.access import SYSTEM, Caller
from txfs.fs.attributes import Attributes
from txfs.fs.inodes import Inode
from txfs.fs.privileges import CAPABILITY
from txfs.fuse._companion import doubt, note_absent
from txfs.store.stalls.attempts import Stalled
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.views import opening, unmapped
from txfs.views.nodes import CONTROL
from txfs.views.opening import Handle
from txfs.views.view import FOREVER, View

CTL_XATTR: Final = b"user.txfs.ctl"
STATUS_XATTR: Final = b"user.txfs.status"
DOTS: Final = (b".", b"..")
_ATIME_NOW: Final = 1 << 7
_MTIME_NOW: Final = 1 << 8
_handle_numbers: Final = itertools.count(1)

Place = tuple[int, bytes]


def register(handles: dict[int, Handle], handle: Handle) -> int:
    """A handle's number, like a node's, has the view's above it, so either can be blamed."""
    while True:
        number = handle.view.base | next(_handle_numbers) % CONTROL
        if number not in handles:
            handles[number] = handle
            return number


def found_absent(view: View, file: int, is_bare: bool) -> None:
    """The file has no capabilities, and if it is bare no other xattr and no ACL either.

    The companion keeps that where, and for as long as, the kernel would keep a `stat`.
    """
    if view.may_cache(file) and view.cache_times[0] == FOREVER:
        note_absent(view.base | file, is_bare)


# Names


def look(reader: Reader, directory: int, name: bytes) -> tuple[int, Inode] | None:
    named = directories.lookup(reader, directory, name)
    return (named.file, attributes.get(reader, named.file)) if named else None


def create(
    view: View, tx: Transaction, caller: Caller, place: Place, mode: int, umask: int, flags: int
) -> tuple[int, Inode]:
    before = len(tx.created)
    file, inode = opening.create(view, tx, caller, place, mode, umask, flags)
    if view.tx and len(tx.created) > before:
        found_absent(view, file, not inode.acl)
        if flags & os.O_RDWR:
            view.usage.note_blank(file)
    return file, inode


def remove(view: View, tx: Transaction, caller: Caller, place: Place, is_directory: bool) -> None:
    with view.removing(tx, place[0], place[1]):
        namespace.remove(tx, caller, place[0], place[1], is_directory)


def rename(view: View, tx: Transaction, caller: Caller, old: Place, new: Place, flags: int) -> int:
    if view.way and not flags:
        unmapped.refuse_lost_acl(tx, caller.pid, old, new)
    with view.removing(tx, new[0], new[1]):
        return namespace.rename(tx, caller, old, new, flags)


# Attributes


def update(
    view: View, tx: Transaction, caller: Caller, file: int, wanted: Attributes, fields: int
) -> Inode:
    if view.tx:
        attributes.get(tx, file)  # The kernel caches the whole answer.
    if fields & (_ATIME_NOW | _MTIME_NOW):
        # The kernel's "now" comes from a coarser clock than the times of writes do.
        now = clock.now()
        wanted.atime = now if fields & _ATIME_NOW else wanted.atime
        wanted.mtime = now if fields & _MTIME_NOW else wanted.mtime
    attributes.update(tx, caller, file, wanted)
    return inodes.peek(tx, file)


def get_xattr(view: View, reader: Reader, file: int, name: bytes) -> bytes:
    try:
        return xattrs.get(reader, file, name)
    except TxfsError as error:
        if error.errno == errno.ENODATA and name == CAPABILITY:
            found_absent(view, file, False)
        raise


def list_xattrs(view: View, reader: Reader, caller: Caller, file: int) -> list[bytes]:
    names = xattrs.names(reader, SYSTEM, file)
    if not names:
        found_absent(view, file, True)
    elif caller.uid:
        names = xattrs.names(reader, caller, file)
    return [name for name in names if name not in (CTL_XATTR, STATUS_XATTR)]


def put_xattr(
    view: View,
    tx: Transaction,
    caller: Caller,
    file: int,
    name: bytes,
    value: bytes | None,
    flags: int,
) -> None:
    doubt(view.base | file)
    xattrs.put(tx, caller, file, name, value, flags=flags)


# Listings


@mypyc_attr(allow_interpreted_subclasses=True)
class Listing(ABC):
    """One answer to `readdir`. Both methods return False if the entry did not fit."""

    @abstractmethod
    def add_name(self, name: bytes, file: int, file_type: int, after: int) -> bool:
        """The kernel leaves its caches as they are, and counts no lookup."""

    @abstractmethod
    def add(
        self, name: bytes, file: int, inode: Inode, keep: bool, keep_name: bool, after: int
    ) -> bool: ...


def list_directory(view: View, reader: Reader, directory: int, start: int, out: Listing) -> None:
    """Offsets are hashes of names, so a listing goes on correctly whatever changes meanwhile."""
    entries = directories.entries(reader, directory, max(0, start - len(DOTS)))
    dots = [directory, directories.parent_of(reader, directory)] if start < len(DOTS) else []
    for index in range(start, len(dots)):
        if not out.add_name(DOTS[index], dots[index], stat.S_IFDIR, index + 1):
            return
    keep_names = view.may_cache(directory)
    found = 0
    try:
        following = next(entries, None)
        while following is not None:
            name, file = following.name, following.file
            file_type, position = following.type, following.position
            following = next(entries, None)
            # Of two names with one hash, the first may come twice, but the second is never missed.
            is_shared = following is not None and following.position == position
            after = len(DOTS) + position + (0 if is_shared else 1)
            if view.has_entry(file, directory, name):
                if not out.add_name(name, file, file_type, after):
                    return
            else:
                inode = _readable(reader, file)
                keep = keep_names and inode is not None and view.may_cache_listed(file)
                inode = inode or Inode(file_type, links=1)
                if not out.add(name, file, inode, keep, keep_names, after):
                    return
                view.hold(file, directory, name)
            found += 1
    except TxfsError:
        # The entries so far have been counted, so the kernel must get them. It will ask again.
        if not found:
            raise
    except Stalled:
        if not (found or dots):  # Else the next attempt would list them a second time.
            raise


def _readable(reader: Reader, file: int) -> Inode | None:
    """A damaged inode must not hide its neighbours."""
    try:
        return inodes.find(reader, file)
    except TxfsError as error:
        if error.errno != errno.EIO:
            raise
        return None
