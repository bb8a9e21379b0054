"""`add` and `append`: changes that are recorded as operations and applied at commit.

Their lock modes are compatible with themselves (Ylönen et al., section 3.7). A transaction that
goes on to look at the file needs the result, so the operations then become ordinary writes.
"""

import errno
import re
from collections.abc import Callable
from functools import partial

from txfs.errors import TxfsError
from txfs.fs import inodes, keys
from txfs.fs.inodes import Delta
from txfs.store.layout import pages_for
from txfs.txn.atoms import ADD, APPEND, DATA, LENGTH, READ, WRITE
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Overlay

_INTEGER = re.compile(rb"(?:\xef\xbb\xbf)?\s*([-+]?[0-9]+)?\s*")
_MAX_COUNTER_BYTES = 256
_MAX_PENDING_BYTES = 16 << 20
_MAX_AMOUNT = (1 << 63) - 1
Read = Callable[[int, int], bytes]


def _sum(read: Read, size: int, amount: int, longest: int) -> bytes:
    match = _INTEGER.fullmatch(read(0, size)) if size <= longest else None
    if not match:
        raise TxfsError(
            errno.EINVAL, "the file does not hold a decimal integer; write one to it, or empty it"
        )
    return b"%d\n" % (int(match[1] or 0) + amount)


def outcome(reader: Overlay, file: int, delta: Delta, read: Read, size: int) -> tuple[int, bytes]:
    """The file ends in these bytes from this offset on, once its operations are applied."""
    if delta.added is not None:
        return 0, _sum(read, size, delta.added, 2 * _MAX_COUNTER_BYTES)
    chunks = reader.changes_to(file).tree.scan(*keys.kind_range(file, keys.APPENDED))
    return size, b"".join(chunk for _, chunk in chunks)


def _must_be_direct(tx: Transaction, file: int, delta: Delta, mode: int) -> bool:
    other_kind = delta.appended > 0 if mode == ADD else delta.added is not None
    return other_kind or tx.holds(file, LENGTH, READ) or (mode == APPEND and _is_full(tx, delta))


def _is_full(tx: Transaction, delta: Delta) -> bool:
    """What waits to be appended stays in memory. An ordinary write can spill."""
    return delta.appended > _MAX_PENDING_BYTES or not tx.may_hold_fragments()


def check_amount(amount: int) -> None:
    if abs(amount) > _MAX_AMOUNT:
        raise TxfsError(errno.ERANGE, "the amount does not fit in 64 bits")


def add(tx: Transaction, file: int, amount: int) -> None:
    delta = inodes.edit(tx, file)
    direct = _must_be_direct(tx, file, delta, ADD)
    if direct:
        settle(tx, file)
        delta = inodes.edit(tx, file)
    delta.added = (delta.added or 0) + amount
    check_amount(delta.added)
    tx.lock(file, LENGTH, WRITE if direct else ADD)
    tx.lock(file, DATA, WRITE if direct else ADD)
    # Only other adders can change the file now, so it will hold an integer at commit too, though
    # perhaps a longer one.
    size = inodes.peek(tx, file).size
    _sum(partial(tx.unlocked().read, file), size, 0, _MAX_COUNTER_BYTES)
    _record(tx, file, delta, direct)


def append(tx: Transaction, file: int, data: bytes) -> None:
    delta = inodes.edit(tx, file)
    direct = _must_be_direct(tx, file, delta, APPEND)
    if direct:
        settle(tx, file)
        delta = inodes.edit(tx, file)
    tx.lock(file, LENGTH, WRITE if direct else APPEND)
    if inodes.peek(tx, file).size + delta.appended + len(data) > inodes.MAX_SIZE // 2:
        raise TxfsError(errno.EFBIG)
    if data:
        tx.workspace.put_pending(keys.key(file, keys.APPENDED, delta.appended.to_bytes(8)), data)
        delta.appended += len(data)
        _record(tx, file, delta, direct)


def _record(tx: Transaction, file: int, delta: Delta, direct: bool) -> None:
    tx.note_pending()
    inodes.save(tx, file, delta.modified())
    if direct:
        settle(tx, file)


def settle(tx: Transaction, file: int) -> None:
    """Turns the file's pending operations, if any, into writes."""
    delta = inodes.delta_of(tx, file)
    if not delta or not delta.pending or tx.prepared:
        return
    tx.lock(file, LENGTH, WRITE)
    if delta.added is not None:
        tx.lock(file, DATA, WRITE)
    size, peek = inodes.peek(tx, file).size, tx.unlocked()
    offset, data = outcome(tx, file, delta, partial(peek.read, file), size)
    # The transaction sees the same afterwards, so the operation around this may still wait.
    with tx.workspace.rearranging():
        if offset < size:
            tx.workspace.cut(file, offset)
        tx.workspace.write(file, offset, data, offset)
        tx.workspace.forget_pending(*keys.kind_range(file, keys.APPENDED))
        delta.added, delta.appended, delta.size = None, 0, offset + len(data)
        delta.pages += pages_for(len(data)) + 1
        inodes.save(tx, file, delta)
