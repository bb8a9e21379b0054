"""Keeps a transaction from wrecking a file that a program outside it has locked.

A transaction works on private copies, so a program in it cannot share a mapped index or a journal
with one outside, as two users of a database expect to. Four rules make that safe.

1. Before a transaction gets a lock, what outsiders have stored through mappings is written back.
2. If it has locked a file and also changed it, its commit waits until nobody outside holds a lock
   on that file, and then keeps them all out until the change is visible. A restore does the same
   for every file that it changes.
3. If an outsider had that file both locked and mapped meanwhile, waiting is not enough: each has
   worked on its own copy of what they meant to share. The transaction has a conflict. If it has the
   file open for mapping, it has the conflict at once: it might else wait for ever, on a mutex that
   was taken when it got its copy.
4. A transaction that has to come before a commit goes on seeing the state before it. If that is the
   middle of what an outsider did under an exclusive lock, having the lock is a conflict.
"""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from txfs.errors import ConflictError
from txfs.fs import inodes
from txfs.fs.volume import Volume
from txfs.txn.atoms import WRITE
from txfs.txn.locker import Locker
from txfs.txn.transaction import State, Transaction
from txfs.views.advisory import END, KINDS, AdvisoryLock, AdvisoryLocks
from txfs.views.arbiter import SHARED, Arbiter, Waiter, place_of
from txfs.views.family import Family
from txfs.views.opening import Handle
from txfs.views.origin import Origin
from txfs.views.recall import Recall
from txfs.views.watches import CallerWatch

# A prepared transaction stores its write locks. Four atoms that stand for nothing in a file carry
# what it keeps of programs' locks: shared or exclusive, of each kind, on the whole file.
_FIRST_ATOM = 11 << 60
_STORED = [(kind, exclusive) for kind in KINDS for exclusive in (False, True)]
_MOST_REMEMBERED = 4096


@dataclass
class _Company:
    """What outsiders did with a file while a transaction kept a lock on it."""

    lock: AdvisoryLock | None
    mapped: bool


@dataclass
class _Concerns:
    company: dict[int, _Company] = field(default_factory=dict)
    heeded: set[int] = field(default_factory=set)
    """Files that rule 2 covers although the transaction has not locked them."""
    fenced: set[int] = field(default_factory=set)


class _Section(NamedTuple):
    """An outsider's exclusive lock, and the tree's versions when it was taken and given up."""

    lock: AdvisoryLock
    first: int
    last: int = 0

    def is_torn_at(self, version: float) -> bool:
        return self.first < version < self.last


