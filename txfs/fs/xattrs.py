"""Extended attributes. Each has an atom of its own.

Programs see access control lists as two more of them, so this module presents those too.
"""

import errno
import os
import stat

from txfs.errors import TxfsError
from txfs.fs import acls, attributes, inodes, keys, privileges
from txfs.fs.access import MAY_WRITE, Caller
from txfs.text import show
from txfs.txn.atoms import ACCESS, READ, WRITE, XATTRS
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

MAX_XATTR_VALUE = 65536
MAX_XATTR_LIST = 65536
NAMESPACES = (b"user.", b"trusted.", b"security.")


def _lock(reader: Reader, file: int, name: bytes, mode: int) -> tuple[bytes, int]:
    key = keys.key(file, keys.XATTR, name)
    atom = keys.xattr_atom(key)
    reader.lock(file, (atom, atom + 1), mode)
    return key, atom


def _missing(name: bytes) -> TxfsError:
    return TxfsError(errno.ENODATA, f"the file has no extended attribute {show(name)}")


def get(reader: Reader, file: int, name: bytes) -> bytes:
    if name in acls.NAMES:
        if value := acls.as_xattrs(attributes.get(reader, file, ACCESS)).get(name):
            return value
    elif value := reader.get(file, *_lock(reader, file, name, READ)):
        return value[1:]
    raise TxfsError(errno.ENODATA)


def peek(reader: Reader, file: int) -> dict[bytes, bytes]:
    """All of them, with the access control lists. Takes no lock."""
    items = reader.scan(file, *keys.kind_range(file, keys.XATTR), keys.xattr_atom)
    inode = inodes.find(reader, file)
    lists = acls.as_xattrs(inode) if inode else {}
    return {keys.rest_of(key): value[1:] for key, value in items} | lists


def _peek_names(reader: Reader, file: int) -> list[bytes]:
    """The keys of `peek`. The values may be far too many to hold at once."""
    inode = inodes.find(reader, file)
    if isinstance(reader, Transaction) and reader.changes_to(file).has_spilled:
        reader = reader.unlocked(reader.changes().outline)
    low, high = keys.kind_range(file, keys.XATTR)
    found = [keys.rest_of(key) for key, _ in reader.scan(file, low, high, keys.xattr_atom)]
    return [*found, *acls.as_xattrs(inode)] if inode else found


def names(reader: Reader, caller: Caller, file: int) -> list[bytes]:
    reader.lock(file, XATTRS, READ)
    reader.lock(file, ACCESS, READ)
    found = _peek_names(reader, file)
    return [name for name in found if caller.uid == 0 or not name.startswith(b"trusted.")]


def put(
    tx: Transaction, caller: Caller, file: int, name: bytes, value: bytes | None, flags: int = 0
) -> None:
    """None removes it. The `flags` are those of `setxattr`, which Linux ignores for a list."""
    if name in acls.NAMES:
        _put_acl(tx, caller, file, name, acls.parse(value or b""))
        return
    if value is not None and (name in NAMESPACES or not name.startswith(NAMESPACES)):
        raise TxfsError(
            errno.EINVAL if name in NAMESPACES else errno.ENOTSUP,
            f"the extended attribute {show(name)} cannot be stored: its name must be "
            "user.NAME, trusted.NAME or security.NAME",
        )
    key, atom = _lock(tx, file, name, WRITE)
    caller.require(attributes.get(tx, file, ACCESS), MAY_WRITE)
    exists = tx.get(file, key, atom) is not None
    if not exists and (value is None or flags & os.XATTR_REPLACE):
        raise _missing(name)
    if exists and flags & os.XATTR_CREATE:
        raise TxfsError(errno.EEXIST, f"the file has the extended attribute {show(name)} already")
    if value is not None:
        _check_room(name, value, [] if exists else [name, *_peek_names(tx, file)])
        if name == privileges.CAPABILITY:
            privileges.lock_contents(tx, file, inodes.peek(tx, file))
        tx.note_growth()
    tx.workspace.put(key, b"" if value is None else keys.PRESENT + value)
    inodes.save(tx, file, inodes.edit(tx, file))


def _check_room(name: bytes, value: bytes, listed: list[bytes]) -> None:
    if len(value) > MAX_XATTR_VALUE:
        reason = f"the extended attribute {show(name)} has more than {MAX_XATTR_VALUE} bytes"
        raise TxfsError(errno.E2BIG, reason)
    if sum(len(other) + 1 for other in listed) > MAX_XATTR_LIST:
        reason = f"the names of a file's extended attributes take at most {MAX_XATTR_LIST} bytes"
        raise TxfsError(errno.E2BIG, reason)


def _put_acl(
    tx: Transaction, caller: Caller, file: int, name: bytes, rules: tuple[acls.Rule, ...]
) -> None:
    """Without rules the list is removed, if there is one, and the mode stays as it is."""
    tx.lock(file, ACCESS, WRITE)
    inode = inodes.peek(tx, file)
    if stat.S_ISLNK(inode.mode):
        raise TxfsError(errno.ENOTSUP, "a symbolic link cannot have an access control list")
    if name == acls.DEFAULT_NAME and not inode.is_directory:
        if rules:
            raise TxfsError(errno.EACCES, "only a directory has a default access control list")
        return
    caller.require_owner(inode)
    if not rules and name not in acls.as_xattrs(inode):
        return
    delta = inodes.edit(tx, file)
    if name == acls.DEFAULT_NAME:
        delta.default_acl = acls.value_of(rules) if rules else b""
    elif rules:
        bits, delta.acl = acls.split(rules)
        replaced = 0o777 if caller.may_keep_setgid(inode) else 0o777 | stat.S_ISGID
        delta.access = inode.mode & ~replaced | bits, inode.uid, inode.gid
    else:
        delta.acl = b""
    if delta.acl or delta.default_acl:
        tx.note_growth()
    inodes.save(tx, file, delta)
