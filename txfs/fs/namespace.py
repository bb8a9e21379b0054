"""Making, linking, removing and moving names."""

import errno
import stat

from txfs.errors import TxfsError
from txfs.fs import acls, attributes, clock, directories, inodes, keys
from txfs.fs.access import MAY_SEARCH, MAY_WRITE, Caller
from txfs.fs.directories import Entry
from txfs.fs.inodes import Delta, Inode
from txfs.txn.atoms import ACCESS, EVERYTHING, LINKS, READ, WRITE
from txfs.txn.transaction import Transaction

NOREPLACE = 1
EXCHANGE = 2


def _open_slot(
    tx: Transaction, caller: Caller, directory: int, name: bytes
) -> tuple[Inode, Entry | None]:
    """Locks a name for writing. Returns its directory and what it names."""
    if directory == keys.ROOT and name == keys.RESERVED_NAME:
        raise TxfsError(errno.EPERM, "the name .txfs is reserved at the root; choose another")
    if caller.uid and not caller.vouched:
        # The transaction would keep the lock after a refusal. So the rights are checked first, or
        # anyone could keep others from a name that is not theirs to change.
        parent = attributes.get(tx, directory, ACCESS)
        caller.require(parent, MAY_WRITE | MAY_SEARCH)
        if parent.mode & stat.S_ISVTX and (entry := directories.lookup(tx, directory, name)):
            caller.require_removal(parent, attributes.get(tx, entry.file, ACCESS))
    entry = directories.lookup(tx, directory, name, WRITE)
    if not keys.is_file_name(name):
        raise TxfsError(errno.EINVAL, "that is not a file name")
    parent = attributes.get(tx, directory)
    if not parent.is_directory:
        raise TxfsError(errno.ENOTDIR)
    if not parent.links:
        raise TxfsError(errno.ENOENT, "its directory has been removed")
    return parent, entry


def _open_free_slot(tx: Transaction, caller: Caller, directory: int, name: bytes) -> Inode:
    parent, entry = _open_slot(tx, caller, directory, name)
    if entry:
        raise TxfsError(errno.EEXIST)
    return parent


def _bind(tx: Transaction, directory: int, name: bytes, file: int, mode: int, bound: bool) -> None:
    """Makes or removes one name."""
    entry = keys.entry_key(directory, keys.name_hash(name), name)
    backlink = keys.backlink_key(file, directory, name)
    if bound:
        tx.workspace.put(entry, keys.entry_value(file, mode))
        tx.workspace.put(backlink, keys.PRESENT)
    else:
        _delete(tx, directory, entry)
        _delete(tx, file, backlink)
    delta, step = inodes.edit(tx, directory).modified(), 1 if bound else -1
    delta.entries += step
    if stat.S_ISDIR(mode):
        delta.subdirectories += step
    inodes.save(tx, directory, delta)


def _delete(tx: Transaction, file: int, key: bytes) -> None:
    if file in tx.created:
        tx.workspace.forget(key)
    else:
        tx.workspace.put(key, b"")


def _set_links(tx: Transaction, file: int, links: int) -> None:
    delta = inodes.edit(tx, file)
    delta.links, delta.unnamed = links, False
    inodes.save(tx, file, delta)


def create(
    tx: Transaction,
    caller: Caller,
    directory: int,
    name: bytes,
    mode: int,
    rdev: int = 0,
    target: bytes = b"",
    umask: int = 0,
) -> tuple[int, Inode]:
    """Makes a file of any type. A symbolic link has a `target`."""
    parent = _open_free_slot(tx, caller, directory, name)
    file, delta = tx.new_file(), _newborn(caller, parent, mode, umask)
    delta.size, delta.rdev = len(target), rdev
    inodes.save(tx, file, delta)
    if target:
        tx.workspace.put(keys.key(file, keys.TARGET), target)
    _bind(tx, directory, name, file, mode, True)
    return file, inodes.newborn(delta)


def create_unnamed(
    tx: Transaction, caller: Caller, directory: int, mode: int, umask: int = 0
) -> tuple[int, Inode]:
    """`O_TMPFILE`: a regular file that lasts only while it is open, unless `link` names it."""
    tx.check_writable()
    parent = attributes.get(tx, directory)
    if not parent.is_directory:
        raise TxfsError(errno.ENOTDIR)
    caller.require(parent, MAY_WRITE | MAY_SEARCH)
    if not parent.links:
        raise TxfsError(errno.EPERM, "the directory has been removed")
    file, delta = tx.new_file(), _newborn(caller, parent, stat.S_IFREG | stat.S_IMODE(mode), umask)
    delta.links, delta.unnamed = 0, True
    inodes.save(tx, file, delta)
    return file, inodes.newborn(delta)


def _newborn(caller: Caller, parent: Inode, mode: int, umask: int) -> Delta:
    """An empty file with one name, and with the group and the rights that its directory gives."""
    gid = caller.gid
    if parent.mode & stat.S_ISGID:
        gid = parent.gid
        mode |= stat.S_ISGID if stat.S_ISDIR(mode) else 0
    mode, acl, default_acl = acls.inherit(parent, mode, umask)
    now = clock.now()
    delta = Delta(True, now, (mode, caller.uid, gid), 1, 0, now, now)
    delta.acl, delta.default_acl = acl, default_acl
    return delta


def link(tx: Transaction, caller: Caller, file: int, directory: int, name: bytes) -> Inode:
    _open_free_slot(tx, caller, directory, name)
    tx.lock(file, LINKS, WRITE)
    inode = attributes.get(tx, file)
    if inode.is_directory:
        raise TxfsError(errno.EPERM, "a directory cannot have a second name")
    if not inode.links and not inode.unnamed:
        raise TxfsError(errno.ENOENT, "the file has been deleted, so it cannot get a new name")
    if inode.links >= inodes.MAX_LINKS:
        raise TxfsError(errno.EMLINK, f"a file has at most {inodes.MAX_LINKS} names")
    tx.note_growth()
    _bind(tx, directory, name, file, inode.mode, True)
    _set_links(tx, file, inode.links + 1)
    return inodes.peek(tx, file)


