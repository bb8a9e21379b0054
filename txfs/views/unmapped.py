"""Keeps a program in a user namespace from widening access to a file that it saves.

`txfs run` puts an ordinary user's command into a namespace in which only that user has an id. There
the kernel refuses to set an access control list that names anyone else. Programs such as `sed -i`
then copy only the mode to the new version of a file. But its group digit was the list's mask, and
would now be what the owning group may do.
"""

import errno

from txfs.errors import TxfsError
from txfs.fs import acls, directories, inodes
from txfs.fs.inodes import Inode
from txfs.text import show
from txfs.txn.transaction import Transaction
from txfs.views import processes


class LostList(TxfsError):
    """Dooms the transaction, so that its owner hears the cause."""


def refuse_lost_acl(
    tx: Transaction, pid: int, old: tuple[int, bytes], new: tuple[int, bytes]
) -> None:
    """Before a rename."""
    target = _inode_at(tx, new)
    if not (target and target.acl and (source := _inode_at(tx, old))):
        return
    widened = _mask_exceeds_group(target) and source.mode == target.mode and not source.acl
    if widened and processes.is_in_other_user_namespace(pid):
        raise LostList(
            errno.EPERM,
            f"the new {show(new[1])} lacks the access control list of the old one, which would "
            "give its group more rights; such a list cannot be copied in a user namespace, so "
            "use `txfs run --no-namespace`",
        )


def _inode_at(tx: Transaction, place: tuple[int, bytes]) -> Inode | None:
    entry = directories.lookup(reader := tx.unlocked(), *place)
    return inodes.find(reader, entry.file) if entry else None


def _mask_exceeds_group(inode: Inode) -> bool:
    rights = {rule.tag: rule.rights for rule in acls.parse(acls.as_xattrs(inode)[acls.ACCESS_NAME])}
    return bool(rights[acls.MASK] & ~rights[acls.OWNING_GROUP])
