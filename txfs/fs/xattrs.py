"""Extended attributes. Each has an atom of its own."""

import errno

from txfs.errors import TxfsError
from txfs.fs import attributes, inodes, keys, privileges
from txfs.fs.access import MAY_WRITE, Caller
from txfs.txn.atoms import ACCESS, READ, WRITE, XATTRS
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

MAX_XATTR_VALUE = 65536
MAX_XATTR_LIST = 65536
# An access control list, under `system.`, would be stored but not enforced.
_NAMESPACES = (b"user.", b"trusted.", b"security.")


def _lock(reader: Reader, file: int, name: bytes, mode: int) -> tuple[bytes, int]:
    key = keys.key(file, keys.XATTR, name)
    atom = keys.xattr_atom(key)
    reader.lock(file, (atom, atom + 1), mode)
    return key, atom


def get(reader: Reader, file: int, name: bytes) -> bytes:
    value = reader.get(file, *_lock(reader, file, name, READ))
    if not value:
        raise TxfsError(errno.ENODATA)
    return value[1:]


def peek(reader: Reader, file: int) -> dict[bytes, bytes]:
    items = reader.scan(file, *keys.kind_range(file, keys.XATTR), keys.xattr_atom)
    return {keys.rest_of(key): value[1:] for key, value in items}


def names(reader: Reader, caller: Caller, file: int) -> list[bytes]:
    reader.lock(file, XATTRS, READ)
    return [
        name for name in peek(reader, file) if caller.uid == 0 or not name.startswith(b"trusted.")
    ]


def put(tx: Transaction, caller: Caller, file: int, name: bytes, value: bytes | None) -> None:
    """None removes it."""
    if value is not None and (name in _NAMESPACES or not name.startswith(_NAMESPACES)):
        raise TxfsError(errno.EINVAL if name in _NAMESPACES else errno.ENOTSUP)
    key, atom = _lock(tx, file, name, WRITE)
    caller.require(attributes.get(tx, file, ACCESS), MAY_WRITE)
    exists = tx.get(file, key, atom) is not None
    if value is None and not exists:
        raise TxfsError(errno.ENODATA)
    if value is not None:
        listed = 0 if exists else sum(len(other) + 1 for other in [name, *peek(tx, file)])
        if len(value) > MAX_XATTR_VALUE or listed > MAX_XATTR_LIST:
            raise TxfsError(errno.E2BIG)
        if name == privileges.CAPABILITY:
            privileges.lock_contents(tx, file, inodes.peek(tx, file))
        tx.grows = True
    tx.workspace.put(key, b"" if value is None else keys.PRESENT + value)
    inodes.save(tx, file, inodes.edit(tx, file))
