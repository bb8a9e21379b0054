"""Keeps this host's kernel from showing what another host has changed.

- Attributes are cached only under the file's `SHOWN` token, and no longer than the lease is sure.
  Dropping them never blocks, so a callback is answered at once.
- Names are not cached at all. Dropping one needs its directory's lock, whose holder may be waiting
  for the very host that wants it dropped.
- Pages of a closed file go when it is next opened. Those of an open file go when a commit to it
  arrives, as after a commit on this host, and its committer waits for that.
"""

import errno
from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from typing import TypeVar

from txfs.cluster.messages import Overrule
from txfs.cluster.tokens.locks import Stranger
from txfs.cluster.volume import MAY_OPEN, MAY_SHOW, SharedVolume
from txfs.errors import TxfsError
from txfs.fs import attributes, keys
from txfs.fs.access import Caller
from txfs.fs.volume import Volume
from txfs.store.btree import Tree
from txfs.txn.locker import Locker
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.txn.waiting import Watch
from txfs.views.data import OpenFiles
from txfs.views.family import Family
from txfs.views.guard import Guard
from txfs.views.nodes import CONTROL
from txfs.views.opening import Handle
from txfs.views.origin import Origin
from txfs.views.pagedrop import PageDrop
from txfs.views.recall import Recall
from txfs.views.view import PlainView, View
from txfs.views.watches import CallerWatch

T = TypeVar("T")

_KERNEL_SLACK = 0.05
"""The kernel counts a time-out from the moment that it gets the answer, and in coarse ticks."""


class SharedPlainView(PlainView):
    _volume: SharedVolume
    vet: Callable[[int, int | None], Awaitable[None]]
    evict: Callable[[int], None]
    note_mappable: Callable[[int], None]
    """`Guests` supplies these three."""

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
        if self.guest_of and isinstance(watch, CallerWatch):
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
    _unbegun: PageDrop | None = None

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

        async def finish() -> None:
            if self._unbegun is drop:
                self._unbegun = None
            await self._finish_drop(until_dropped, drop)

        return finish


def _differs(file: int, before: Tree, after: Tree) -> bool:
    with suppress(TxfsError):  # The old version of a host that was out may have been overwritten.
        return before.get(keys.inode_key(file)) != after.get(keys.inode_key(file))
    return True


class SharedFiles(OpenFiles):
    _volume: SharedVolume
    _plain: SharedPlainView
    look_for_rivals: Callable[[int], Awaitable[None]]

    def __init__(self, volume: Volume, views: Family, recall: Recall, guard: Guard) -> None:
        super().__init__(volume, views, recall, guard)
        self._purging: dict[Handle, object] = {}
        """The handles whose opening has dropped doubted pages, and the mark of that doubt."""
        self._unreported: set[int | Handle] = set()
        """Files and handles whose next sync has to tell of a loss."""

    async def open(self, view: View, file: int, flags: int, origin: Origin) -> Handle:
        handle, plain = await super().open(view, file, flags, origin), self._plain
        if view is plain:
            try:
                await plain.read(partial(self._hold, file), Watch())
                if handle.mode.mappable and file in plain.guest_of:
                    await self.look_for_rivals(file)
            except TxfsError:
                self.close(handle)
                raise
            if mark := plain.doubted.get(file):
                handle.keeps_pages, self._purging[handle] = False, mark
        return handle

    def _hold(self, file: int, reader: Reader) -> None:
        self._plain.note_opening(file)
        attributes.get(reader, file)  # Another host may have purged it since the lookup.

    def opened(self, view: View, file: int, flags: int, opener: Caller, mode: int = 0) -> Handle:
        was_mappable = file in view.usage.mappable
        handle = super().opened(view, file, flags, opener, mode)
        if view is self._plain and handle.mode.mappable and not was_mappable:
            self._plain.note_mappable(file)
        handle.keeps_pages = view is not self._plain or file not in self._plain.doubted
        return handle

    def close(self, handle: Handle) -> None:
        super().close(handle)
        plain = self._plain
        plain.lost.pop(handle, None)
        self._unreported.discard(handle)
        if (mark := self._purging.pop(handle, None)) and plain.doubted.get(handle.file) is mark:
            del plain.doubted[handle.file]
        self._volume.peers.tokens.reconsider()

    def lose(self, handles: Iterable[Handle], why: str) -> None:
        self._plain.lost |= dict.fromkeys(handles, why)

    def fail_next_syncs(self, files: set[int], handles: Iterable[Handle]) -> None:
        """As Linux does: once for each open handle, or else for the first that is opened later."""
        self._unreported |= {*files, *(one for one in handles if one.file in files)}

    async def read(self, handle: Handle, origin: Origin, offset: int, size: int) -> bytes:
        data = await super().read(handle, origin, offset, size)
        self._plain.check_handle(handle)
        return data

    async def write(self, handle: Handle, origin: Origin, offset: int, data: bytes) -> None:
        if self._plain.guest_of and handle.view is self._plain:
            await self._plain.vet(origin.pid, handle.file)
        await super().write(handle, origin, offset, data)

    async def write_back(self, handle: Handle, offset: int, pages: bytes) -> None:
        plain, file = self._plain, handle.file
        if handle.view is not plain:
            return await super().write_back(handle, offset, pages)
        try:
            if file in plain.guest_of:
                self._guard.note_for_mapping(file)
                plain.evict(file)
            plain.check_handle(handle)
            if plain.guest_of:
                await plain.vet(handle.opener.pid, None)
            await super().write_back(handle, offset, pages)
        except TxfsError:
            # The kernel keeps the refused bytes, and would show them as the file's.
            plain.doubt({file})
            self._views.registry.write_back(plain, [file])
            raise

    def _through(
        self, handle: Handle, change: Callable[[Transaction], T]
    ) -> Callable[[Transaction], T]:
        """Checked in the operation itself, which may have waited while the host was out."""

        def checked(tx: Transaction) -> T:
            self._plain.check_handle(handle)
            return change(tx)

        return checked

    async def sync(self, handle: Handle) -> None:
        if handle.view is self._plain:
            self._check_synced(handle)
            if handle.file < CONTROL:  # What other hosts have written to it counts too.
                await self._plain.read(lambda reader: attributes.get(reader, handle.file), Watch())
        await super().sync(handle)
        if handle.view is self._plain:
            self._check_synced(handle)

    def _check_synced(self, handle: Handle) -> None:
        if due := self._unreported & {handle, handle.file}:
            self._unreported -= due
            raise TxfsError(
                errno.EIO, "this host was out of the cluster, and may have lost changes"
            )
        self._plain.check_handle(handle)

    def _overrule(self, blocker: Locker, file: int) -> bool:
        if not isinstance(blocker, Stranger):
            return super()._overrule(blocker, file)
        order = Overrule((self._volume.tree, file), blocker.name or b"")
        self._volume.peers.post.send(blocker.host, order)
        return False
