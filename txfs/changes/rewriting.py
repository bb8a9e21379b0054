"""Makes a file of a transaction equal to a file of another version, and writes only what differs.

Pages are copied and never shared. The store tells who holds a page from the commits that made it
and dropped it, so a page that the present has dropped cannot come back to it.
"""

import errno
import stat
from functools import partial

from txfs.backup.survivors import damaged_in_snapshot
from txfs.changes.pacing import Pace
from txfs.errors import DamageError, TxfsError
from txfs.fs import attributes, contents, directories, inodes, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.attributes import Attributes
from txfs.fs.bypath import Perform
from txfs.fs.inodes import Inode
from txfs.store import pagetable
from txfs.store.layout import PAGE, pages_for
from txfs.store.stalls.attempts import attempt
from txfs.txn.atoms import DATA, READ, XATTRS, Span
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed, Reader

_WINDOW = 512 << 10
"""How much of a file one step compares or copies."""


class Rewriter:
    """Makes `file` what `model` is in `source`."""

    def __init__(self, perform: Perform, pace: Pace, source: Fixed, model: int, file: int) -> None:
        self._perform = perform
        self._pace = pace
        self._source = source
        self._model = model
        self._file = file
        self._wanted = inodes.peek(source, model)
        self._length = self._wanted.size if stat.S_ISREG(self._wanted.mode) else 0
        self._equal_until = 0
        self._committed_until = 0
        """The transaction had not changed the file's bytes before this offset."""

    async def is_same_kind(self) -> bool:
        """Whether the two agree in all that cannot be changed. If not, nothing else applies."""
        now, wanted = await self._perform(lambda tx: inodes.peek(tx, self._file)), self._wanted
        if (stat.S_IFMT(now.mode), now.rdev) != (stat.S_IFMT(wanted.mode), wanted.rdev):
            return False
        if not stat.S_ISLNK(wanted.mode):
            return True
        target = await self._perform(lambda tx: directories.link_target(tx, self._file))
        return target == directories.link_target(self._source, self._model)

    async def contents_differ(self) -> bool:
        if not stat.S_ISREG(self._wanted.mode):
            return False
        if await self._perform(self._begin) != self._length:
            return True
        while self._equal_until < self._length:
            end, spans = await self._perform(self._compare_next)
            if spans:
                return True
            self._equal_until = end
            await self._pace.step()
        return False

    async def attributes_differ(self) -> bool:
        inode, named = await self._perform(self._attributes)
        same_xattrs = named == xattrs.peek(self._source, self._model)
        return _shown(inode) != _shown(self._wanted) or not same_xattrs

    async def rewrite(self, with_times: bool = True) -> None:
        if stat.S_ISREG(self._wanted.mode):
            await self._rewrite_contents()
        await self._rewrite_attributes(with_times)

    # Contents

    async def _rewrite_contents(self) -> None:
        if (length := await self._perform(self._begin)) != self._length:
            await self._clear_from(min(length, self._length))
        while self._equal_until < self._length:
            self._equal_until, spans = await self._perform(self._compare_next)
            for low, high in spans:
                if high % PAGE:
                    await self._clear_from(high)
                await self._copy(low, high)
            await self._pace.step()

    def _begin(self, tx: Transaction) -> int:
        """Returns the file's length."""
        length = attributes.get(tx, self._file).size
        tx.lock(self._file, DATA, READ)
        delta = inodes.delta_of(tx, self._file)
        self._committed_until = 0 if delta and delta.mtime is not None else length
        return length

    async def _clear_from(self, offset: int) -> None:
        """Gives the file its length, with a hole from this offset's page on.

        To keep a part of that page, the commit would have to read it, and it may be damaged.
        """
        offset -= offset % PAGE
        self._committed_until = min(self._committed_until, offset)
        if await self._perform(lambda tx: attributes.get(tx, self._file).size) > offset:
            await self._update(Attributes(size=offset))
        await self._update(Attributes(size=self._length))

    def _compare_next(self, tx: Transaction) -> tuple[int, list[Span]]:
        """The end of the next window, and its ranges that differ. Each is all data or all hole."""
        sides = (self._source, self._model), (tx, self._file)
        low = min(
            one.seek(file, self._equal_until, self._length, hole=False) for one, file in sides
        )
        high = min(low + _WINDOW, self._length)
        if low == high or self._shares_pages(tx, low, high):
            return high, []
        wanted, present = (_pages_with_data(one, file, low, high) for one, file in sides)
        both = wanted & present
        then = self._read_model(low, high) if both else b""
        now = _read_unless_damaged(tx, self._file, low, high) if both else b""
        spans: list[Span] = []
        for page in sorted(wanted | present):
            start, end = page * PAGE, min((page + 1) * PAGE, high)
            if page in both and then[start - low : end - low] == now[start - low : end - low]:
                continue
            if spans and spans[-1][1] == start and (page in wanted) == (page - 1 in wanted):
                start = spans.pop()[0]
            spans.append((start, end))
        return high, spans

    def _shares_pages(self, tx: Transaction, low: int, high: int) -> bool:
        """Whether both sides read the very same pages of the store, which settles it unread."""
        if high > self._committed_until or tx.oldest_source(self._file):
            return False
        pages = low // PAGE, pages_for(high)
        then = pagetable.entries(self._source.tree(), self._model, *pages)
        return list(then) == list(pagetable.entries(tx.tree(), self._file, *pages))

    async def _copy(self, low: int, high: int) -> None:
        if any(self._source.allocated(self._model, low, high)):
            data = await attempt(self._read_model, low, high)
            await self._perform(lambda tx: contents.write(tx, SYSTEM, self._file, low, data))
        else:
            await self._perform(lambda tx: contents.erase(tx, SYSTEM, self._file, (low, high), 0))
        await self._pace.step()

    def _read_model(self, low: int, high: int) -> bytes:
        try:
            return self._source.read(self._model, low, high - low)
        except DamageError as error:
            raise damaged_in_snapshot(self._source, self._model, error) from None

    # Attributes

    def _attributes(self, tx: Transaction) -> tuple[Inode, dict[bytes, bytes]]:
        tx.lock(self._file, XATTRS, READ)
        return attributes.get(tx, self._file), xattrs.peek(tx, self._file)

    async def _rewrite_attributes(self, with_times: bool) -> None:
        """The xattrs include the ACLs, also those that a new file has just inherited."""
        wanted, (inode, now) = self._wanted, await self._perform(self._attributes)
        times = {"atime": wanted.atime, "mtime": wanted.mtime} if with_times else {}
        if _shown(inode, with_times) != _shown(wanted, with_times):
            await self._update(Attributes(wanted.mode, wanted.uid, wanted.gid, **times))
            _, now = await self._perform(self._attributes)
        then = xattrs.peek(self._source, self._model)
        # Removals come first, since a file has only so much room for names.
        for name in sorted(now.keys() | then.keys(), key=then.__contains__):
            if now.get(name) != then.get(name):
                put = partial(xattrs.put, caller=SYSTEM, file=self._file, name=name)
                await self._perform(partial(put, value=then.get(name)))
                await self._pace.step()

    async def _update(self, wanted: Attributes) -> None:
        await self._perform(lambda tx: attributes.update(tx, SYSTEM, self._file, wanted))


def _shown(inode: Inode, with_times: bool = True) -> tuple[int, ...]:
    return inode.mode, inode.uid, inode.gid, *((inode.atime, inode.mtime) if with_times else ())


def _pages_with_data(reader: Reader, file: int, low: int, high: int) -> set[int]:
    spans = reader.allocated(file, low, high)
    return {
        page
        for start, end in spans
        for page in range(max(start, low) // PAGE, pages_for(min(end, high)))
    }


def _read_unless_damaged(tx: Transaction, file: int, low: int, high: int) -> bytes:
    """Damaged pages differ from everything, so they are replaced."""
    try:
        return tx.read(file, low, high - low)
    except TxfsError as error:
        if error.errno != errno.EIO:
            raise
        return b""
