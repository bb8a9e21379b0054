"""Tells whether two versions of a file are the same in all but their times and their names.

The contents are hashed as their differences from the branch's base. Pages that a version shares
with the base are not read, so one changed page of a huge file costs little.
"""

import stat
from functools import partial
from hashlib import blake2b

from txfs.changes.sides import Side
from txfs.fs import directories, inodes, keys, xattrs
from txfs.store import pagetable
from txfs.store.layout import PAGE, encode, pages_for
from txfs.txn.atoms import DATA, INODE, READ, XATTRS
from txfs.txn.versions import Fixed, Reader

_BYTES = 16
_READ_AT_ONCE = 512 << 10
_SKIPPED_AT_ONCE = 4 << 20
AS_IN_THE_BASE = blake2b(digest_size=_BYTES).digest()


class Fingerprint:
    """Of `file` on a side, where it stands for `original` of the base. It reads only on demand."""

    __slots__ = ("_base", "_contents", "_file", "_original", "_outline", "_side")

    def __init__(
        self,
        side: Side,
        file: int,
        base: Fixed,
        original: int,
        known: tuple[bytes, bytes] = (b"", b""),
    ) -> None:
        self._side, self._file, self._base, self._original = side, file, base, original
        self._outline, self._contents = known

    async def differs_from(self, other: "Fingerprint") -> bool:
        if await self.outline() != await other.outline():
            return True
        return await self.contents() != await other.contents()

    async def outline(self) -> bytes:
        """All that is not in pages."""
        self._outline = self._outline or await self._side.look(self._read_outline)
        return self._outline

    def _read_outline(self, reader: Reader) -> bytes:
        file = self._file
        reader.lock(file, INODE, READ)
        reader.lock(file, XATTRS, READ)
        inode = inodes.peek(reader, file)
        target = directories.link_target(reader, file) if stat.S_ISLNK(inode.mode) else b""
        size = 0 if inode.is_directory else inode.size
        named = sorted(xattrs.peek(reader, file).items())
        facts = inode.mode, inode.uid, inode.gid, inode.rdev, size, target, named
        return blake2b(encode(facts), digest_size=_BYTES).digest()

    async def contents(self) -> bytes:
        if not self._contents:
            inode, hashed, at = await self._side.inode(self._file), blake2b(digest_size=_BYTES), 0
            while stat.S_ISREG(inode.mode) and at < inode.size:
                at, pages = await self._side.look(partial(self._differing_pages, at, inode.size))
                hashed.update(pages)
            self._contents = hashed.digest()
        return self._contents

    def _differing_pages(self, at: int, size: int, reader: Reader) -> tuple[int, bytes]:
        """How far it has got, and each differing page with its offset."""
        reader.lock(self._file, DATA, READ)
        sides = (reader, self._file), (self._base, self._original)
        low = min(one.seek(file, at, size, hole=False) for one, file in sides)
        for window in (_SKIPPED_AT_ONCE, _READ_AT_ONCE):
            high = min(low + window, size)
            if low == high or self._shares_pages(reader, low // PAGE, pages_for(high)):
                return high, b""
        now, then = (one.read(file, low, high - low) for one, file in sides)
        return high, b"".join(
            (low + skip).to_bytes(8) + page
            for skip in range(0, high - low, PAGE)
            if (page := now[skip : skip + PAGE]) != then[skip : skip + PAGE]
        )

    def _shares_pages(self, reader: Reader, first: int, last: int) -> bool:
        """The tree shows neither an older version nor what a transaction has written."""
        if reader.oldest_source(self._file) or reader.own(keys.inode_key(self._file)):
            return False
        then = pagetable.entries(self._base.tree(), self._original, first, last)
        return list(then) == list(pagetable.entries(reader.tree(), self._file, first, last))
