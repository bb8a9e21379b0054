"""Stores a prepared transaction, so that it outlives the daemon, and brings it back."""

import msgspec

from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS, Tree
from txfs.store.draft import Draft
from txfs.store.layout import INLINE, blob_pages, decode, encode, is_page_key, key_file
from txfs.store.records import Prepare
from txfs.store.store import Store
from txfs.txn.atoms import CHANGING
from txfs.txn.erasures import END
from txfs.txn.locker import Claim, Locker
from txfs.txn.locks import LockManager
from txfs.txn.transaction import Options, State, Transaction
from txfs.txn.workspace import Changes, Workspace

_SPARE_PAGES = 64


class _Stored(msgspec.Struct, array_like=True):
    """Read locks are left out: after a restart it has no predecessors, and so needs none."""

    uid: int
    items: list[tuple[bytes, bytes]]
    cuts: dict[int, int]
    locks: list[Claim]
    """Each range ends with its last atom here, since 2**64 does not fit in a record."""
    holes: list[tuple[int, int, int]] = []
    """A file and a range of its bytes."""


_STORED = msgspec.msgpack.Decoder(_Stored)


def save(tx: Transaction, trial: Draft) -> int:
    """Commits the record of `tx`. `trial` is its install, which shows how much room that needs."""
    store, tree, erased = tx.store, tx.changes().tree, list(tx.changes().cuts)
    held = tx.locks.held(tx.locker, CHANGING)
    locks = [(file, low, high - 1, mode) for file, low, high, mode in held]
    items = [(key, bytes(value)) for key, value in tree.scan(*ALL_KEYS)]
    cuts = {file: low for file, low, high in erased if high == END}
    stored = _Stored(tx.locker.uid, items, cuts, locks, [one for one in erased if one[2] < END])
    state = store.write_blob(encode(stored))
    # The tree can grow and its nodes split before the real install.
    promised = 2 * trial.tree.own_debt() + blob_pages(len(encode(trial.records))) + _SPARE_PAGES
    runs = tx.workspace.private_runs()
    draft = store.draft()
    draft.prepare(Prepare(tx.name, state, runs, promised))
    try:
        number = store.commit(draft)
    except OSError:
        store.space.give_back(state.runs)
        raise
    tx.workspace.hand_over(runs)
    return number


def restore(store: Store, locks: LockManager, record: Prepare) -> Transaction:
    stored = decode(_STORED, store.pages.read_blob(record.state), "a prepared transaction")
    tree = Tree(store.nodes)
    for key, value in stored.items:
        tree.put(
            key, pagetable.inline(value[1:]) if is_page_key(key) and value[0] == INLINE else value
        )
    tx = Transaction(store, locks, locks.begin(Locker(record.name, stored.uid)), Options())
    tx.workspace = Workspace(store, Changes(tree))
    for erasure in [*((file, low, END) for file, low in stored.cuts.items()), *stored.holes]:
        tx.changes().cuts.add(*erasure)
    tx.touched = {key_file(key) for key, _ in stored.items}
    tx.state, tx.prepared = State.PREPARED, True
    locks.prepare(tx.locker)
    for file, low, last, mode in stored.locks:
        locks.grant(tx.locker, file, low, last + 1, mode)
    return tx
