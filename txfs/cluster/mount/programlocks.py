"""`flock` and `fcntl` locks across hosts.

Each host knows its own programs' locks. To add one to a file, it needs that file's lock token, and
asks the others for theirs. While it has the token, theirs can only become fewer. It enters them in
its own table, where they count as those of programs outside any transaction.

A host that is asked first writes back what has been stored through its mappings. That also tells it
whether the file is mapped. Two kernels cannot share a mapping, so no host gets a lock on a file
that another has both locked and mapped.

The kernel tells of a mapping only after the first store, and a database locks before it maps. So
hosts remember, and tell each other, which files have been stored into. Such a file counts as mapped
wherever it is locked and open for reading and writing. `guests.py` covers the time before that.
"""

import errno
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

from txfs.cluster.messages import Key, Piece, ProgramLock, Survey, Surveyed, Unlocked
from txfs.cluster.mount.caches import SharedFamily, SharedPlainView
from txfs.cluster.mount.guests import Guests
from txfs.cluster.tokens.errands import Errand
from txfs.cluster.tokens.rights import ALL
from txfs.cluster.volume import SharedVolume
from txfs.errors import TxfsError
from txfs.fs import clock, inodes
from txfs.fs.volume import Volume
from txfs.store.stalls.attempts import attempt
from txfs.txn.atoms import READ
from txfs.txn.locker import Request
from txfs.txn.transaction import State, Transaction
from txfs.views.advisory import END, AdvisoryLock, AdvisoryLocks, Kind
from txfs.views.arbiter import SHARED, Arbiter, Place, Waiter, place_of
from txfs.views.family import Family
from txfs.views.guard import Guard
from txfs.views.opening import Handle
from txfs.views.origin import Origin
from txfs.views.recall import Recall

WHOLE_TREE = 0
"""Every host that adds a lock shares this file's token. A restore or a merge takes it alone."""
_ALONE, _SHARE = (0, 1, ALL), (0, 1, READ)
_MOST_REMEMBERED = 1 << 16
_UNKNOWN = AdvisoryLock("flock", 0, END, True, None, -1)
"""Stands for what other hosts may have, until they have been asked."""


class _Holder(NamedTuple):
    """Another host that has locks on a file."""

    mapped: bool = False
    could_map: bool = False


class SharedArbiter(Arbiter):
    _volume: SharedVolume

    def __init__(
        self,
        volume: Volume,
        senders: Mapping[Request, int],
        changed: Callable[[int, AdvisoryLocks], None],
    ) -> None:
        super().__init__(volume, senders, changed)
        self.knows_others: Callable[[int], bool] = lambda file: True
        self.look_soon: Callable[[int], None] = lambda file: None

    async def wait(self, waiter: Waiter, check: Callable[[float], None]) -> None:
        """A host tells of a release only those that have asked it about that very file."""
        table, file = waiter.place
        if table == SHARED and any(lock.host for lock in self.locks_on(file)):
            self.look_soon(file)
        await super().wait(waiter, check)

    def _against(self, place: Place, wanted: AdvisoryLock) -> list[AdvisoryLock]:
        blockers = super()._against(place, wanted)
        return blockers or [_UNKNOWN] * (place[0] == SHARED and not self.knows_others(place[1]))

    def outside(self, file: int, tx: Transaction) -> list[AdvisoryLock]:
        return super().outside(file, tx) or [_UNKNOWN] * (not self.knows_others(file))

    def _held_up_holder(self, tx: Transaction, waiter: Waiter) -> AdvisoryLock | None:
        """Of another host it is only known that one of its programs waits."""
        hosts = self._volume.peers.tokens.hosts_held_up_by(tx.name)
        elsewhere = (lock for lock in waiter.outsiders if lock.host in hosts)
        return super()._held_up_holder(tx, waiter) or next(elsewhere, None)

    def replace(self, file: int, hosts: Iterable[int], locks: list[AdvisoryLock]) -> None:
        """Those of these hosts."""
        with self._changing((SHARED, file)) as table:
            hosts = set(hosts)
            table.drop(lambda lock: lock.host in hosts)
            for lock in locks:
                table.set(lock)

    def retry(self, file: int) -> None:
        self._hand_on((SHARED, file))

    def refuse_waiters(self, place: Place, refusal: TxfsError) -> None:
        for waiter in [waiter for waiter in self.waiters if waiter.place == place]:
            self._dismiss(waiter, refusal)

    def own_outside(self, file: int) -> list[AdvisoryLock]:
        """Those of this host's programs outside any transaction."""
        return _own(self.locks_on(file).of(None))

    def drop_own(self, file: int) -> list[AdvisoryLock]:
        """Drops and returns the same."""
        dropped = self.own_outside(file)
        self._drop((SHARED, file), lambda lock: not (lock.tx or lock.host))
        return dropped


