"""The space policy: what has to stay free, who may take the rest, and what the host gets back.

From the most protected to the least, the free pages serve
1. the next force, so that an accepted commit never meets ENOSPC;
2. the prepared transactions, each of which has been promised its commit;
3. the reserve for deletions, since under shadow paging they too need pages;
4. anyone. Of these only a little slack is kept from the host.
"""

import contextlib
import errno

from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.store.btree import Tree
from txfs.store.compare import added_bytes
from txfs.store.disk import Disk
from txfs.store.draft import Draft
from txfs.store.layout import BLOB_COPIES, PAGE, blob_pages
from txfs.store.runs import Run
from txfs.store.safe import Safe
from txfs.store.snapshots import Snapshots
from txfs.store.space.bitmap import CHUNK_PAGES
from txfs.store.space.ledger import Space
from txfs.store.space.pool import write_error
from txfs.store.space.promises import Promises

# Each is a share of the pages in use, within bounds. Together they stay below a quarter.
_RESERVE = 32, 128, 16384
_SLACK = 8, 256, 16384
_LIMBO = 16, 2048, 16384
# The host's own record of where a fragmented file lies counts towards `max_size` too.
_HOST_OVERHEAD = 256
_HOST_OVERHEAD_PAGES = 4


@mypyc_attr(allow_interpreted_subclasses=True)
class Budget:
    def __init__(
        self,
        disk: Disk,
        space: Space,
        safe: Safe,
        snapshots: Snapshots,
        promises: Promises,
        max_size: int | None,
    ) -> None:
        self._disk = disk
        self._space = space
        self._pool = space.pool
        self._safe = safe
        self._snapshots = snapshots
        self._promises = promises
        self._max_size = max_size
        self.debt = 0
        """The most pages that the next force needs for the tree."""
        self.other_bytes = 0
        """What counts towards `max_size` besides the page file and the safe."""

    def charge(self, debt: int) -> None:
        self.debt += debt

    def settle(self) -> None:
        """A force has taken the pages that it needs."""
        self.debt = 0

    # What has to stay free

    def catalog_pages(self) -> int:
        """The most that a force needs for the bitmap and the catalog."""
        chunks = self._pool.total // CHUNK_PAGES + 2
        entries = self._snapshots.catalog_entries()
        catalog = 64 * chunks + 512 * (entries + 2) + self._promises.catalog_bytes
        return chunks * BLOB_COPIES + blob_pages(catalog)

    def _for_force(self) -> int:
        # Twice: a force frees the old bitmap and catalog only after it wrote the new ones.
        return self.debt + 2 * self.catalog_pages()

    def _share(self, bounded: tuple[int, int, int]) -> int:
        pool, (divisor, least, most) = self._pool, bounded
        in_use = pool.allocated - pool.free.pages - self._space.limbo_pages
        return min(max(in_use // divisor, least), most)

    def margin(self) -> int:
        """The free pages that ordinary writers must leave."""
        return self._for_force() + self._promises.pages + self._share(_RESERVE)

    def limbo_exceeds(self, shares: int) -> bool:
        """Past one share a force is due, so that the pages are used again before the file grows."""
        pages = self._space.limbo_pages
        return pages > _LIMBO[1] and pages > shares * self._share(_LIMBO)

    # Taking pages

    def _room(self) -> int | None:
        """The pages that `max_size` still allows the store to take of the host."""
        if self._max_size is None:
            return None
        pages = (self._max_size - self._safe.size - self.other_bytes) // PAGE - 1
        return pages - pages // _HOST_OVERHEAD - _HOST_OVERHEAD_PAGES - self._pool.allocated

    def _check_room(self, pages: int) -> None:
        room = self._room()
        if room is not None and pages > max(room, 0):
            raise TxfsError(
                errno.ENOSPC,
                f"no space left: the store has reached its max_size of {self._max_size} bytes; "
                "delete files, snapshots or branches, or mount it with a larger max_size",
            )

    def _ensure(self, pages: int, *, limited: bool = True) -> None:
        """Makes so many pages free, or raises."""
        if pages <= self._pool.free.pages:
            return
        self._space.release_until(pages)
        if (missing := pages - self._pool.free.pages) <= 0:
            return
        if limited:
            self._check_room(missing)
        try:
            slack = min(self._share(_SLACK), (self._obtainable() - missing) // 2)
            self._pool.grow(missing, max(slack, 0))
        except OSError as error:
            raise write_error(error) from None

    def _obtainable(self) -> int:
        on_host, room = self._disk.free_bytes() // PAGE, self._room()
        return on_host if room is None else min(on_host, max(room, 0))

    def restore_margin(self) -> None:
        """After opening. A store opens even if the host cannot give it these pages."""
        with contextlib.suppress(TxfsError):
            self._ensure(self.margin(), limited=False)

    def allocate(self, pages: int) -> list[Run]:
        """Takes private pages."""
        self._ensure(pages + self.margin())
        return self._pool.take(pages)

    def allocate_promised(self, pages: int) -> list[Run]:
        """Takes private pages for the commit of a prepared transaction, out of its room."""
        try:
            return self.allocate(pages)
        except TxfsError:
            self._ensure(pages + self._for_force(), limited=False)
            return self._pool.take(pages)

    def allocate_run(self, start: int, count: int) -> None:
        """Takes these very pages, to move others there. That may use half of the reserve."""
        self._check_room(count - sum(pages for _, pages in self._pool.free.within(start, count)))
        try:
            self._pool.take_run(start, count)
        except OSError as error:
            raise write_error(error) from None
        try:
            self._ensure(self.margin() - self._share(_RESERVE) // 2)
        except TxfsError:
            self._pool.add(start, count)
            raise

    def admit_branch(self, *, urgent: bool) -> None:
        """Raises unless there is room for a new one. If `urgent`, half the reserve may go."""
        self._ensure(self.margin() - (self._share(_RESERVE) // 2 if urgent else 0))

    def admit(
        self, present: Tree, draft: Draft, pages: int, shrinks: bool, *, on_branch: bool = False
    ) -> None:
        """Raises unless there is room for a commit that needs so many pages."""
        bare = pages + self._for_force()
        need = bare + (self._promises.pages if on_branch else self._promises.pages_after(draft))
        if draft.resolved:
            try:
                self._ensure(need)
            except TxfsError:
                # What others are owed has allowed for this commit, but is now reckoned anew.
                self._ensure(bare, limited=False)
            return
        reserve = self._share(_RESERVE)
        try:
            self._ensure(need + (reserve // 2 if shrinks else reserve))
        except TxfsError:
            # Renames and new times can add a little each. They must not use up all of the reserve.
            if not shrinks or added_bytes(present, draft.tree) > 0:
                raise
            try:
                self._ensure(need)
            except TxfsError as error:
                if error.errno != errno.ENOSPC:
                    raise
                advice = "to delete this much, delete less at once, or outside a transaction"
                raise TxfsError(errno.ENOSPC, f"{str(error).partition(';')[0]}; {advice}") from None

    # Giving pages back

    def surplus(self, free_pages: int, *, keep_slack: bool = True) -> int:
        """How many of so many free pages the host should have."""
        room = self._room()
        slack = self._share(_SLACK) if keep_slack and (room is None or room >= 0) else 0
        return min(free_pages, self._pool.free.pages) - self.margin() - slack

    def usage(self) -> tuple[int, int]:
        """The bytes in use, and those that writers can still have, in the file or on the host."""
        owed = self._for_force() + self._promises.pages
        free = self._pool.free.pages + self._space.pending_pages - owed
        room = self._room()
        more = self._obtainable() if room is None or room >= 0 else room
        available = free - self._share(_RESERVE) + more
        return (self._pool.allocated - free) * PAGE, max(0, available) * PAGE
