"""Express handlers for attributes and xattrs."""

import errno
from typing import Final

from txfs.fs import attributes, directories
from txfs.fs.attributes import Attributes
from txfs.fuse import work
from txfs.fuse.express import wire
from txfs.fuse.express.door import Answer, Door, caller
from txfs.views.nodes import FILE_MASK

_SECOND: Final = 1_000_000_000
# The fields that a `setattr` sets.
_MODE: Final = 1 << 0
_UID: Final = 1 << 1
_GID: Final = 1 << 2
_SIZE: Final = 1 << 3
_ATIME: Final = 1 << 4
_MTIME: Final = 1 << 5


def _is_control(name: bytes) -> bool:
    return name == work.CTL_XATTR or name == work.STATUS_XATTR


def _fitted(value: bytes, room: int) -> Answer:
    """Without any room, the caller asks for the length."""
    if not room:
        return wire.count(len(value))
    return value if len(value) <= room else errno.ERANGE


class Metadata:
    def __init__(self, door: Door) -> None:
        self._door = door

    def getattr(self, node: int, pid: int) -> Answer:
        view, file = self._door.view_of(node, pid), node & FILE_MASK
        if view is None:
            return None
        return wire.attributes(node, view.read_now(lambda reader: attributes.get(reader, file)))

    def setattr(
        self,
        node: int,
        pid: int,
        fields: int,
        size: int,
        atime: int,
        mtime: int,
        atime_ns: int,
        mtime_ns: int,
        mode: int,
        uid: int,
        gid: int,
    ) -> Answer:
        view, file = self._door.view_of(node, pid), node & FILE_MASK
        if view is None:
            return None
        wanted = Attributes(
            mode if fields & _MODE else None,
            uid if fields & _UID else None,
            gid if fields & _GID else None,
            size if fields & _SIZE else None,
            atime * _SECOND + atime_ns if fields & _ATIME else None,
            mtime * _SECOND + mtime_ns if fields & _MTIME else None,
        )
        inode = view.write_now(lambda tx: work.update(view, tx, caller(), file, wanted, fields))
        return wire.attributes(node, inode)

    def readlink(self, node: int, pid: int) -> Answer:
        view, file = self._door.view_of(node, pid), node & FILE_MASK
        if view is None:
            return None
        return view.read_now(lambda reader: directories.link_target(reader, file))

    def getxattr(self, node: int, pid: int, room: int, name: bytes) -> Answer:
        view, file = self._door.view_of(node, pid), node & FILE_MASK
        if view is None or _is_control(name):
            return None
        return _fitted(view.read_now(lambda reader: work.get_xattr(view, reader, file, name)), room)

    def listxattr(self, node: int, pid: int, room: int) -> Answer:
        view, file = self._door.view_of(node, pid), node & FILE_MASK
        if view is None:
            return None
        names = view.read_now(lambda reader: work.list_xattrs(view, reader, caller(), file))
        return _fitted(b"".join([name + b"\0" for name in names]), room)

    def setxattr(self, node: int, pid: int, flags: int, name: bytes, value: bytes | None) -> Answer:
        view, file = self._door.view_of(node, pid), node & FILE_MASK
        if view is None or _is_control(name):
            return None
        view.write_now(lambda tx: work.put_xattr(view, tx, caller(), file, name, value, flags))
        return 0

    def removexattr(self, node: int, pid: int, name: bytes) -> Answer:
        return self.setxattr(node, pid, 0, name, None)
