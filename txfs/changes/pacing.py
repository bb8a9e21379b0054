"""Lets the daemon serve other requests in the middle of long work."""

import itertools
import time

import trio

from txfs.fs import directories, keys
from txfs.fs.directories import Entry
from txfs.txn.atoms import LINKS_ATOM
from txfs.txn.versions import Reader

# One system call of another process takes several turns of the loop, each behind one slice.
_SLICE = 0.001
_AT_ONCE = 256

Name = tuple[int, bytes]
"""A directory and a name in it."""


class Pace:
    def __init__(self) -> None:
        self._due = time.monotonic() + _SLICE

    async def step(self) -> None:
        """To be called between small steps. It costs little unless the slice is used up."""
        if time.monotonic() >= self._due:
            await trio.lowlevel.checkpoint()
            self._due = time.monotonic() + _SLICE

    async def dispose_of(self, *owners: object) -> None:
        """Empties the tables of objects that are done with. Freeing them at once can take long."""
        for table in [value for owner in owners for value in vars(owner).values()]:
            while isinstance(table, dict | set) and table:
                take = table.popitem if isinstance(table, dict) else table.pop
                for _ in range(min(len(table), _AT_ONCE)):
                    take()
                await self.step()


def entries_after(reader: Reader, directory: int, last: Entry | None) -> list[Entry]:
    """The next part of a listing. A scan cannot pause, since commits replace what it reads."""
    entries = directories.entries(reader, directory, last.position if last else 0)
    later = (e for e in entries if not last or (e.position, e.name) > (last.position, last.name))
    return list(itertools.islice(later, _AT_ONCE))


def names_after(reader: Reader, file: int, last: Name | None) -> list[Name]:
    """The next part of a file's names, of which it can have tens of thousands."""
    low, high = keys.kind_range(file, keys.BACKLINK)
    low = keys.backlink_key(file, *last) + b"\0" if last else low
    items = itertools.islice(reader.scan(file, low, high, lambda _: LINKS_ATOM), _AT_ONCE)
    return [keys.backlink(key) for key, _ in items]
