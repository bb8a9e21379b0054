"""Express handlers for names and listings."""

import errno
import stat
import struct
from typing import Final

from txfs.fs import keys, namespace
from txfs.fs.inodes import Inode
from txfs.fuse import work
from txfs.fuse._companion import doubt
from txfs.fuse.express import wire
from txfs.fuse.express.door import Answer, Door, caller
from txfs.views.nodes import FILE_MASK
from txfs.views.opening import Handle
from txfs.views.unmapped import LostList
from txfs.views.view import PassingView, View

_FORGOTTEN: Final = struct.Struct("=QQ").iter_unpack


def entry(view: View, directory: int, name: bytes, file: int, inode: Inode) -> bytes:
    packed = wire.entry(view.base | file, view.generation(file), inode)
    view.hold(file, directory, name)
    return packed


class Names:
    def __init__(self, door: Door) -> None:
        self._door = door

    def lookup(self, node: int, pid: int, name: bytes) -> Answer:
        view, directory = self._door.view_of(node, pid), node & FILE_MASK
        if view is None or (directory == keys.ROOT and name == keys.RESERVED_NAME):
            return None
        found = view.read_now(lambda reader: work.look(reader, directory, name))
        if found is None:
            return errno.ENOENT if view is view.plain else wire.MISSING
        return entry(view, directory, name, found[0], found[1])

    def forget(self, node: int, pid: int, count: int) -> Answer:
        doubt(node)  # Nobody is told of changes to a node that the kernel lacks.
        try:
            self._door.registry.forget(node, count)
        except Exception as error:  # The kernel takes no answer, not even an error.
            self._door.judge(node, error)
        return 0

    def forget_many(self, node: int, pid: int, pairs: bytes) -> Answer:
        for one, count in _FORGOTTEN(pairs):
            self.forget(one, pid, count)
        return 0

    def mkdir(self, node: int, pid: int, mode: int, umask: int, name: bytes) -> Answer:
        return self._make(node, pid, name, stat.S_IFDIR | stat.S_IMODE(mode), umask, b"")

    def symlink(self, node: int, pid: int, name: bytes, target: bytes) -> Answer:
        return self._make(node, pid, name, stat.S_IFLNK | 0o777, 0, target)

    def _make(
        self, node: int, pid: int, name: bytes, mode: int, umask: int, target: bytes
    ) -> Answer:
        view, directory = self._door.view_of(node, pid), node & FILE_MASK
        if view is None:
            return None
        file, inode = view.write_now(
            lambda tx: namespace.create(tx, caller(), directory, name, mode, 0, target, umask)
        )
        return entry(view, directory, name, file, inode)

    def link(self, node: int, pid: int, old_node: int, name: bytes) -> Answer:
        view = self._door.view_of(node, pid)
        if view is None or self._door.view_of(old_node, pid) is not view:
            return None
        directory, file = node & FILE_MASK, old_node & FILE_MASK
        inode = view.write_now(lambda tx: namespace.link(tx, caller(), file, directory, name))
        return entry(view, directory, name, file, inode)

    def unlink(self, node: int, pid: int, name: bytes) -> Answer:
        return self._remove(node, pid, name, False)

    def rmdir(self, node: int, pid: int, name: bytes) -> Answer:
        return self._remove(node, pid, name, True)

    def _remove(self, node: int, pid: int, name: bytes, is_directory: bool) -> Answer:
        view, place = self._door.view_of(node, pid), (node & FILE_MASK, name)
        if view is None:
            return None
        view.write_now(lambda tx: work.remove(view, tx, caller(), place, is_directory))
        return 0

    def rename(self, node: int, pid: int, new_node: int, name: bytes, new_name: bytes) -> Answer:
        return self.rename2(node, pid, new_node, 0, name, new_name)

    def rename2(
        self, node: int, pid: int, new_node: int, flags: int, name: bytes, new_name: bytes
    ) -> Answer:
        view = self._door.view_of(node, pid)
        if view is None or self._door.view_of(new_node, pid) is not view:
            return None
        old, new = (node & FILE_MASK, name), (new_node & FILE_MASK, new_name)
        try:
            moved = view.write_now(lambda tx: work.rename(view, tx, caller(), old, new, flags))
        except LostList:
            return None
        if isinstance(view, PassingView):
            view.renamed(old, new, moved)
        return 0

    def opendir(self, node: int, pid: int) -> Answer:
        view = self._door.view_of(node, pid)
        if view is None:
            return None
        view.note_listing(pid)
        handle = Handle(view, node & FILE_MASK, caller())
        return wire.opened(work.register(self._door.handles, handle))

    def readdir(self, node: int, pid: int, start: int, room: int) -> Answer:
        view = self._door.view_of(node, pid)
        if view is None:
            return None
        out, directory = _Listing(view, room), node & FILE_MASK
        view.read_now(lambda reader: work.list_directory(view, reader, directory, start, out))
        return b"".join(out.parts)


class _Listing(work.Listing):
    def __init__(self, view: View, room: int) -> None:
        self._view = view
        self._room = room
        self.parts: list[bytes] = []

    def _fits(self, name: bytes) -> bool:
        self._room -= wire.listed_size(name)
        return self._room >= 0

    def add_name(self, name: bytes, file: int, file_type: int, after: int) -> bool:
        if not self._fits(name):
            return False
        self.parts.append(wire.NO_ENTRY)
        self.parts.append(wire.listed(name, self._view.base | file, file_type, after))
        return True

    def add(
        self, name: bytes, file: int, inode: Inode, keep: bool, keep_name: bool, after: int
    ) -> bool:
        if not self._fits(name):
            return False
        node = self._view.base | file
        self.parts.append(wire.entry(node, self._view.generation(file), inode, keep))
        self.parts.append(wire.listed(name, node, inode.mode, after))
        return True
