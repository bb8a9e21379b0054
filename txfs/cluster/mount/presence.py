"""Connects a host's mount with its cluster."""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial

import trio

from txfs.cluster.messages import (
    Inquiry,
    Key,
    Overrule,
    Rights,
    Survey,
    Surveyed,
    Transactions,
    Unlocked,
    Uses,
    WhoUses,
)
from txfs.cluster.mount.news import Newsroom
from txfs.cluster.mount.realm import SharedRealm, open_transactions
from txfs.cluster.parts import Parts
from txfs.cluster.presence import Presence
from txfs.control.realms import Realms
from txfs.fs.volume import Volume
from txfs.store.btree import Tree
from txfs.store.root import Snapshot
from txfs.txn.transaction import Transaction
from txfs.txn.waiting import Watch
from txfs.views.nodes import CONTROL
from txfs.views.watches import CallerWatch, WriteBackWatch

# As on one host, a drop of pages can be stuck behind a write that waits for a transaction.
_SETTLE_PATIENCE = 5.0
_LOST_LOCKS = "this host was out of the cluster, and has lost its locks on this file; open it again"
_LOST_WRITES = "this host was out of the cluster, and its last writes may be lost; open it again"


class MountPresence(Presence):
    def __init__(self, parts: Parts, realms: Realms) -> None:
        self._parts = parts
        self._realms = realms
        self._newsroom = Newsroom(realms)
        self._fence = self._all()[0].fence
        self._unsettled: set[trio.Event] = set()
        parts.tokens.on_grant = self._note_grant
        parts.post.serve(Survey, self._survey)
        parts.post.serve(Inquiry, self._inquiry)
        parts.post.serve(WhoUses, self._uses)
        parts.post.on(Unlocked, self._unlocked)
        parts.post.on(Overrule, self._overrule)

    def _all(self) -> list[SharedRealm]:
        return [realm for realm in self._realms if isinstance(realm, SharedRealm)]

    def _of(self, key: Key) -> SharedRealm | None:
        return next((realm for realm in self._all() if realm.volume.tree == key[0]), None)

    # The kernel's caches

    def recall(self, key: Key) -> Callable[[], Awaitable[None]] | None:
        if not (realm := self._of(key)) or key[1] not in (view := realm.views.plain).held:
            return None
        view.doubt({key[1]})
        if realm.views.notifier.attributes_now([view.base | key[1]]):
            return partial(realm.recall.drop_attributes, [key[1]])
        return None

    async def recall_all(self) -> None:
        for realm in self._all():
            files = {file for file in realm.views.plain.held if file < CONTROL}
            realm.views.plain.doubt(files)
            realm.guard.end_epoch()
            await realm.recall.drop_attributes(files)

    def is_open(self, key: Key) -> bool:
        return bool((realm := self._of(key)) and realm.views.plain.usage.is_open(key[1]))

    def follows(self, key: Key) -> bool:
        return bool((realm := self._of(key)) and realm.views.plain.follows(key[1]))

    def open_files(self) -> Iterator[Key]:
        for realm in self._all():
            yield from ((realm.volume.tree, file) for file in realm.views.plain.usage.open_files())

    # What other hosts have done

    def _start(self, work: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            try:
                await work()
            finally:
                self._unsettled.remove(done)
                done.set()

        self._unsettled.add(done := trio.Event())
        self._realms.registry.start_soon(run)

    async def settled(self) -> None:
        with trio.move_on_after(_SETTLE_PATIENCE):
            for done in list(self._unsettled):
                await done.wait()

    def uses(self, volume: Volume) -> bool:
        return self._realms.of_volume(volume) is not None

    def advanced(self, volume: Volume, before: Tree) -> None:
        if isinstance(realm := self._realms.of_volume(volume), SharedRealm):
            if rest := realm.recall.follow(before):
                self._start(rest)
            self._newsroom.note(realm, before)

    def prepared(self, tx: Transaction) -> None:
        self._realms.mount.guard.restore(tx)

    def ended(self, subject: Transaction | Snapshot | Volume) -> None:
        if isinstance(subject, Volume):
            self._start(partial(self._realms.end_branch, subject))
        else:
            self._start(partial(self._realms.mount.views.retire, subject))

    async def is_watched(self) -> bool:
        return await self._realms.announcer.is_watched()

    async def finish_news(self) -> None:
        await self._newsroom.finish()

    async def ousted(self, lost_commits: bool) -> None:
        for realm in self._all():
            plain = realm.views.plain
            handles = [one for one in self._realms.handles.values() if one.view is plain]
            realm.files.fail_next_syncs(realm.volume.take_unsynced_files(), handles)
            if lost_commits:
                realm.files.lose((one for one in handles if one.mode.writes), _LOST_WRITES)
            locked = list(
                filter(realm.guard.arbiter.own_outside, realm.guard.arbiter.locked_files())
            )
            for file in locked:
                realm.forfeit(file, _LOST_LOCKS)
            if locked:
                self._start(partial(self._realms.registry.drop_pages, plain, locked))
        # The numbers of lost commits are used again, so none of them may still be waited for.
        await self._parts.standing.for_ever_until(
            lambda: not any(realm.recall.has_unsynced for realm in self._all())
        )

    def check_writer(self, watch: Watch | None) -> None:
        if not self._fence.barred:
            return
        if isinstance(watch, CallerWatch):
            self._fence.check(watch.pid)
        elif isinstance(watch, WriteBackWatch):
            self._fence.check(watch.opener)

    # What other hosts ask

    def _note_grant(self, key: Key, granted: Rights) -> None:
        if key[1] < 0 and granted and (realm := self._of(key)):
            realm.guard.note_granted(~key[1])

    async def _survey(self, asker: int, survey: Survey) -> Surveyed:
        realm = self._of(survey.key)
        if realm and survey.for_mapping:
            realm.guard.note_for_mapping(survey.key[1])
        return await realm.guard.answer(asker, survey.key[1]) if realm else Surveyed([], False)

    async def _uses(self, _: int, question: WhoUses) -> Uses:
        if not (realm := self._of((question.tree, 0))):
            return Uses([], None)
        work = self._realms.work_in(realm, None) if question.tree else None
        return Uses(sorted(realm.views.open_files()), work)

    def _unlocked(self, _: int, unlocked: Unlocked) -> None:
        if realm := self._of(unlocked.key):
            realm.guard.note_unlocked(unlocked.key[1])

    def _overrule(self, _: int, order: Overrule) -> None:
        realm = self._of(order.key)
        if realm and (tx := realm.volume.manager.transactions.get(order.name)):
            realm.files.overrule(tx, order.key[1])

    async def _inquiry(self, _: int, inquiry: Inquiry) -> Transactions:
        return open_transactions(self._parts.volume)
