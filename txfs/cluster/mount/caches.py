"""Keeps this host's kernel from showing what another host has changed.

- Attributes are cached only under the file's `SHOWN` token, and no longer than the lease is sure.
  Dropping them never blocks, so a callback is answered at once.
- Names are not cached at all. Dropping one needs its directory's lock, whose holder may be waiting
  for the very host that wants it dropped.
- Pages of a closed file go when it is next opened. Those of an open file go when a commit to it
  arrives, as after a commit on this host, and its committer waits for that.
"""

import errno
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import TypeVar

from txfs.cluster.volume import MAY_OPEN, MAY_SHOW, SharedVolume
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.paths import Paths
from txfs.fs.volume import Volume
from txfs.store.btree import Tree
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed, Reader
from txfs.txn.waiting import Watch
from txfs.views.family import Family
from txfs.views.inotify.news import News
from txfs.views.opening import Handle
from txfs.views.pagedrop import PageDrop
from txfs.views.recall import Recall
from txfs.views.view import PlainView
from txfs.views.watches import CallerWatch

T = TypeVar("T")

_KERNEL_SLACK = 0.05
"""The kernel counts a time-out from the moment that it gets the answer, and in coarse ticks."""


class SharedPlainView(PlainView):
    _volume: SharedVolume
    vet: Callable[[int, int | None], Awaitable[None]]
    evict: Callable[[int], None]
    note_mappable: Callable[[int], None]
    has_guests: Callable[[], bool]
    """`Guests` supplies these four."""

    def __init__(self, number: int, volume: Volume, way: tuple[bytes, ...]) -> None:
        super().__init__(number, volume, way)
        self._tokens = self._volume.peers.tokens
        self._standing = self._volume.peers.post.standing
        self.doubted: dict[int, object] = {}
        """Files whose pages may be stale, each with a mark of the last cause."""
        self.followed: set[int] = set()
        """Of those, the ones that were open."""
        self.lost: dict[Handle, str] = {}
        """Handles that give EIO, and why."""
        self.guest_of: dict[int, object] = {}
        """Files that another host had locked first, each with a mark of the last time."""
        self._is_answer_late = False

    async def read(self, operation: Callable[[Reader], T], watch: Watch) -> T:
        with self._standing.on_behalf_of(watch):
            result = await self._volume.read(partial(self._read_unless_ended, operation))
        self._is_answer_late = False
        return result

    async def write(self, operation: Callable[[Transaction], T], watch: Watch) -> T:
        if self.has_guests() and isinstance(watch, CallerWatch):
            await self.vet(watch.pid, None)
        store, before = self._volume.store, 0

        def noting(tx: Transaction) -> T:
            nonlocal before
            before = store.number
            return operation(tx)

        result = await super().write(noting, watch)
        self._is_answer_late = store.number > before + 1
        return result

    def is_calm(self) -> bool:
        """Each answer depends on the lease and on tokens."""
        return False

    def is_behind(self) -> bool:
        return not self._standing.in_touch

    async def until_current(self, watch: Watch) -> None:
        with self._standing.on_behalf_of(watch):
            await self._standing.until(lambda: self._standing.in_touch)

    def note_opening(self, file: int) -> None:
        for piece in (MAY_OPEN, MAY_SHOW):
            self._tokens.require([(self._volume.tree, file)], piece)

    def may_cache(self, file: int) -> bool:
        """It also sets `cache_times`, for the answer that follows."""
        standing = self._standing
        self.cache_times = max(0, standing.lease_left - _KERNEL_SLACK), 0
        if self._is_answer_late or not standing.running or not super().may_cache(file):
            return False
        return self._tokens.holds((self._volume.tree, file), MAY_SHOW)

    def only_leads_to_control(self, file: int) -> bool:
        """So that `status` can say what is wrong, and the mount can be unmounted."""
        return file == keys.ROOT and (not self._standing.is_leased or self._standing.has_given_up)

    def doubt(self, files: set[int]) -> None:
        """Other hosts may change these from now on."""
        self.usage.note_changed(self.held.keys() & files)
        for file in self.usage.with_pages(files):
            self.doubted[file] = object()
            if self.usage.is_open(file):
                self.followed.add(file)

    def follows(self, file: int) -> bool:
        return file in self.followed and self.usage.is_open(file)

    def path_of(self, file: int) -> bytes:
        """From the mount's root, for a message."""
        with suppress(TxfsError):
            for path in Paths(Fixed(self._volume.store.tree)).of(file):
                return b"/".join((*self.way, path))
        return b"(file %d)" % file

    def check_handle(self, handle: Handle) -> None:
        if why := self.lost.get(handle):
            raise TxfsError(errno.EIO, why)

    def _forgotten(self, file: int) -> None:
        super()._forgotten(file)
        self.doubted.pop(file, None)
        self.followed.discard(file)


class SharedFamily(Family):
    plain_type = SharedPlainView
    plain: SharedPlainView
    open_elsewhere: frozenset[int] = frozenset()
    """As of the last time that the other hosts were asked."""

    def is_open(self, file: int) -> bool:
        return file in self.open_elsewhere or super().is_open(file)

    def open_files(self) -> set[int]:
        """On this host, as `is_open` counts them."""
        views = (view for view in self._by_subject.values() if view.tx and not view.tx.kept)
        return {file for view in (self.plain, *views) for file in view.usage.open_files()}


class SharedRecall(Recall):
    _view: SharedPlainView

    def __init__(self, volume: Volume, views: Family, announce: Callable[[News], None]) -> None:
        super().__init__(volume, views, announce)
        self._unbegun: PageDrop | None = None
        self.foreign: set[PageDrop] = set()
        """The drops that are under way for other hosts' commits."""

    def follow(self, before: Tree) -> Callable[[], Awaitable[None]] | None:
        """In the moment in which another host's commit arrives. Returns the work that is left."""
        view, store = self._view, self._volume.store
        view.followed &= view.usage.open_files()
        files = {file for file in view.followed if _differs(file, before, store.tree)}
        if not files:
            return None
        view.usage.note_changed(files)
        if self._unbegun and files <= self._unbegun.files:
            self._unbegun.extend_to(store.tree)
            return None
        until_dropped = ExitStack()
        until_dropped.enter_context(view.uncached(files))
        until_dropped.enter_context(store.space.keeping(before.number))
        drop = self._unbegun = self._begin_drop(until_dropped, files, files, before)
        self.foreign.add(drop)
        until_dropped.callback(self.foreign.remove, drop)

        async def finish() -> None:
            if self._unbegun is drop:
                self._unbegun = None
            await self._finish_drop(until_dropped, drop)

        return finish


def _differs(file: int, before: Tree, after: Tree) -> bool:
    with suppress(TxfsError):  # The old version of a host that was out may have been overwritten.
        return before.get(keys.inode_key(file)) != after.get(keys.inode_key(file))
    return True
