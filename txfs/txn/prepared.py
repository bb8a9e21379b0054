"""Stores a prepared transaction, so that it outlives the daemon, and brings it back."""

import itertools
from collections.abc import Iterable, Iterator

import msgspec

from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS, Item, Tree
from txfs.store.durability.streaming import StreamingDraft
from txfs.store.layout import (
    INLINE,
    Pointer,
    array_header,
    blob_pages,
    decode,
    encode,
    is_page_key,
    key_file,
)
from txfs.store.pagefile import lay_out_pieces, pointer_to
from txfs.store.records import Prepare
from txfs.store.space.pool import write_error
from txfs.store.space.promises import Promise, promise_for
from txfs.store.stalls.attempts import GrowthAttempts
from txfs.store.steps import Steps
from txfs.store.store import Store
from txfs.txn.atoms import CHANGING
from txfs.txn.changes import Changes, Spilled
from txfs.txn.copies.erasures import END
from txfs.txn.locker import Claim, Locker
from txfs.txn.locks import LockManager
from txfs.txn.shares import Shares
from txfs.txn.transaction import Options, Transaction

_VALUES_PER_STEP = 256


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
    keep: bytes | None = None


_STORED = msgspec.msgpack.Decoder(_Stored)


def _array(values: Iterable[object]) -> Steps[list[bytes]]:
    """Encodes a list of any length, in pieces."""
    values, count, pieces = iter(values), 0, []
    while some := list(map(encode, itertools.islice(values, _VALUES_PER_STEP))):
        count += len(some)
        pieces.append(b"".join(some))
        yield
    return [array_header(count), *pieces]


def _encoded(tx: Transaction) -> Steps[list[bytes]]:
    """The fields of `_Stored`, in pieces."""
    cuts: dict[int, int] = {}
    spilled: list[Item] = []

    def items() -> Iterator[Item]:
        for key, value in tx.changes().tree.scan(*ALL_KEYS):
            if type(value) is Spilled:
                spilled.append((key, bytes(value)))
            else:
                yield key, bytes(value)

    holes = []
    for count, (file, low, high) in enumerate(tx.changes().cuts, 1):
        if high == END:
            cuts[file] = low
        else:
            holes.append((file, low, high))
        if count % _VALUES_PER_STEP == 0:
            yield
    held = tx.locks.each_held(tx.locker, CHANGING)
    fields = [
        [encode(tx.locker.uid)],
        (yield from _array(items())),
        [encode(cuts)],
        (yield from _array((file, low, high - 1, mode) for file, low, high, mode in held)),
        (yield from _array(holes)),
        [encode(tx.memo)],
        (yield from _array(spilled)),
        [encode(tx.keep)],
    ]
    return [array_header(len(fields)), *itertools.chain(*fields)]


def _write(store: Store, pieces: list[bytes], place: Pointer) -> Steps[None]:
    try:
        for write in lay_out_pieces(pieces, place):
            store.pages.write([write])
            yield
    except OSError as error:
        raise write_error(error) from None


def save(tx: Transaction, trial: StreamingDraft) -> Steps[None]:
    """Commits the record of `tx`. `trial` is its install, which shows how much room that needs."""
    store, streamed = tx.store, trial.room_needed()
    trial.abandon()
    rest = yield from promise_for(trial, store.tree)
    promise = Promise(rest.pages + streamed, rest.spots)
    pieces = yield from _encoded(tx)
    store.check_writable()
    with GrowthAttempts():
        state = pointer_to(pieces, store.budget.allocate(blob_pages(sum(map(len, pieces)))))
    try:
        yield from _write(store, pieces, state)
        draft = store.draft()
        draft.prepare(promise.record(tx.name, state, tx.workspace.private_runs()))
        with GrowthAttempts():
            store.commit(draft)
    except BaseException:
        if tx.name not in store.prepared:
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
        changes.put_spilled(key, Spilled(value))
    for erasure in [*((file, low, END) for file, low in stored.cuts.items()), *stored.holes]:
        changes.cuts.add(*erasure)
    locker = locks.begin(Locker(record.name, stored.uid))
    tx = Transaction(store, locks, shares or Shares(store.options.cache_size), locker, Options())
    tx.restore(changes, {key_file(key) for key, _ in stored.items})
    tx.remember(stored.memo)
    tx.keep_as(stored.keep)
    tx.note_prepared()
    for file, low, last, mode in stored.locks:
        locks.grant(locker, file, low, last + 1, mode)
    return tx
