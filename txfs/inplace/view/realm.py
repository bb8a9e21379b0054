"""Serves a `HostVolume`. It differs from a mount where files are opened and where work ends."""

import errno
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from txfs.changes import reverting
from txfs.changes.selection import Selection
from txfs.control.lifecycle import Lifecycle
from txfs.control.realms import Realm
from txfs.control.session import Session
from txfs.errors import ConflictError, TxfsError
from txfs.fs.access import Caller
from txfs.inplace.view.volume import HostVolume, needs_a_mount
from txfs.text import encode, show
from txfs.txn.transaction import Options, State, Transaction
from txfs.txn.workspace import Mark
from txfs.views.data import OpenFiles
from txfs.views.opening import Handle
from txfs.views.view import View

_COMMANDS = {
    *("begin", "commit", "abort", "keep", "outcome", "savepoint", "rollback", "release"),
    *("lock", "add", "append", "commit_files", "diff", "revert", "status", "sync"),
}
_NOT_ONLY_CACHED_READS = os.O_ACCMODE | os.O_TRUNC | os.O_DIRECT


class _HostFiles(OpenFiles):
    _volume: HostVolume

    def before_opening(self, view: View, file: int, flags: int) -> None:
        super().before_opening(view, file, flags)
        host, access = self._volume.store.tree, flags & os.O_ACCMODE
        original = host.originals.by_number.get(file)
        if (
            original
            and view.tx
            and not flags & os.O_TRUNC
            and view.tx.changes_to(file).cuts.get(file)
        ):
            before = original.version
            host.reading.open(original, reads=access != os.O_WRONLY, writes=access != os.O_RDONLY)
            if original.version != before:
                view.usage.note_changed([file])
                self._views.notifier.attributes_now([view.base | file])

    def opened(self, view: View, file: int, flags: int, opener: Caller, mode: int = 0) -> Handle:
        if view.tx and not flags & _NOT_ONLY_CACHED_READS and file not in view.tx.touched:
            self._send_ahead(view, file)
        return super().opened(view, file, flags, opener, mode)

    def _send_ahead(self, view: View, file: int) -> None:
        """A short file has just been read whole, so the kernel need not ask for its pages.

        Storing a page waits for its lock. Only a request through another handle could hold that.
        """
        host = self._volume.store.tree
        usage = view.usage
        if usage.is_open(file) or usage.may_have_pages(file) or not usage.knows_end(file):
            return
        if (original := host.originals.by_number.get(file)) and (
            data := host.reading.offer(original)
        ):
            with suppress(OSError):  # Then it asks.
                self._kernel.store(view.base | file, 0, data)
                usage.note_paged_in(file, 0, len(data))

    def close(self, handle: Handle) -> None:
        super().close(handle)
        host = self._volume.store.tree
        if (original := host.originals.by_number.get(handle.file)) and host.reading.is_due(
            original
        ):
            self._views.registry.start_soon(host.reading.verify, original)


class _HostLifecycle(Lifecycle):
    """A commit that fails leaves the transaction open and whole, so that it can still be saved."""

    _volume: HostVolume
    _whole: Mark | None = None
    """While only a part is being committed."""
    _lost: Sequence[str] = ()
    """The paths of the last conflict."""

    def begin(
        self,
        caller: Caller,
        name: bytes | None,
        options: Options,
        retrying: Transaction | None = None,
    ) -> Transaction:
        if options.read_only:
            raise needs_a_mount("--read-only")
        for other in self._manager.transactions:
            raise TxfsError(
                errno.EBUSY,
                f"this view of {show(self._volume.path)} is for transaction {show(other)} alone; "
                "use 'txfs savepoint' or a nested 'txfs run'",
            )
        self._volume.start_clock(options.timeout)
        self._volume.look_anew()
        self._lost = self._lost if retrying else ()
        tx = super().begin(caller, name, options)
        tx.note_alone()  # Other programs are met at the commit, on the host.
        return tx

    async def start(self, session: Session, tx: Transaction) -> None:
        if self._lost:
            await self._volume.turns.take(map(encode, self._lost), partial(self._check, session))
            self._volume.look_anew()

    def _check(self, session: Session) -> None:
        session.watch.check_signals()
        self._volume.check_clock()

    async def _freeze_part(
        self, session: Session, selection: Selection, tx: Transaction, check: Callable[[], None]
    ) -> None:
        tx.check_usable()
        self._require_no_part_open(tx, runs=True)
        with self._views.paused(tx):
            perform = self.perform(session, tx)
            drop_rest = await reverting.unselected(perform, session.caller, selection)
            whole = tx.workspace.mark()
            try:
                if drop_rest:
                    await drop_rest()
                await self._manager.freeze(tx, check)
            except TxfsError:
                _restore(tx, whole)
                raise
            self._whole = whole

    async def _install(self, session: Session, tx: Transaction) -> None:
        whole, self._whole = self._whole, None
        failure = None
        try:
            if tx.has_changes:
                from txfs.inplace.view import delivery

                failure = await delivery.deliver(self._volume, tx, partial(self._check, session))
        except Exception as error:
            self._lost = list(error.conflicts) if isinstance(error, ConflictError) else ()
            tx.thaw()
            if whole:
                _restore(tx, whole)
            raise
        finally:
            self._volume.turns.give_up()
        tx.thaw()
        tx.keep_as(None)
        await self._manager.abort(tx)  # The host has the changes now, so the copies can go.
        await self._views.retire(tx)
        if failure:
            raise failure


def _restore(tx: Transaction, whole: Mark) -> None:
    if tx.state is State.ACTIVE:
        tx.workspace.return_to(whole)
        tx.workspace.unmark(whole)


class HostRealm(Realm):
    files_type = _HostFiles
    lifecycle_type = _HostLifecycle
    spans_views = False

    def check_command(self, name: str) -> None:
        if name not in _COMMANDS:
            raise needs_a_mount(f"'{name}'")
