"""Reads, writes and write-backs of open files, while other hosts may change the same files."""

import errno
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import TypeVar

from txfs.cluster.messages import Overrule
from txfs.cluster.mount.caches import SharedPlainView, SharedRecall
from txfs.cluster.mount.overlaps import Refusal, first_overlap
from txfs.cluster.tokens.locks import Stranger
from txfs.cluster.volume import SharedVolume
from txfs.errors import TxfsError
from txfs.fs import attributes
from txfs.fs.access import Caller
from txfs.fs.volume import Volume
from txfs.text import show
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
from txfs.views.recall import Recall
from txfs.views.transfers import WriteBack
from txfs.views.view import View
from txfs.views.watches import WriteWatch

log = logging.getLogger(__name__)

T = TypeVar("T")

_REFUSALS_KEPT = 16


class SharedFiles(OpenFiles):
    _volume: SharedVolume
    _plain: SharedPlainView
    _recall: SharedRecall
    look_for_rivals: Callable[[int], Awaitable[None]]
    handles_of: Callable[[int], list[Handle]]
    """The realm supplies these two. The handles are those outside transactions."""

    def __init__(self, volume: Volume, views: Family, recall: Recall, guard: Guard) -> None:
        super().__init__(volume, views, recall, guard)
        self._purging: dict[Handle, object] = {}
        """The handles whose opening has dropped doubted pages, and the mark of that doubt."""
        self._unreported: set[int | Handle] = set()
        """Files and handles whose next sync has to tell of a loss."""
        self.refusals: deque[Refusal] = deque(maxlen=_REFUSALS_KEPT)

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

    async def _perform_write(
        self, handle: Handle, write: Callable[[Transaction], None], origin: Origin
    ) -> None:
        plain = self._plain
        if handle.view is not plain:
            return await super()._perform_write(handle, write, origin)
        if plain.has_guests():
            await plain.vet(origin.pid, handle.node)
        watch = WriteWatch(self._recall, origin)
        committed = partial(plain.usage.end_write, handle.file, origin.unique)
        await self._volume.manager.perform_plain_telling(write, watch, committed)

    async def write_back(self, handle: Handle, offset: int, pages: bytes) -> None:
        plain, file = self._plain, handle.file
        if handle.view is not plain:
            return await super().write_back(handle, offset, pages)
        try:
            if file in plain.guest_of:
                self._guard.note_for_mapping(file)
                plain.evict(file)
            plain.check_handle(handle)
            if plain.has_guests():
                await plain.vet(handle.opener.pid, None)
            await super().write_back(handle, offset, pages)
        except TxfsError:
            # The kernel keeps the refused bytes, and would show them as the file's.
            plain.doubt({file})
            self._views.registry.write_back(plain, [file])
            raise

    def _write_stores(self, handle: Handle, stores: WriteBack, tx: Transaction) -> None:
        """The operation commits only on the file's latest version, and runs again if need be."""
        foreign = [drop for drop in self._drops(handle) if drop in self._recall.foreign]
        if foreign and (offset := first_overlap(stores, tx.unlocked(), foreign)) is not None:
            raise self._refuse(handle, offset)
        super()._write_stores(handle, stores, tx)

    def _refuse(self, handle: Handle, offset: int) -> TxfsError:
        """Its programs must not build on stores that are gone, and may never call `msync`."""
        path = self._plain.path_of(handle.file)
        why = (
            f"stores through a mapping of {show(path)} were refused, since another host had "
            f"changed the same bytes (at offset {offset}); two hosts cannot share a mapping, "
            "so use it on one host at a time"
        )
        log.warning("%s. Programs that could map it here get EIO until they open it again", why)
        self.refusals.append(Refusal(handle.opener.uid, path, why))
        self.lose((one for one in self.handles_of(handle.file) if one.mode.mappable), why)
        return TxfsError(errno.EIO, why)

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