def _lock_victim(
    tx: Transaction, caller: Caller, parent: Inode, file: int, directory: bool
) -> Inode:
    """Gets ready to take one name from a file, which must be a directory or must not be."""
    victim = attributes.get(tx, file, LINKS)
    caller.require_removal(parent, victim)
    if victim.is_directory != directory:
        raise TxfsError(errno.ENOTDIR if directory else errno.EISDIR)
    if directory and next(directories.entries(tx, file), None):
        raise TxfsError(errno.ENOTEMPTY, "the directory is not empty; delete what is in it first")
    # A transaction that comes before this one may still read any part of a deleted file. Locking
    # all of it is what keeps the old version for them.
    tx.lock(file, EVERYTHING if victim.links == 1 else LINKS, WRITE)
    return victim


def remove(
    tx: Transaction, caller: Caller, directory: int, name: bytes, is_directory: bool
) -> None:
    parent, entry = _open_slot(tx, caller, directory, name)
    if not entry:
        raise TxfsError(errno.ENOENT)
    victim = _lock_victim(tx, caller, parent, entry.file, is_directory)
    _bind(tx, directory, name, entry.file, victim.mode, False)
    _set_links(tx, entry.file, victim.links - 1)


def rename(
    tx: Transaction, caller: Caller, old: tuple[int, bytes], new: tuple[int, bytes], flags: int = 0
) -> int:
    """Returns the file that has the new name."""
    if flags not in (0, NOREPLACE, EXCHANGE):
        raise TxfsError(errno.EINVAL)
    old_parent, source = _open_slot(tx, caller, *old)
    new_parent, target = _open_slot(tx, caller, *new)
    if not source or (flags == EXCHANGE and not target):
        raise TxfsError(errno.ENOENT)
    if target and flags == NOREPLACE:
        raise TxfsError(errno.EEXIST)
    if target and target.file == source.file:
        return source.file
    moved = _lock_mover(tx, caller, old_parent, source.file, old[0], new[0])
    other = None
    if target and flags == EXCHANGE:
        other = _lock_mover(tx, caller, new_parent, target.file, new[0], old[0])
    elif target:
        other = _lock_victim(tx, caller, new_parent, target.file, moved.is_directory)

    _bind(tx, *old, source.file, moved.mode, False)
    if target and other:
        _bind(tx, *new, target.file, other.mode, False)
        if flags == EXCHANGE:
            _bind(tx, *old, target.file, other.mode, True)
        _set_links(tx, target.file, other.links - (flags != EXCHANGE))
    _bind(tx, *new, source.file, moved.mode, True)
    _set_links(tx, source.file, moved.links)
    return source.file


def _lock_mover(
    tx: Transaction, caller: Caller, parent: Inode, file: int, origin: int, destination: int
) -> Inode:
    tx.lock(file, LINKS, WRITE)
    inode = inodes.peek(tx, file)
    caller.require_removal(parent, inode)
    if inode.is_directory and origin != destination:
        caller.require(inode, MAY_WRITE)
        # Reading the new ancestors keeps two moves from forming a loop.
        ancestor = destination
        while ancestor != keys.ROOT:
            if ancestor == file:
                raise TxfsError(errno.EINVAL, "a directory cannot move into itself")
            tx.lock(ancestor, LINKS, READ)
            ancestor, below = directories.parent_of(tx, ancestor), ancestor
            if ancestor == below:
                raise TxfsError(errno.ENOENT)
    return inode


def create_like(tx: Transaction, model: Inode, target: bytes) -> int:
    """An empty file with the type, the rights and the owners of another. `rebind` must name it."""
    tx.check_writable()
    file, now = tx.new_file(), clock.now()
    delta = Delta(True, now, (model.mode, model.uid, model.gid), 0, len(target), model.atime, now)
    delta.rdev, delta.acl, delta.default_acl = model.rdev, model.acl, model.default_acl
    inodes.save(tx, file, delta)
    if target:
        tx.workspace.put(keys.key(file, keys.TARGET), target)
    return file


def rebind(tx: Transaction, directory: int, name: bytes, file: int) -> int:
    """Makes a name lead to `file`, or removes it for 0. Returns what it led to, or 0.

    It checks neither rights nor shape. By its commit the caller must have left a tree, and have
    locked all of each file that is left without a name.
    """
    tx.lock(directory, LINKS, READ)
    entry = directories.lookup(tx, directory, name, WRITE)
    steps = [(one, step) for one, step in ((entry.file if entry else 0, -1), (file, 1)) if one]
    for one, _ in steps:
        tx.lock(one, LINKS, WRITE)
    if file and inodes.peek(tx, file).links >= inodes.MAX_LINKS:
        raise TxfsError(errno.EMLINK, f"a file has at most {inodes.MAX_LINKS} names")
    for one, step in steps:
        inode = inodes.peek(tx, one)
        _bind(tx, directory, name, one, inode.mode, step > 0)
        _set_links(tx, one, inode.links + step)
    return entry.file if entry else 0


def drop_copies(tx: Transaction, file: int) -> None:
    """Frees what a transaction holds of a file that it has deleted and that nobody has open."""
    delta = inodes.delta_of(tx, file)
    if delta and delta.links == 0 and (delta.new or delta.mtime is not None or delta.pending):
        tx.workspace.cut(file, 0)
        if delta.new:
            tx.drop_created(file)
