"""The JSON that describes a mount, a transaction or a failure."""

import contextlib
import errno
import itertools
import json
import os
from collections.abc import Iterator
from typing import Any

import trio

from txfs.backup import scrubbing
from txfs.changes import merging
from txfs.changes.pacing import Pace
from txfs.errors import ConflictError, TxfsError
from txfs.fs import keys
from txfs.fs.access import Caller
from txfs.fs.paths import Paths
from txfs.fs.volume import Volume
from txfs.store.layout import PAGE
from txfs.store.mirror import keeper
from txfs.text import decode
from txfs.txn.atoms import EXCLUDING
from txfs.txn.locker import Locker, Request
from txfs.txn.transaction import State, Transaction
from txfs.views.advisory import AdvisoryLock
from txfs.views.arbiter import Arbiter, Waiter
from txfs.views.family import Family

Reply = dict[str, Any]
_MOST_PATHS = 10


def render(reply: Reply) -> bytes:
    return json.dumps(reply).encode() + b"\n"


def failure(error: TxfsError) -> Reply:
    # On Linux the number has two names.
    code = "EDEADLK" if error.errno == errno.EDEADLK else errno.errorcode[error.errno]
    path, other = (error.path, error.other) if isinstance(error, ConflictError) else (None, None)
    reply: Reply = {"ok": False, "errno": code, "error": str(error), "path": path, "other": other}
    if isinstance(error, merging.MergeConflicts):
        reply["conflicts"] = [{"path": decode(path), "why": why} for path, why in error.conflicts]
    elif isinstance(error, ConflictError) and error.conflicts:
        reply["conflicts"] = [{"path": path, "why": why} for path, why in error.conflicts.items()]
    return reply | {"kept": error.kept} if error.kept else reply


def may_see(uid: int, owner: int) -> bool:
    return uid in (0, owner, os.geteuid())


def require_administrator(caller: Caller) -> None:
    if not may_see(caller.uid, os.geteuid()):
        raise TxfsError(
            errno.EACCES,
            "only root and the mount's owner manage snapshots, dumps, scrubs and compaction; "
            "run this as one of them",
        )


class Upkeep:
    """Long work on the store as a whole, which the status of every tree shows."""

    scrubber: "scrubbing.Scrubber | None" = None


