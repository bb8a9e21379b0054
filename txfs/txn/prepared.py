"""Stores a prepared transaction, so that it outlives the daemon, and brings it back."""

import msgspec

from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS, Item, Tree
from txfs.store.draft import Draft
from txfs.store.layout import INLINE, decode, encode, is_page_key, key_file
from txfs.store.records import Prepare
from txfs.store.space.promises import promise_for
from txfs.store.steps import Steps
from txfs.store.store import Store
from txfs.txn.atoms import CHANGING
from txfs.txn.changes import Changes, Spilled
from txfs.txn.chores import SmallSteps, batched
from txfs.txn.erasures import END
from txfs.txn.locker import Claim, Locker
from txfs.txn.locks import LockManager
from txfs.txn.shares import Shares
from txfs.txn.transaction import Options, Transaction


class _Stored(msgspec.Struct, array_like=True):
    """Read locks are left out: after a restart it has no predecessors, and so needs none."""

    uid: int
    items: list[Item]
    cuts: dict[int, int]
    locks: list[Claim]
    """Each range ends with its last atom here, since 2**64 does not fit in a record."""
    holes: list[tuple[int, int, int]] = []
    """A file and a range of its bytes."""
    memo: bytes = b""
    spilled: list[Item] = []
    """Items whose values are in the transaction's own pages."""


_STORED = msgspec.msgpack.Decoder(_Stored)


def _gather(tx: Transaction, stored: _Stored) -> SmallSteps:
    for file, low, high, mode in tx.locks.each_held(tx.locker, CHANGING):
        stored.locks.append((file, low, high - 1, mode))
        yield None
    for key, value in tx.changes().tree.scan(*ALL_KEYS):
        (stored.spilled if type(value) is Spilled else stored.items).append((key, bytes(value)))
        yield None
    for file, low, high in tx.changes().cuts:
        if high == END:
            stored.cuts[file] = low
        else:
            stored.holes.append((file, low, high))
        yield None


def save(tx: Transaction, trial: Draft) -> Steps[None]:
    """Commits the record of `tx`. `trial` is its install, which shows how much room that needs."""
    store, stored = tx.store, _Stored(tx.locker.uid, [], {}, [], memo=tx.memo)
    yield from batched(_gather(tx, stored))
    promise = yield from promise_for(trial, store.tree)
    state = store.write_blob(encode(stored))
    draft = store.draft()
    draft.prepare(promise.record(tx.name, state, tx.workspace.private_runs()))
    try:
        store.commit(draft)
    except OSError:
        store.space.give_back(state.runs)
        raise
    tx.workspace.hand_over()


def restore(
    store: Store, locks: LockManager, record: Prepare, shares: Shares | None = None
) -> Transaction:
    stored = decode(_STORED, store.pages.read_blob(record.state), "a prepared transaction")
    changes = Changes(Tree(store.nodes))
    for key, value in stored.items:
        inline = is_page_key(key) and value[0] == INLINE
        changes.tree.put(key, pagetable.inline(value[1:]) if inline else value)
    for key, value in stored.spilled:
        changes.tree.put(key, Spilled(value))
    for erasure in [*((file, low, END) for file, low in stored.cuts.items()), *stored.holes]:
        changes.cuts.add(*erasure)
    locker = locks.begin(Locker(record.name, stored.uid))
    tx = Transaction(store, locks, shares or Shares(store.options.cache_size), locker, Options())
    tx.restore(changes, {key_file(key) for key, _ in stored.items})
    tx.remember(stored.memo)
    tx.note_prepared()
    for file, low, last, mode in stored.locks:
        locks.grant(locker, file, low, last + 1, mode)
    return tx
