"""Lets a rollback bring back a directory that the kernel has seen removed.

The kernel marks such an inode dead for as long as anything holds it, and would show it as empty.
A new generation number makes it start another inode under the same node id.
"""

import stat
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from txfs.fs import directories, inodes
from txfs.fs.inodes import Inode
from txfs.txn.transaction import Transaction
from txfs.views.view import View

_removals: WeakKeyDictionary[View, Counter[int]] = WeakKeyDictionary()


def of(view: View, file: int, inode: Inode) -> int:
    return _removals[view][file] if view.tx and inode.is_directory and view in _removals else 0


@contextmanager
def removing(view: View, tx: Transaction, directory: int, name: bytes) -> Iterator[None]:
    """Around an operation that may remove a directory of this name."""
    entry = directories.lookup(tx, directory, name) if tx.savepoints else None
    yield
    if entry and stat.S_ISDIR(entry.type) and not inodes.peek(tx, entry.file).links:
        _removals.setdefault(view, Counter())[entry.file] += 1
