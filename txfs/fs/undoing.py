"""Takes changes out of a transaction, so that its commit leaves no trace of them."""

from txfs.fs import directories, inodes, keys, namespace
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
    if not delta:
        return
    if delta.links == 0:
        namespace.drop_copies(tx, file)
        return
    if delta.new:
        return
    tree, committed = tx.changes().tree, _committed(tx).get
    for key, value in list(tree.scan(*keys.kind_range(file, keys.BACKLINK))):
        if bool(value) == bool(committed(file, key, LINKS_ATOM)):
            tx.workspace.forget(key)
    has_names, has_entries = (
        any(tx.changes().tree.scan(*keys.kind_range(file, kind)))
        for kind in (keys.BACKLINK, keys.ENTRY)
    )
    if as_committed:
        _forget_contents(tx, file)
        entries, below = delta.entries, delta.subdirectories
        delta = Delta(ctime=delta.ctime, links=delta.links, entries=entries, subdirectories=below)
        if has_entries:
            delta.modified()
    elif inodes.peek(tx, file).is_directory and not has_entries and not delta.mtime_was_set:
        delta.mtime = None
    if not has_names:
        delta.links = None
    others = tx.changes().tree.scan(keys.key(file, keys.BACKLINK), keys.file_range(file)[1])
    if delta == Delta(ctime=delta.ctime) and not any(others):
        tx.workspace.forget(keys.inode_key(file))
    else:
        inodes.save(tx, file, delta)


def _forget_contents(tx: Transaction, file: int) -> None:
    workspace = tx.workspace
    workspace.forget_pending(*keys.kind_range(file, keys.APPENDED))
    workspace.cut(file, 0)  # That frees its copies, and also hides the committed bytes.
    del workspace.changes.cuts[file]
    for key, _ in list(workspace.changes.tree.scan(*keys.kind_range(file, keys.XATTR))):
        workspace.forget(key)
