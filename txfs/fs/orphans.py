"""What nothing leads to any more, and is removed in the background.

Files that have lost their last name are purged once nobody has them open. The records of what was
merged from a branch go after the branch, so that no crash leaves a branch without them.
"""

import errno
import itertools
import logging
from collections.abc import Callable, Container

import trio

from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.store.records import MAX_KEY
from txfs.store.stalls.attempts import Attempts, GrowthAttempts, Stalled
from txfs.store.store import Store
from txfs.store.writer import Writer

log = logging.getLogger(__name__)

_IDENTITY_BYTES = 16
_DELAY = 0.05
_BATCH = 128
_MOST_ITEMS = 256


class Orphans:
    def __init__(self, writer: Writer, store: Store) -> None:
        self._writer = writer
        self._store = store
        self.in_use: Callable[[int], bool] = lambda _: False
        """Whether anything outside the transactions can still reach a file without a name."""
        self._all: set[int] = set()
        self._due: set[int] = set()
        self._wake = trio.Event()
        self._knows_stored = False

    def _find_stored(self) -> None:
        """Not before they are needed, so that a damaged branch keeps nothing from mounting."""
        if not self._knows_stored and self._store.writable:
            self._knows_stored = True
            for key, _ in self._store.tree.scan(*keys.kind_range(0, keys.ORPHAN)):
                self.add(int.from_bytes(keys.rest_of(key)))

    def add(self, file: int) -> None:
        self._all.add(file)
        self.released(file)

    def released(self, file: int) -> None:
        """To be called when a file stops being `in_use`."""
        if file in self._all:
            self._due.add(file)
            self._wake.set()

    async def run(self) -> None:
        while True:
            await trio.sleep(_DELAY)
            self._wake = trio.Event()
            try:
                await self.reclaim()
            except TxfsError as error:
                log.warning("cannot free the space of deleted files: %s", error)
            await self._wake.wait()

    async def reclaim(self) -> None:
        """Purges the orphans that nobody uses. It needs no locks, since nothing leads to them."""
        size, attempts = _BATCH, Attempts()
        self._find_stored()
        while self._due:
            await self._writer.wait_ready()
            if not self._store.writable:
                return
            batch = [self._due.pop() for _ in range(min(size, len(self._due)))]
            unused = [file for file in batch if not self._is_used(file)]
            try:
                with attempts:
                    self._purge(unused)
                attempts = Attempts()
            except Stalled as stalled:
                self._due.update(unused)
                await stalled.wait()
            except TxfsError as error:
                # Only a damaged orphan is given up, and only once it has failed on its own.
                if size > 1 or error.errno == errno.ENOSPC:
                    self._due.update(unused)
                if size == 1:
                    raise
                size //= 2
                if error.errno == errno.ENOSPC:
                    await self._writer.force()
            await trio.lowlevel.checkpoint()

    def _is_used(self, file: int) -> bool:
        return self.in_use(file)

    def _purge(self, files: list[int]) -> None:
        """Removes a bounded number of items in one commit. The files that are left stay due."""
        draft, room, left = self._store.draft(), _MOST_ITEMS, []
        for file in files:
            # It may have been given a name, or the install that listed it was only a trial.
            if not draft.tree.get(keys.orphan_key(file)):
                continue
            if room > 1 and (room := room - draft.purge_some(file, room)):
                draft.delete(keys.orphan_key(file))
            else:
                left.append(file)
        if draft.records:
            with GrowthAttempts():
                self._store.commit(draft, shrinks=True)
            self._writer.committed()
        self._all -= set(files).difference(left)
        self._due.update(left)


async def drop_records_of_deleted_branches(writer: Writer, live: Container[bytes]) -> None:
    """`live` has the identities of the others. It needs no locks, since nothing reads them."""
    store, (low, end) = writer.store, keys.kind_range(0, keys.MERGED)
    while first := next(store.tree.scan(low, end), None):
        identity = keys.rest_of(first[0])[:_IDENTITY_BYTES]
        low = keys.key(0, keys.MERGED, identity)
        beyond = low.ljust(MAX_KEY + 1, b"\xff")
        if identity in live:
            low = beyond
        else:
            await writer.wait_for_turn()
            draft = store.draft()
            for key, _ in itertools.islice(store.tree.scan(low, beyond), _MOST_ITEMS):
                draft.delete(key)
            store.commit(draft, shrinks=True)
            writer.committed()
        await trio.lowlevel.checkpoint()
