"""Reads and writes of open files, in step with the kernel's page cache."""

import contextlib
import errno
import logging
import os
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import TypeVar

import trio

from txfs.errors import ConflictError, TxfsError
from txfs.fs import attributes, contents, holes
from txfs.fs.access import Caller
from txfs.fs.paths import Paths
from txfs.fs.volume import Volume
from txfs.store.layout import PAGE
from txfs.text import decode, show
from txfs.txn.atoms import LENGTH, WRITE
from txfs.txn.locker import Locker
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.views import opening, transfers
from txfs.views.family import Family
from txfs.views.fileindex import FileIndex
from txfs.views.guard import Guard
from txfs.views.opening import Handle
from txfs.views.origin import Origin, caller_of, interrupts
from txfs.views.pagedrop import PageDrop
from txfs.views.recall import Recall
from txfs.views.usage import PendingWrite
from txfs.views.view import View
from txfs.views.watches import ChangeWatch, DataWatch, WriteBackWatch, WriteWatch

log = logging.getLogger(__name__)

T = TypeVar("T")

# The kernel holds the target's lock for the whole of a copy.
_MOST_COPIED = 256 << 20
_INSIST_PAUSE = 0.05
_WRITE_BACK_SLICE = 32 * PAGE
_DRAIN_PATIENCE = 0.01
_LENGTH_PATIENCE = 0.05
_DROP_PATIENCE, _LOCKED_PAGE_PATIENCE = 1.0, 0.03
# Each holds up to 2 MiB. Any more are served at once, which leaves the rest in the kernel.
_MOST_WAITING_WRITE_BACKS = 64


async def _open_in_time(view: View, file: int, gate: trio.Event) -> None:
    with trio.move_on_after(_LENGTH_PATIENCE):
        await gate.wait()
    view.open_gate(file, gate)