class Guard:
    arbiter_type = Arbiter

    def __init__(self, volume: Volume, views: Family, recall: Recall) -> None:
        self.arbiter = self.arbiter_type(volume, recall.senders, self._note_change)
        self._sections: dict[int, _Section] = {}
        self._torn: dict[int, list[_Section]] = {}
        """Past sections whose middle a transaction sees. Those that come to precede it will too."""
        self._volume = volume
        self._views = views
        self._usage = views.plain.usage
        self._concerns: dict[Transaction, _Concerns] = {}
        self._locked_outside: set[int] | None = set()
        """Files that outsiders have locked since they last had nothing mappable. None for any."""
        views.on_end = self._end
        for tx in volume.manager.transactions.values():
            self.restore(tx)

    # Locks

    async def test(self, handle: Handle, wanted: AdvisoryLock) -> AdvisoryLock | None:
        return self.arbiter.test(handle, wanted)

    async def acquire(self, handle: Handle, lock: AdvisoryLock, origin: Origin, wait: bool) -> None:
        keeps_more = await self.arbiter.acquire(handle, lock, origin, wait)
        file, tx = handle.file, lock.tx
        if place_of(handle)[0] != SHARED:
            return
        if not tx:
            self._note_outsider(file, lock)
        elif keeps_more:
            self._refuse_half_work(tx, [file])
            if self._usage.mappable and self._was_locked_outside(file):
                # A lock on one file can guard the mapping of any other.
                await self._views.registry.drop_pages(self._views.plain, list(self._usage.mappable))
            tx.check_usable()
            outsider = next(iter(self.arbiter.locks_on(file).of(None)), None)
            self._of(tx).company.setdefault(file, _Company(outsider, self._usage.is_mapped(file)))
            self._doom_mappers(file)
            tx.check_usable()

    def _of(self, tx: Transaction) -> _Concerns:
        return self._concerns.setdefault(tx, _Concerns())

    def _companies(self, file: int) -> list[_Company]:
        return [one.company[file] for one in self._concerns.values() if file in one.company]

    def _note_outsider(self, file: int, lock: AdvisoryLock) -> None:
        for company in self._companies(file):
            company.lock = lock
        self._doom_mappers(file)
        if not self._has_mappable():
            self._locked_outside = set(self.arbiter.locked_files())
        if self._locked_outside is not None:
            self._locked_outside.add(file)
            if len(self._locked_outside) > _MOST_REMEMBERED:
                self._locked_outside = None

    def _has_mappable(self) -> bool:
        """Whether any file is open whose mapping a lock in this tree could guard."""
        return bool(self._usage.mappable)

    def _was_locked_outside(self, file: int) -> bool:
        return self._locked_outside is None or file in self._locked_outside

    def note_write_back(self, file: int) -> None:
        """An outsider has stored into this file through a mapping."""
        self._usage.note_mapped(file)
        for company in self._companies(file):
            company.mapped = True
        self._doom_mappers(file)

    def note_for_mapping(self, file: int) -> None:
        """The same for a program in any view. Only the hosts of a cluster need to know."""

    def _doom_mappers(self, file: int) -> None:
        for tx in [tx for tx, concerns in self._concerns.items() if file in concerns.company]:
            if tx.state is not State.ACTIVE:
                continue
            if file in self._views.of(tx).usage.mappable or inodes.delta_of(tx, file):
                with contextlib.suppress(ConflictError):
                    self._refuse_shared_mapping(tx, file)

    def _note_change(self, file: int, locks: AdvisoryLocks) -> None:
        exclusive = next((lock for lock in locks.of(None) if lock.exclusive), None)
        if exclusive and file not in self._sections:
            self._sections[file] = _Section(exclusive, self._volume.store.number)
        elif not exclusive and file in self._sections:
            section = self._sections.pop(file)._replace(last=self._volume.store.number)
            if any(map(section.is_torn_at, self._versions_seen())):
                self._torn.setdefault(file, []).append(section)

    def _versions_seen(self) -> set[float]:
        manager = self._volume.manager
        return set(map(_version_seen, manager.transactions.values() if manager.kept else ()))

    def _refuse_half_work(self, tx: Transaction, files: Iterable[int]) -> None:
        """Rule 4."""
        for file in self._torn.keys() & files:
            version = _version_seen(tx)
            if torn := next((one for one in self._torn[file] if one.is_torn_at(version)), None):
                why = "it changed files under this lock after this transaction had read them"
                raise self.arbiter.conflict(tx, file, torn.lock, why)

    def _end(self, tx: Transaction) -> None:
        self._concerns.pop(tx, None)
        self.arbiter.end(tx)
        if self._torn:
            seen = self._versions_seen()
            for file, sections in list(self._torn.items()):
                sections[:] = [one for one in sections if any(map(one.is_torn_at, seen))]
                if not sections:
                    del self._torn[file]

    # Commits

    def heed(self, tx: Transaction, files: Iterable[int]) -> None:
        self._of(tx).heeded.update(files)

    def unfenced(self, tx: Transaction) -> list[int]:
        """The files that still need `fence` before the transaction may commit."""
        concerns = self._concerns.get(tx)
        if not concerns or tx.prepared:
            return []
        # Few files are locked at any time, and a restore can change very many.
        heeded = concerns.heeded.intersection(self.arbiter.locked_files())
        files = (self.arbiter.kept_by(tx) | heeded) - concerns.fenced - tx.created
        return sorted(file for file in files if inodes.delta_of(tx, file))

    async def fence(self, tx: Transaction, file: int, watch: CallerWatch) -> None:
        """Rules 2 and 3."""
        await self._require_own_mapping(tx, file)
        fences = [
            AdvisoryLock(kind, 0, END, True, tx, None, 0, tx.pid, tx.locker.uid) for kind in KINDS
        ]

        def attempt() -> list[AdvisoryLock]:
            if not (blockers := self.arbiter.outside(file, tx)):
                for lock in fences:
                    self.arbiter.keep(file, lock)
            return blockers

        reason = "it holds a lock on that file, which this transaction has changed"
        waiter = Waiter((SHARED, file), fences[0], attempt, reason)
        await self.arbiter.wait(waiter, partial(self._check_wait, tx, file, watch))
        await self._require_own_mapping(tx, file)
        self._of(tx).fenced.add(file)

    def _check_wait(self, tx: Transaction, file: int, watch: CallerWatch, waited: float) -> None:
        watch.check_patience(waited)
        self._refuse_shared_mapping(tx, file)

    async def _require_own_mapping(self, tx: Transaction, file: int) -> None:
        tx.check_usable()
        company = self._of(tx).company.get(file)
        if company and company.lock and not company.mapped and file in self._usage.mappable:
            await self._views.registry.drop_pages(self._views.plain, [file])
            tx.check_usable()
        self._refuse_shared_mapping(tx, file)

    def _refuse_shared_mapping(self, tx: Transaction, file: int) -> None:
        company = self._of(tx).company.get(file)
        if company and company.lock and company.mapped:
            why = "it has had that file locked and mapped, which a transaction cannot share"
            raise self.arbiter.conflict(tx, file, company.lock, why)

    def close_doors(self, tx: Transaction, preparing: bool) -> None:
        """The last step before the transaction's changes are final. Nothing is `unfenced`."""
        if self._torn and not tx.prepared:
            self._refuse_half_work(tx, self.arbiter.kept_by(tx))
        if (concerns := self._concerns.get(tx)) and concerns.heeded:
            self.arbiter.bar(tx, concerns.heeded & tx.touched - tx.created)
        if preparing:
            self._store(tx)

    # Prepared transactions

    def _store(self, tx: Transaction) -> None:
        locks = self._volume.manager.locks
        for file in self.arbiter.barred_by(tx):
            locks.grant(tx.locker, file, _FIRST_ATOM, _FIRST_ATOM + len(_STORED), WRITE)
        for file in self.arbiter.kept_by(tx) - tx.created:
            for mode in {
                (lock.kind, lock.exclusive) for lock in self.arbiter.locks_on(file).of(tx)
            }:
                atom = _FIRST_ATOM + _STORED.index(mode)
                locks.grant(tx.locker, file, atom, atom + 1, WRITE)

    def restore(self, tx: Transaction) -> None:
        for file, low, high, _ in self._volume.manager.locks.held(tx.locker, WRITE):
            if _FIRST_ATOM <= low < high <= _FIRST_ATOM + len(_STORED):
                for kind, exclusive in _STORED[low - _FIRST_ATOM : high - _FIRST_ATOM]:
                    lock = AdvisoryLock(kind, 0, END, exclusive, tx, None, uid=tx.locker.uid)
                    self.arbiter.keep(file, lock)


def _version_seen(tx: Transaction) -> float:
    """The version before the first commit that it has to precede, if there is one."""
    version, seen, pending = math.inf, set(), list(tx.locker.successors)
    while pending:
        if (vertex := pending.pop()) not in seen:
            seen.add(vertex)
            pending += vertex.successors
            if isinstance(vertex, Locker) and vertex.before:
                version = min(version, vertex.before.number)
    return version