class Status:
    def __init__(
        self, volume: Volume, views: Family, arbiter: Arbiter, store_path: str, upkeep: Upkeep
    ) -> None:
        self._upkeep = upkeep
        self._volume = volume
        self._views = views
        self._arbiter = arbiter
        self._store_path = store_path

    async def of_mount(self, uid: int) -> Reply:
        store, manager = self._volume.store, self._volume.manager
        used, free = store.usage()
        visible = [tx for tx in manager.transactions.values() if may_see(uid, tx.locker.uid)]
        waits: dict[Locker, list[Request]] = {}
        for request in manager.locks.queue:
            waits.setdefault(request.locker, []).append(request)
        transactions, lock_waits, pace = [], [], Pace()
        for tx in visible:
            if tx.state is not State.ENDED:
                transactions.append(self._entry(tx, uid, waits.get(tx.locker, [])))
            await pace.step()
        for waiter in self._arbiter.waiters.copy():
            if waiter.blockers and may_see(uid, waiter.wanted.uid):
                lock_waits.append(self._lock_wait(waiter, uid))
            await pace.step()
        counted = ("commits", "aborts", "conflicts", "plain_commits")
        return {
            "pid": os.getpid(),
            "store": self._store_path,
            "concurrency": "versions" if manager.locks.versions else "locking",
            "read_only": store.options.read_only,
            "failure": str(store.failure) if store.failure else None,
            "branch": decode(self._volume.branch.name) if self._volume.branch else None,
            "sides": keeper.report(store.mirror) if store.mirror else None,
            "scrub": scrubber.progress() if (scrubber := self._upkeep.scrubber) else None,
            "transactions": transactions,
            "branch_transactions": [
                {"branch": decode(name), "name": decode(tx.name), "uid": tx.locker.uid}
                | {"state": "doomed" if tx.doomed else "active"}
                for name, branch in (() if self._volume.branch else self._volume.branches.items())
                for tx in branch.manager.transactions.values()
                if may_see(uid, tx.locker.uid)
            ],
            "lock_waits": lock_waits,
            "counters": {
                **{name: manager.counters[name] for name in counted},
                "syncs": store.syncs,
                "forces": store.forces,
                "repairs": store.pages.mender.repaired,
                "logged_bytes": store.logged_bytes,
                "safe_laps": store.safe.head // store.safe.size,
                "waiters": len(manager.locks.queue) + len(self._arbiter.waiters),
                "kept_versions": len(manager.kept),
                "kernel_inodes": self._views.registry.kernel_inodes(),
            },
            "space": {
                "store_bytes": store.space.pool.allocated * PAGE,
                "used_bytes": used,
                "free_bytes": free,
                "safe_bytes": store.safe.size,
            },
        }

    def of_transaction(self, tx: Transaction, uid: int) -> Reply:
        queue = self._volume.manager.locks.queue
        return self._entry(tx, uid, [request for request in queue if request.locker is tx.locker])

    def _entry(self, tx: Transaction, uid: int, waits: list[Request]) -> Reply:
        volume = self._volume
        for_programs = [one for one in self._arbiter.waiters if one.wanted.tx is tx]
        state = "prepared" if tx.prepared else "waiting" if waits or for_programs else "active"
        held = (volume.path_of(tx, *one) for one in itertools.islice(_written(tx), _MOST_PATHS))
        return {
            "name": decode(tx.name),
            "state": "doomed" if tx.state is State.DOOMED else state,
            "uid": tx.locker.uid,
            "pid": tx.pid,
            "age": round(trio.current_time() - tx.began_at, 3),
            "read_only": tx.options.read_only or volume.store.options.read_only,
            "within": _text(tx.options.within),
            "granularity": tx.options.granularity,
            "durability": tx.options.durability,
            "changed_files": len(tx.touched),
            "locked_files": len(tx.locker.holdings) + len(tx.locker.noted),
            "holds": [decode(path) for path in dict.fromkeys(held) if path],
            "keep": _text(tx.keep),
            "savepoints": [decode(name) for name in tx.savepoints],
            "doomed": failure(tx.doomed) if tx.doomed else None,
            "waiting_for": [
                {
                    "transaction": _text(blocker.name) if may_see(uid, blocker.uid) else None,
                    "path": _text(volume.describe(tx, request)),
                }
                for request in waits
                for blocker in request.blockers[:_MOST_PATHS]
            ]
            + [
                {
                    **_party(lock, uid),
                    "path": _text(volume.path_of(tx, waiter.place[1])),
                    "lock": lock.kind,
                }
                for waiter in for_programs
                for lock in _distinct(waiter.blockers)
            ],
        }

    def _lock_wait(self, waiter: Waiter, uid: int) -> Reply:
        tx, file = waiter.wanted.tx, waiter.place[1]
        path = None
        if tx:
            path = self._volume.path_of(tx, file)
        else:
            with contextlib.suppress(TxfsError):
                caller = Caller(waiter.wanted.uid, -1, waiter.wanted.pid)
                path = next(Paths(self._volume.latest, caller).of(file), None)
        return {
            **_party(waiter.wanted, uid),
            "path": _text(path),
            "lock": waiter.blockers[0].kind,
            "holders": [_party(lock, uid) for lock in _distinct(waiter.blockers)],
        }


def _written(tx: Transaction) -> Iterator[tuple[int, bytes | None]]:
    """The files that others have to wait for. A directory stands for the names changed in it."""
    for file in tx.locker.files(EXCLUDING):
        entries = tx.changes().tree.scan(*keys.kind_range(file, keys.ENTRY))
        names = [keys.entry_name(key) for key, _ in itertools.islice(entries, _MOST_PATHS)]
        yield from [(file, name) for name in names] if names else [(file, None)]


def _party(lock: AdvisoryLock, uid: int) -> Reply:
    name = lock.tx.name if lock.tx and may_see(uid, lock.tx.locker.uid) else None
    return {"transaction": _text(name), "pid": lock.pid}


def _distinct(locks: list[AdvisoryLock]) -> list[AdvisoryLock]:
    return list({(lock.tx, lock.pid): lock for lock in locks}.values())[:_MOST_PATHS]


def _text(name: bytes | None) -> str | None:
    return None if name is None else decode(name)