class OpenFiles:
    def __init__(self, volume: Volume, views: Family, recall: Recall, guard: Guard) -> None:
        self._volume = volume
        self._views = views
        self._plain = views.plain
        self._kernel = views.notifier.kernel
        self._maps_direct_handles = self._kernel.maps_direct_handles
        self._recall = recall
        self._guard = guard
        self._turn = trio.Lock()
        self._unreadable: deque[int] = deque(maxlen=64)
        self._overwrites: FileIndex[transfers.Overwrite] = FileIndex()
        """By node."""

    def before_opening(self, view: View, file: int, flags: int) -> None:
        view.check_open(flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY)

    async def open(self, view: View, file: int, flags: int, origin: Origin) -> Handle:
        self.before_opening(view, file, flags)
        if flags & os.O_TRUNC:
            watch = ChangeWatch(self._recall, origin, ())
            await view.write(lambda tx: opening.truncate(tx, watch.caller, file), watch)
        return self.opened(view, file, flags, caller_of(origin))

    def opened(self, view: View, file: int, flags: int, opener: Caller, mode: int = 0) -> Handle:
        """`mode` is that of a file which has been created by this call."""
        handle = opening.handle_for(view, file, flags, opener, mode, self._maps_direct_handles())
        if view is self._plain and handle.mode.reads_pages:
            view.usage.note_reading(file)
            if file in view.usage.overlong and file not in self._recall.shrunk:
                self._recall.expect_read(file, was_opened=True)
        return handle

    def close(self, handle: Handle) -> None:
        view, file = handle.view, handle.file
        view.usage.close(file, handle.mode)
        if view is self._plain and not view.usage.has_reader(file):
            self._recall.stop_expecting(file)

    def _through(
        self, handle: Handle, change: Callable[[Transaction], T]
    ) -> Callable[[Transaction], T]:
        """Every change that is made through a handle passes here."""
        return change

    def _drops(self, handle: Handle) -> list[PageDrop]:
        return self._recall.dropping.get(handle.file) if handle.view is self._plain else []

    # Reading

    async def read(self, handle: Handle, origin: Origin, offset: int, size: int) -> bytes:
        view, file, cached = handle.view, handle.file, not origin.direct

        def read(reader: Reader) -> bytes | None:
            # Asked here, since a drop may begin while the read waits for the disk.
            if self._recall.dropping and cached and self._drops(handle):
                return None
            try:
                data = contents.read(reader, file, offset, size)
            except TxfsError as error:
                if error.errno == errno.EIO:
                    self.name_unreadable(reader, file, error)
                raise
            return self._page_in(handle, offset, size, data) if cached else data

        if (data := await view.read(read, DataWatch(origin))) is None:
            data = await self._read_during_drop(handle, offset, size)
        elif not view.may_cache(file):
            await self._recall.shown(view, file)
        if view is self._plain and cached:
            view.usage.note_reading(file)
            if len(data) < size:
                self._recall.end_was_read(file)
        return data

    def _page_in(self, handle: Handle, offset: int, size: int, data: bytes) -> bytes:
        """Called in the moment in which pages are read for the kernel. Returns what it gets."""
        usage = handle.view.usage
        if handle.file in usage.writes:
            for write in usage.writes[handle.file].values():
                data = write.overtake(offset, size, data)
        usage.note_paged_in(handle.file, offset, size)
        if self._recall.dropping:
            for drop in self._drops(handle):
                drop.note(handle.file, offset, data.ljust(size, b"\0"))
        return data

    def name_unreadable(self, reader: Reader, file: int, error: TxfsError) -> None:
        """The program gets only EIO, so the log names the file, once for many reads."""
        if file not in self._unreadable:
            path = b"(file %d)" % file
            with contextlib.suppress(TxfsError):
                path = next(Paths(reader).of(file), path)
            self._unreadable.append(file)
            log.error("cannot read %s: %s; 'txfs scrub' lists all damaged files", show(path), error)

    async def _read_during_drop(self, handle: Handle, offset: int, size: int) -> bytes:
        file, passed = handle.file, None
        while (drops := self._drops(handle)) and drops[-1] is not passed:
            passed = drops[-1]
            if await passed.admit(file):
                old = contents.read(passed.before, file, offset, size)
                return self._page_in(handle, offset, size, old)
        data = contents.read(self._volume.latest, file, offset, size)
        data = self._page_in(handle, offset, size, data)
        await self._recall.await_commit(file, dropped=False)
        return data

    async def seek(self, handle: Handle, origin: Origin, offset: int, whence: int) -> int:
        """Finds the next data or hole. A store through a mapping must not pass for a hole."""
        view, file = handle.view, handle.file
        if file in view.usage.mappable:
            await self._views.registry.drop_pages(view, [file])
        try:
            return await view.read(lambda r: holes.seek(r, file, offset, whence), DataWatch(origin))
        finally:
            await self._recall.shown(view, file)

    # Writing

    async def write(self, handle: Handle, origin: Origin, offset: int, data: bytes) -> None:
        if origin.overtaken:
            await self._write_overtaken(handle, origin, offset, data)
        elif origin.direct and handle.view.usage.seems_mapped(handle.file):
            await self._write_past_mapping(handle, origin, offset, data)
        else:
            await self._write(handle, origin, offset, data)

    async def _write_overtaken(
        self, handle: Handle, origin: Origin, offset: int, data: bytes
    ) -> None:
        overwrite = transfers.Overwrite(offset)
        with self._overwrites.holding([handle.node], overwrite):
            await self._write(handle, origin, offset, data, overwrite)
            # Until the answer, the kernel can keep a last page locked that the write does not fill.
            # That one is not stale, and the drop comes to it after the others.
            fills_last = len(data) >= PAGE and (offset + len(data)) % PAGE == 0
            with trio.move_on_after(_DROP_PATIENCE if fills_last else _LOCKED_PAGE_PATIENCE):
                await self._views.registry.write_back(handle.view, [handle.file]).wait()

    async def _write_past_mapping(
        self, handle: Handle, origin: Origin, offset: int, data: bytes
    ) -> None:
        """The kernel zeroes a page from where it takes the file to end, and that looks like stores.

        It does so at a write-back, and at any time after attributes have changed the length. So it
        is told the new length first, in a way that makes it ignore the attributes on their way.
        """
        view, file, overwrite = handle.view, handle.file, transfers.Overwrite(offset)
        gate: trio.Event | None = None

        def lengthening() -> None:
            nonlocal gate
            gate = view.close_gate(file)
            self._views.registry.start_soon(_open_in_time, view, file, gate)

        async with self._overwriting(handle, overwrite):
            await self._write(handle, origin, offset, data, overwrite, lengthening)
            view.usage.note_dropping(file)
            if gate is not None:
                await self._views.notifier.lengthen({handle.node: (overwrite.end, data[-1:])})
                view.open_gate(file, gate)

    async def _write(
        self,
        handle: Handle,
        origin: Origin,
        offset: int,
        data: bytes,
        overwrite: transfers.Overwrite | None = None,
        lengthening: Callable[[], None] | None = None,
    ) -> None:
        view, file, usage = handle.view, handle.file, handle.view.usage
        caller, direct = caller_of(origin), origin.direct
        misplaced = False

        def write(tx: Transaction) -> None:
            nonlocal misplaced
            misplaced = transfers.is_misplaced(handle, origin.flags)
            if self._recall.dropping and not direct and file in usage.mappable:
                for drop in self._drops(handle):
                    drop.note_write(file, offset, data)
            if overwrite and misplaced:
                tx.lock(file, LENGTH, WRITE)
            size = attributes.get(tx, file, LENGTH).size if overwrite else 0
            transfers.write(tx, caller, handle, None if misplaced else offset, data, direct)
            if overwrite:
                start = size if misplaced else offset
                overwrite.move_to(start)
                overwrite.attempt(start + len(data))
                if lengthening and start + len(data) > size:
                    lengthening()

        pending = PendingWrite(offset, data, not (direct or origin.flags & os.O_APPEND))
        usage.begin_write(file, origin.unique, pending)
        succeeded = False
        try:
            await self._perform_write(handle, self._through(handle, write), origin)
            succeeded = True
        except TxfsError:
            if pending.was_overtaken:
                self._views.registry.write_back(view, [file])
            raise
        finally:
            usage.end_write(file, origin.unique)
            if overwrite:
                overwrite.settle(succeeded)
        if not direct:
            usage.note_paged_in(file, offset, len(data))
            if misplaced:
                # Not now: the kernel may hold those pages until this write is answered.
                self._views.registry.write_back(view, [file])
        elif pending.was_overtaken or (
            not self._kernel.drops_after_direct_write and usage.may_have_pages(file)
        ):
            await self._views.registry.drop_pages(view, [file])
        if view is self._plain:
            # Only after a write through the page cache does the kernel ask for O_SYNC's fsync.
            is_synchronous = handle.mode.direct and bool(origin.flags & os.O_DSYNC)
            await self._changed(handle, direct, is_synchronous)

    def _perform_write(
        self, handle: Handle, write: Callable[[Transaction], None], origin: Origin
    ) -> Awaitable[None]:
        return handle.view.write_data(write, WriteWatch(self._recall, origin))

    async def allocate(
        self, handle: Handle, origin: Origin, offset: int, length: int, mode: int
    ) -> None:
        file, watch = handle.file, ChangeWatch(self._recall, origin, (handle.file,), False)
        overwrite = transfers.Overwrite(offset)

        def allocate(tx: Transaction) -> None:
            holes.allocate(tx, watch.caller, file, offset, length, mode)
            if mode & ~holes.KEEP_SIZE:
                overwrite.attempt(offset + length)

        async with self._overwriting(handle, overwrite):
            await handle.view.write(self._through(handle, allocate), watch)
            overwrite.settle(True)
            await self._changed(handle, True, handle.mode.synchronous)

    @contextlib.asynccontextmanager
    async def _overwriting(
        self, handle: Handle, overwrite: transfers.Overwrite
    ) -> AsyncIterator[None]:
        """The kernel discards the old pages only after the answer, and could send one first."""
        with self._overwrites.holding([handle.node], overwrite):
            try:
                yield
            finally:
                overwrite.settle(False)
                if not overwrite.is_empty and handle.view.usage.may_be_mapped(handle.file):
                    await self._views.registry.drop_pages(handle.view, [handle.file])

    async def copy(
        self, source: Handle, start: int, target: Handle, offset: int, length: int, origin: Origin
    ) -> int:
        """Returns how many bytes were copied. As with `write`, those may be fewer than asked."""
        view = target.view
        if source.view is not view:
            raise TxfsError(errno.EXDEV)  # The kernel then reads and writes by itself.
        watch = ChangeWatch(self._recall, origin, (target.file,), False)
        copy = transfers.Copy(watch.caller, source, start, target, offset, length)
        overwrite = transfers.Overwrite(offset)

        def step(tx: Transaction) -> int:
            copy.measure(tx)
            size, copied = attributes.get(tx, target.file, LENGTH).size, copy.step(tx)
            if offset + copy.done < size:
                overwrite.attempt(offset + copy.done + copied)
            return copied

        async with self._overwriting(target, overwrite):
            while copy.done < min(copy.length, _MOST_COPIED):
                if copy.done and origin in interrupts:
                    break
                await self._recall.shown(view, source.file)
                try:
                    copied = await view.write(self._through(target, step), watch)
                except TxfsError:
                    if not copy.done:
                        raise
                    break  # The next call meets the error again.
                overwrite.settle(True)
                if not copied:
                    break
                copy.done += copied
                if copy.done < copy.length:
                    await trio.lowlevel.checkpoint()
            await self._changed(target, True, target.mode.synchronous)
        return copy.done

    async def _changed(self, handle: Handle, direct: bool, synchronous: bool) -> None:
        if handle.view is not self._plain:
            return
        if handle.file in handle.view.usage.mappable:
            for drop in self._drops(handle):
                drop.move_on([handle.file])
        elif direct:
            await self._recall.settle({handle.file})
        if synchronous:
            await self.sync(handle)

    async def sync(self, handle: Handle) -> None:
        if handle.view is self._plain:
            await self._volume.writer.sync(self._volume.store.tree.number)
        else:
            handle.view.check_open(False)  # A transaction becomes durable when it commits.

    # Stores through mappings

    async def write_back(self, handle: Handle, offset: int, pages: bytes) -> None:
        view, watch = handle.view, WriteBackWatch(handle.opener.pid)
        try:
            with self._views.registry.writing_back(handle.node):
                for at in range(0, len(pages), _WRITE_BACK_SLICE):
                    if len(pages) > _WRITE_BACK_SLICE:
                        await self._take_turn()
                    some = pages[at : at + _WRITE_BACK_SLICE]
                    await self._write_back_slice(handle, offset + at, some, watch)
        except TxfsError as error:
            if view.tx and error.errno == errno.EINTR:
                # Nobody else may ever hear that a write-back was lost.
                reason = "a signal interrupted the saving of a mapped file; run it again"
                self._volume.manager.doom(view.tx, TxfsError(errno.ECANCELED, reason))
            raise
        await self._changed(handle, False, False)

    async def _take_turn(self) -> None:
        """The kernel queues dozens of write-backs at once. Others' requests must get past them."""
        if self._turn.statistics().tasks_waiting < _MOST_WAITING_WRITE_BACKS:
            async with self._turn:
                await trio.lowlevel.checkpoint()
                # Taking a burst in is slow enough without slices in between.
                behind = -1
                while behind < (behind := self._turn.statistics().tasks_waiting):
                    with trio.move_on_after(_DRAIN_PATIENCE):
                        await self._kernel.drained()

    async def _write_back_slice(
        self, handle: Handle, offset: int, pages: bytes, watch: WriteBackWatch
    ) -> None:
        view, file = handle.view, handle.file
        if view is self._plain:
            self._guard.note_write_back(file)
        else:
            view.usage.note_mapped(file)
        self._guard.note_for_mapping(file)
        clean = await view.read(partial(self._clean, handle, offset, len(pages)), watch)
        for overwrite in list(self._overwrites.get(handle.node)):
            clean = await overwrite.mask(offset, clean, pages)
        stores = transfers.WriteBack(file, offset, clean, pages)
        await self._insist(handle, partial(self._write_stores, handle, stores), watch)
        view.usage.note_written_back(file, offset, pages)
        for drop in self._drops(handle):
            drop.note(file, offset, pages)

    def _clean(self, handle: Handle, offset: int, length: int, reader: Reader) -> bytes:
        """These pages as the kernel has them, without what a mapping has stored since."""
        file, bypassed = handle.file, handle.view.usage.bypassed(handle.file)
        if drops := self._drops(handle):
            return drops[0].clean(file, offset, length)
        if not bypassed:
            return contents.read(reader, file, offset, length)
        pages = (
            bypassed.get(at // PAGE) or contents.read(reader, file, at, PAGE)
            for at in range(offset, offset + length, PAGE)
        )
        return b"".join(page.ljust(PAGE, b"\0") for page in pages)

    def _write_stores(self, handle: Handle, stores: transfers.WriteBack, tx: Transaction) -> None:
        stores.write(tx)

    async def _insist(
        self, handle: Handle, write: Callable[[Transaction], None], watch: WriteBackWatch
    ) -> None:
        """A plain store has happened and cannot be refused. So a transaction in its way loses.

        Only one that is prepared, or is being committed, can make the write-back fail.
        """
        give_up = trio.current_time() + self._volume.manager.limits.lock_wait
        while True:
            try:
                return await handle.view.write_data(self._through(handle, write), watch)
            except TxfsError as error:
                if handle.view.tx or error.errno != errno.EBUSY:
                    raise
                doomed = [self._overrule(blocker, handle.file) for blocker in watch.blockers]
                if not any(doomed) and trio.current_time() > give_up:
                    raise
            await trio.sleep(0 if any(doomed) else _INSIST_PAUSE)

    def _overrule(self, blocker: Locker, file: int) -> bool:
        tx = self._volume.manager.transactions.get(blocker.name or b"")
        return tx is not None and self.overrule(tx, file)

    def overrule(self, tx: Transaction, file: int) -> bool:
        """Returns whether that has doomed it."""
        if tx.doomed:
            return False
        path = self._volume.path_of(tx, file)
        where = f" on {show(path)}" if path else ""
        message = (
            f"conflict{where} with a program outside any transaction: "
            "it changed the same bytes through a shared mapping; run this again"
        )
        self._volume.manager.doom(tx, ConflictError(message, decode(path) if path else None))
        return tx.doomed is not None
