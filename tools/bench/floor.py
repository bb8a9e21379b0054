"""The floor: what a pyfuse3 filesystem costs when it only keeps one directory in a dictionary.

It has pyfuse3's default options, and lets the kernel keep names, attributes and pages. It leaves
out flush and xattrs, so the kernel stops asking for them. Each line on stdin mounts it once more,
with the files that it had.
"""

import errno
import itertools
import os
import stat
import sys
import time
from collections.abc import Sequence

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext, SetattrFields

_CACHE_SECONDS = 86400


class Node:
    def __init__(self, number: int, mode: int) -> None:
        self.data = bytearray()
        self.lookups = 0
        self.entry = entry = EntryAttributes()
        entry.st_ino, entry.st_mode, entry.st_nlink = number, mode, 1
        entry.st_uid, entry.st_gid = os.getuid(), os.getgid()
        entry.st_atime_ns = entry.st_mtime_ns = entry.st_ctime_ns = time.time_ns()
        entry.attr_timeout = entry.entry_timeout = _CACHE_SECONDS

    def resize(self, size: int) -> None:
        del self.data[size:]
        self.data += bytes(size - len(self.data))
        self.entry.st_size = size


class Floor(pyfuse3.Operations):
    def __init__(self) -> None:
        self._nodes = {pyfuse3.ROOT_INODE: Node(pyfuse3.ROOT_INODE, stat.S_IFDIR | 0o755)}
        self._names: dict[bytes, Node] = {}
        self._numbers = itertools.count(pyfuse3.ROOT_INODE + 1)

    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if name not in self._names:
            raise pyfuse3.FUSEError(errno.ENOENT)
        node = self._names[name]
        node.lookups += 1
        return node.entry

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, count in inode_list:
            node = self._nodes[number]
            node.lookups -= count
            if not node.lookups and not node.entry.st_nlink:
                del self._nodes[number]

    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return self._nodes[inode].entry

    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        if fields.update_size:
            self._nodes[inode].resize(attr.st_size)
        return self._nodes[inode].entry

    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        number = next(self._numbers)
        node = self._nodes[number] = self._names[name] = Node(number, mode)
        node.lookups = 1
        return FileInfo(number, keep_cache=True), node.entry

    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        if flags & os.O_TRUNC:
            self._nodes[inode].resize(0)
        return FileInfo(inode, keep_cache=True)

    async def read(self, fh: int, off: int, size: int) -> bytes:
        return bytes(memoryview(self._nodes[fh].data)[off : off + size])

    async def write(self, fh: int, off: int, buf: bytes) -> int:
        node = self._nodes[fh]
        if off > len(node.data):
            node.resize(off)
        node.data[off : off + len(buf)] = buf
        node.entry.st_size = len(node.data)
        return len(buf)

    async def fsync(self, fh: int, datasync: bool) -> None:
        pass

    async def release(self, fh: int) -> None:
        pass

    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        self._names.pop(name).entry.st_nlink = 0


def main(point: str) -> None:
    floor = Floor()
    while sys.stdin.readline():
        pyfuse3.init(floor, point, {*pyfuse3.default_options, "fsname=floor"})
        trio.run(pyfuse3.main)
        pyfuse3.close(unmount=False)


if __name__ == "__main__":
    main(sys.argv[1])
