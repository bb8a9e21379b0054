"""Commits and prepares: from a transaction's private copies to the store.

A commit installs the copies as the store's next version and releases its locks at once. Only then
does it wait for the sync, which it shares with others (Ylönen et al.). Whoever reads the new state
commits later in the same order, so nothing durable can depend on something that is not.
"""

import contextlib
import errno
from collections.abc import Awaitable, Callable
from typing import Protocol

import trio

from txfs.errors import TxfsError
from txfs.store.draft import Draft
from txfs.store.durability.streaming import StreamingDraft
from txfs.store.layout import Extent
from txfs.store.stalls.attempts import GrowthAttempts, LongAttempts, Stalled
from txfs.store.steps import in_turns
from txfs.store.store import Store
from txfs.store.writer import Writer
from txfs.txn import prepared
from txfs.txn.chores import Chores, SmallSteps, in_slices, take_slice
from txfs.txn.kept import KeptVersions, Pin
from txfs.txn.locker import Request
from txfs.txn.transaction import Transaction

_FEW_STEPS = 64


class Meaning(Protocol):
    """What the layer above knows about the items in the store."""

    def install(self, tx: Transaction, draft: Draft) -> SmallSteps:
        """Installs the changes of `tx`."""

    def installing(self, tx: Transaction, draft: Draft) -> contextlib.AbstractContextManager[None]:
        """Around an install that lets others run. The commit follows with no task switch."""

    def describe(self, tx: Transaction, request: Request) -> bytes | None:
        """The path that a request is about, if the owner of `tx` may know it."""

    async def narrow(self, tx: Transaction, path: bytes) -> Pin:
        """Pins only what is below a path, of the forced version that `tx` reads."""

    async def make_branch_of(self, tx: Transaction) -> tuple[bytes, list[Extent]]:
        """Forks the present and installs `tx` there. Returns the name, and the pages it took."""

    async def reclaim(self) -> None:
        """Drops whatever takes space and is no longer needed."""


class Committer:
    def __init__(
        self,
        writer: Writer,
        store: Store,
        meaning: Meaning,
        kept: KeptVersions,
        chores: Chores,
        versions_grew: Callable[[], None],
    ) -> None:
        self._writer = writer
        self.store = store
        self._meaning = meaning
        self._kept = kept
        self._chores = chores
        self._versions_grew = versions_grew

    async def reclaim(self) -> None:
        """Makes room. If this fails, the next try meets the error itself and is judged by that."""
        await self._chores.finish()
        with contextlib.suppress(TxfsError):
            await self._meaning.reclaim()
        with contextlib.suppress(TxfsError):
            await self._writer.force()

    async def install(self, tx: Transaction) -> Draft | None:
        """Commits a frozen transaction."""
        if not (tx.has_changes or tx.prepared):
            if tx.locks.may_keep(tx.locker):
                await in_slices(tx.locks.enter_notes(tx.locker))
            self.adopt(tx, None)
            return None
        return await self._with_draft(tx, self._commit)

    async def prepare(self, tx: Transaction) -> None:
        """Stores a frozen transaction, with room for its commit."""
        tx.note_preparing()
        await self._with_draft(tx, self._prepare)

    async def install_stranger(self, tx: Transaction) -> Draft:
        """Commits the changes of a transaction of another tree, and leaves its locks alone."""

        async def commit(_: Transaction, draft: Draft) -> None:
            with GrowthAttempts():
                self.store.commit(draft, shrinks=True)  # Saving work is worth some of the reserve.
            self._writer.committed()

        return await self._with_draft(tx, commit)

    async def finish_plain(self, tx: Transaction, draft: Draft, rest: SmallSteps) -> None:
        """Commits a plain operation whose install has turned out to be long."""
        tx.locks.record_claims(tx.locker)
        with trio.CancelScope(shield=True):
            async with self._writer.drafting():
                await in_slices(rest)
                self.adopt(tx, draft)

    async def _commit(self, tx: Transaction, draft: Draft) -> None:
        self.adopt(tx, draft)

    async def _prepare(self, tx: Transaction, trial: StreamingDraft) -> None:
        await in_turns(prepared.save(tx, trial))
        self._writer.committed()
        tx.note_prepared()

    async def _with_draft(
        self, tx: Transaction, use: Callable[[Transaction, StreamingDraft], Awaitable[None]]
    ) -> Draft:
        """Installs `tx` in a draft. A long install goes in slices, so that readers are served."""
        reclaimed, attempts = False, LongAttempts()
        while True:
            await self._writer.wait_ready()
            try:
                async with self._writer.drafting():
                    draft = self._draft_for(tx)
                    try:
                        await self._fill(tx, draft, attempts)
                        await use(tx, draft)
                        return draft
                    finally:
                        if (draft.placed or draft.ahead) and self.store.number < draft.tree.number:
                            draft.abandon()
                        if draft.is_long:
                            self._chores.add(draft.take_apart())
            except Stalled as stalled:
                remedy: Awaitable[None] = stalled.wait()
            except TxfsError as error:
                if error.errno != errno.ENOSPC or reclaimed:
                    raise
                reclaimed, remedy = True, self.reclaim()
            await remedy

    async def _fill(self, tx: Transaction, draft: StreamingDraft, attempts: LongAttempts) -> None:
        with self._meaning.installing(tx, draft):
            with attempts:
                if take_slice(steps := self._meaning.install(tx, draft), _FEW_STEPS):
                    await in_slices(steps)
            if draft.is_long and not tx.preparing:
                await self._writer.write_ahead(draft)
            if tx.locks.may_keep(tx.locker):
                await in_slices(tx.locks.enter_notes(tx.locker))

    def _draft_for(self, tx: Transaction) -> StreamingDraft:
        store = self.store
        allocate = store.budget.allocate_promised if tx.prepared else store.budget.allocate
        return StreamingDraft(store.draft(), store.space, allocate, store.commits.longest_segment)

    def adopt(self, tx: Transaction, draft: Draft | None) -> None:
        """The commit point: from here on everyone reads the draft."""
        before, locks, locker = self.store.tree, tx.locks, tx.locker
        if draft and tx.prepared:
            draft.resolve(tx.name)
        records = len(draft.records) if draft else 0
        if draft and records:
            with GrowthAttempts():
                self.store.commit(draft, shrinks=not tx.grows)
            self._writer.committed()
        if locks.commit(locker, records > 0, lambda: self._kept.keep(locker, before, records)):
            self._versions_grew()