def _own(locks: Iterable[AdvisoryLock]) -> list[AdvisoryLock]:
    return [lock for lock in locks if not lock.host]


class SharedGuard(Guard):
    arbiter_type = SharedArbiter
    arbiter: SharedArbiter
    _volume: SharedVolume
    _views: SharedFamily

    def __init__(self, volume: Volume, views: Family, recall: Recall) -> None:
        self._told: dict[int, tuple[list[ProgramLock], set[int]]] = {}
        """By file, the locks of this host that others have been told of, and those hosts."""
        self._holders: dict[int, dict[int, _Holder]] = {}
        """By file and host."""
        assert isinstance(volume, SharedVolume) and isinstance(views, SharedFamily)
        self.guests = Guests(views, lambda file: self.arbiter.own_outside(file), self._has_rival)
        self.trees: Callable[[], list[SharedPlainView]] = lambda: [views.plain]
        """The plain views of the mount and its branches. A lock can guard a mapping in any."""
        super().__init__(volume, views, recall)
        self._post, self._tokens = self._volume.peers.post, self._volume.peers.tokens
        self.arbiter.knows_others, self.arbiter.look_soon = self._knows_others, self.look_soon
        self._surveyed: set[int] = set()
        """Since their tokens were last granted."""
        self._hints: WeakValueDictionary[int, set[object]] = WeakValueDictionary()
        self._for_mapping: dict[int, None] = {}
        """The files that have been stored into through mappings, the latest last."""
        self._looking: dict[int, bool] = {}
        self._bars: dict[Transaction, Errand] = {}

    def _key(self, file: int) -> Key:
        return self._volume.tree, ~file

    def note_for_mapping(self, file: int) -> None:
        self._for_mapping.pop(file, None)
        self._for_mapping[file] = None
        if len(self._for_mapping) > _MOST_REMEMBERED:
            del self._for_mapping[next(iter(self._for_mapping))]

    # Asking the others

    def _knows_others(self, file: int) -> bool:
        """If not, the waiters for the file try again once it does."""
        tokens = self._tokens
        has_tokens = tokens.holds(self._key(file), _ALONE) and self._post.standing.in_touch
        if has_tokens and tokens.holds(self._key(WHOLE_TREE), _SHARE) and file in self._surveyed:
            return True
        self.look_soon(file)
        return False

    def note_granted(self, file: int) -> None:
        self._surveyed.discard(file)

    def note_unlocked(self, file: int) -> None:
        """It may overtake the waiter that it is meant for, whose survey is then made again."""
        if (hints := self._hints.get(file)) is not None:
            hints.add(object())
        self.look_soon(file)

    def look_soon(self, file: int) -> None:
        if file not in self._looking:
            self._views.registry.start_soon(self._look_for_waiters, file)
        self._looking[file] = True

    async def _look_for_waiters(self, file: int) -> None:
        place = SHARED, file
        while self._looking[file] and (
            file in self.guests.files or any(one.place == place for one in self.arbiter.waiters)
        ):
            self._looking[file] = False
            try:
                await self._learn(file)
            except TxfsError as error:
                self.arbiter.refuse_waiters(place, error)
        del self._looking[file]

    async def _learn(self, file: int) -> None:
        """Up to its next wait, the caller knows all locks on the file, and may add one."""
        errand = Errand(clock.now())
        try:
            await self._survey(errand, file, {WHOLE_TREE: _SHARE, file: _ALONE})
            self.arbiter.retry(file)
            self.guests.review_soon(file)
        finally:
            self._views.registry.start_soon(self._end_errand, errand)

    async def look_for_rivals(self, file: int) -> None:
        await self._learn(file)
        await self.guests.review(file)

    def _has_rival(self, file: int) -> bool:
        holders = self._holders.get(file, {}).values()
        return file not in self._surveyed or any(one.could_map for one in holders)

    async def _end_errand(self, errand: Errand) -> None:
        self._tokens.end(errand)

    async def _survey(self, errand: Errand, file: int, needs: dict[int, Piece]) -> None:
        post, tokens = self._post, self._tokens

        def collect() -> None:
            for one, piece in needs.items():
                tokens.require([self._key(one)], piece)
            tokens.make_firm(errand)

        replies, hints = None, self._hints.setdefault(file, set())
        while replies is None:
            await attempt(tokens.attempt, errand, collect)
            before, is_new = (post.standing.epoch, len(hints)), file not in self._surveyed
            hosts = post.others if is_new else list(self._holders.get(file, ()))
            survey = Survey((self._volume.tree, file), file in self._for_mapping)
            replies = await post.call(hosts, survey)
            if any(
                isinstance(one, Surveyed) and one.for_mapping for one in (replies or {}).values()
            ):
                self.note_for_mapping(file)
            if not survey.for_mapping and file in self._for_mapping:
                replies = None  # Some have answered without knowing it.
            if replies and any(view.followed for view in self.trees()):
                await self._volume.catch_up()  # What they have stored is for our mappings too.
                await self._tokens.presence.settled()
            if (post.standing.epoch, len(hints)) != before or not post.standing.in_touch:
                replies = None
        for host, reply in replies.items():
            assert isinstance(reply, Surveyed)
            self._enter(file, host, reply)
        if file != WHOLE_TREE:
            self._surveyed.add(file)

    def _enter(self, surveyed: int, host: int, reply: Surveyed) -> None:
        known = self._holders if surveyed == WHOLE_TREE else [surveyed]
        by_file: dict[int, list[AdvisoryLock]] = {file: [] for file in known}
        for count, lock in enumerate(reply.locks, 2):
            by_file.setdefault(lock.file, []).append(_as_foreign(lock, host, count))
        for file, locks in by_file.items():
            holders = self._holders.pop(file, {})
            was, now = holders.pop(host, _Holder()), _Holder(reply.mapped, reply.could_map)
            if locks:
                holders[host] = was if surveyed == WHOLE_TREE else now
            if holders:
                self._holders[file] = holders
            self.arbiter.replace(file, [host], locks)

    def end_epoch(self) -> None:
        """Any of the others may be gone."""
        holders, self._holders, self._surveyed, self._told = self._holders, {}, set(), {}
        for file, hosts in holders.items():
            self.arbiter.replace(file, hosts, [])
            self.arbiter.retry(file)
        for file in self.guests.files:
            self.look_soon(file)

    # Answering them

    async def answer(self, asker: int, file: int) -> Surveyed:
        if file == WHOLE_TREE:
            files = list(self.arbiter.locked_files())
            return Surveyed([lock for file in files for lock in self._listed(file)], False)
        for view in self.trees() if self._was_locked_outside(file) else ():
            if view.usage.mappable:
                await self._views.registry.drop_pages(view, list(view.usage.mappable))
        if locks := self._listed(file):
            self._told.setdefault(file, (locks, set()))[1].add(asker)
        mapped = any(map(partial(self._has_mapped, file), self._own_locks(file)))
        return Surveyed(locks, mapped, file in self._for_mapping, self.guests.could_map(file))

    def _has_mappable(self) -> bool:
        return any(view.usage.mappable for view in self.trees())

    def _own_locks(self, file: int) -> list[AdvisoryLock]:
        """Not those of a prepared transaction that was restored here: every host has these."""
        locks = _own(self.arbiter.locks_on(file))
        return [lock for lock in locks if not (lock.tx and lock.tx.prepared and not lock.tx.pid)]

    def _listed(self, file: int) -> list[ProgramLock]:
        return [
            ProgramLock(file, one.kind == "flock", one.low, one.high - 1, one.exclusive, one.uid)
            for one in self._own_locks(file)
        ]

    def _has_mapped(self, file: int, lock: AdvisoryLock) -> bool:
        """A transaction's copy cannot be shared either, whether or not it is mapped yet."""
        if not lock.tx:
            return file in self._usage.mappable and file in self._for_mapping
        if lock.tx.state is not State.ACTIVE:
            return False
        may_map = file in self._views.of(lock.tx).usage.mappable
        return may_map or inodes.delta_of(lock.tx, file) is not None

    def _note_change(self, file: int, locks: AdvisoryLocks) -> None:
        super()._note_change(file, locks)
        self.guests.note_locks(file)
        if file in self._told and self._told[file][0] != self._listed(file):
            for host in self._told.pop(file)[1]:
                self._post.send(host, Unlocked((self._volume.tree, file)))

    # Requests of programs

    async def test(self, handle: Handle, wanted: AdvisoryLock) -> AdvisoryLock | None:
        if place_of(handle)[0] != SHARED:
            return await super().test(handle, wanted)
        await self._learn(handle.file)
        return await super().test(handle, wanted)

    async def acquire(self, handle: Handle, lock: AdvisoryLock, origin: Origin, wait: bool) -> None:
        if place_of(handle)[0] != SHARED:
            return await super().acquire(handle, lock, origin, wait)
        await self._learn(handle.file)
        self._views.plain.check_handle(handle)
        if not self.arbiter.test(handle, lock):
            self._refuse_mapped(handle.file)
        await super().acquire(handle, lock, origin, wait)
        try:
            self._refuse_mapped(handle.file)
            await self.guests.review(handle.file)
            self._views.plain.check_handle(handle)
        except TxfsError:
            self.arbiter.unlock(handle, lock)
            raise

    def _refuse_mapped(self, file: int) -> None:
        if any(one.mapped for one in self._holders.get(file, {}).values()):
            raise TxfsError(errno.ENOLCK, "another host has that file both locked and mapped")

    # Commits that heed all locks

    def heeds(self, tx: Transaction) -> bool:
        return tx in self._concerns and bool(self._concerns[tx].heeded) and not tx.prepared

    async def bar_other_hosts(self, tx: Transaction) -> None:
        """Learns of all their locks. They add none until `admit_other_hosts`, or its end."""
        errand = self._bars.setdefault(tx, Errand(clock.now()))
        await self._survey(errand, WHOLE_TREE, {WHOLE_TREE: _ALONE})

    def admit_other_hosts(self, tx: Transaction) -> None:
        if errand := self._bars.pop(tx, None):
            self._tokens.end(errand)

    def _end(self, tx: Transaction) -> None:
        super()._end(tx)
        self.admit_other_hosts(tx)


def _as_foreign(lock: ProgramLock, host: int, count: int) -> AdvisoryLock:
    kind: Kind = "flock" if lock.is_flock else "fcntl"
    owner = -(host << 32 | count)
    return AdvisoryLock(
        kind, lock.low, lock.last + 1, lock.exclusive, None, owner, uid=lock.uid, host=host
    )
