"""Takes changes out of a transaction, so that its commit leaves no trace of them."""

from txfs.fs import directories, inodes, keys
from txfs.fs.inodes import Delta
from txfs.store.btree import Tree
from txfs.txn.atoms import LINKS_ATOM
from txfs.txn.changes import Changes
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader


def _committed(tx: Transaction) -> Reader:
    nothing = Changes(Tree(tx.store.nodes))
    return tx.unlocked(lambda: nothing)


def forget_name(tx: Transaction, directory: int, name: bytes) -> None:
    """Forgets the changes to a name, if it leads where it did before them."""
    sides = _committed(tx), tx.unlocked()
    before, now = (directories.lookup(side, directory, name) for side in sides)
    if before == now:
        tx.workspace.forget(keys.entry_key(directory, keys.name_hash(name), name))
        if before:
            tx.workspace.forget(keys.backlink_key(before.file, directory, name))


def tidy(tx: Transaction, file: int, as_committed: bool) -> None:
    """After `forget_name`. With `as_committed`, only the changes of its names and entries stay."""
    delta = inodes.delta_of(tx, file)
    if not delta or delta.new or delta.links == 0:
        return
    is_directory = inodes.peek(tx, file).is_directory
    tree, committed = tx.changes().tree, _committed(tx).get
    for key, value in list(tree.scan(*keys.kind_range(file, keys.BACKLINK))):
        if bool(value) == bool(committed(file, key, LINKS_ATOM)):
            tx.workspace.forget(key)
    has_names, has_entries = (
        any(tx.changes().tree.scan(*keys.kind_range(file, kind)))
        for kind in (keys.BACKLINK, keys.ENTRY)
    )
    if as_committed:
        _forget_contents(tx, file, is_directory)
        entries, below = delta.entries, delta.subdirectories
        delta = Delta(ctime=delta.ctime, links=delta.links, entries=entries, subdirectories=below)
        if has_entries:
            delta.modified()
    elif is_directory and not has_entries and not delta.mtime_was_set:
        delta.mtime = None
    if not has_names:
        delta.links = None
    others = tx.changes().tree.scan(keys.key(file, keys.BACKLINK), keys.file_range(file)[1])
    if delta == Delta(ctime=delta.ctime) and not any(others):
        tx.workspace.forget(keys.inode_key(file))
    else:
        inodes.save(tx, file, delta)


def _forget_contents(tx: Transaction, file: int, is_directory: bool) -> None:
    """With the extended attributes."""
    workspace = tx.workspace
    if is_directory:
        for key in _own_keys(tx, file, keys.XATTR):
            workspace.forget(key)
        return
    names = list(workspace.changes.items(*keys.kind_range(file, keys.BACKLINK)))
    workspace.forget_pending(*keys.kind_range(file, keys.APPENDED))
    workspace.drop(file)
    for key, value in names:
        workspace.put(key, value)


def _own_keys(tx: Transaction, file: int, kind: int) -> list[bytes]:
    return [key for key, _ in tx.changes().tree.scan(*keys.kind_range(file, kind))]


def has_changed_only_entries(tx: Transaction, directory: int) -> bool:
    delta = inodes.delta_of(tx, directory) or Delta()
    attributes = delta.access, delta.acl, delta.default_acl, delta.atime
    is_set = delta.mtime_was_set or any(one is not None for one in attributes)
    return not is_set and not _own_keys(tx, directory, keys.XATTR)
