"""Keeps a host stocked with pages and file numbers, so that an operation seldom waits for them."""

import errno
from collections import deque
from collections.abc import Callable
from typing import NoReturn

from txfs.cluster.messages import Files, Pages, WantFiles, WantPages
from txfs.cluster.post import Post
from txfs.cluster.replica.space import shortage
from txfs.cluster.replica.store import SharedStore
from txfs.cluster.standing import Elsewhere
from txfs.errors import TxfsError
from txfs.store.layout import PAGE
from txfs.store.stalls.attempts import present_attempt

_SAFES_IN_STOCK = 4
FILES_PER_BLOCK = 1 << 16


class Supply:
    def __init__(self, post: Post, store: SharedStore, on_block: Callable[[range], None]) -> None:
        self._post = post
        self._standing = post.standing
        self._store = store
        self._pool = store.space.pool
        self._on_block = on_block
        self.stock = _SAFES_IN_STOCK * store.safe.size // PAGE
        """So many pages are asked for at a time. They take no space until they are used."""
        self._missed = 0
        self._blocks: deque[range] = deque()
        self._asking_for_pages = self._asking_for_files = False
        self._pool.on_shortage = self._short_of

    def end_epoch(self) -> None:
        """Its file numbers go too: their tokens would have to be told to the next coordinator."""
        self._blocks.clear()
        self._asking_for_pages = self._asking_for_files = False

    @property
    def is_stocked(self) -> bool:
        return bool(self._blocks) and self._pool.holes.pages >= self._wanted_pages()

    def _wanted_pages(self) -> int:
        return self.stock // 2 + self._missed

    def restock(self) -> None:
        if not self._standing.running:
            return
        holes, wanted = self._pool.holes.pages, self._wanted_pages()
        if holes < wanted and not self._asking_for_pages:
            self._asking_for_pages = True
            self._post.spawn(self._get_pages, wanted - holes + self.stock // 2)
        if sum(map(len, self._blocks)) < FILES_PER_BLOCK // 2 and not self._asking_for_files:
            self._asking_for_files = True
            self._post.spawn(self._get_files)

    def tick(self) -> None:
        self.restock()
        if (surplus := self._pool.holes.pages - self._wanted_pages() - self.stock) > self.stock:
            self._post.send(self._post.coordinator, Pages(self._pool.take_holes(surplus)))

    async def _ask(self, request: WantPages | WantFiles) -> object:
        try:
            replies = await self._post.call([self._post.coordinator], request)
        except TxfsError:
            return None
        return next(iter(replies.values())) if replies else None

    async def _get_pages(self, count: int) -> None:
        if isinstance(reply := await self._ask(WantPages(count)), Pages):
            self._pool.add_grant(reply.runs)
        self._asking_for_pages = False
        self._standing.changed()

    async def _get_files(self) -> None:
        if isinstance(reply := await self._ask(WantFiles()), Files):
            self._blocks.append(range(reply.first, reply.end))
            self._on_block(self._blocks[-1])
        self._asking_for_files = False
        self._standing.changed()

    def _has_restocked(self) -> bool:
        self.restock()
        return self.is_stocked

    def _short_of(self, pages: int) -> NoReturn:
        """Outside an attempt, the writer is told ENOSPC. It then forces, and so waits for more."""
        self._missed = max(self._missed, pages)
        self.restock()
        if present_attempt():
            raise Elsewhere(self._standing, self._has_restocked)
        raise shortage()

    async def before_force(self) -> None:
        budget, standing = self._store.budget, self._standing
        self._missed = max(self._missed, budget.margin() - self._pool.free.pages)
        await standing.for_ever_until(lambda: not standing.running or self._has_restocked())
        self._missed = 0

    def new_file(self) -> int:
        if not self._blocks:
            self.restock()
            if present_attempt():
                raise Elsewhere(self._standing, self._has_restocked)
            raise TxfsError(errno.EAGAIN, "this host is waiting for file numbers; try again")
        block = self._blocks.popleft()
        if len(block) > 1:
            self._blocks.appendleft(block[1:])
        return block[0]
