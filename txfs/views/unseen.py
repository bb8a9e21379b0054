"""Keeps an incremental backup under a read-only transaction from missing a commit for good.

Such a program notes when it started, and next time takes what has a later ctime. But it reads the
moment at which the transaction began, which is earlier. A file that was committed in between would
be in neither backup. So when the transaction ends, those files get a new ctime.

A program's start is not known, but it lies before the first directory that the program lists.
"""

import contextlib
from collections.abc import Iterator
from functools import partial

from txfs.changes.pacing import Pace
from txfs.errors import TxfsError
from txfs.fs import inodes, keys
from txfs.fs.volume import Volume
from txfs.store.btree import Tree
from txfs.store.layout import key_file
from txfs.store.node import Node
from txfs.txn.transaction import State, Transaction
from txfs.views.family import Family

_AT_ONCE = 32


async def date_anew(volume: Volume, views: Family, tx: Transaction) -> None:
    """To be called just before a transaction ends."""
    started, store = views.last_program_start(tx), volume.store
    if not (tx.kept and started) or store.options.read_only or store.failure:
        return
    seen, latest, pace = tx.tree(), store.tree, Pace()
    files: list[int] = []
    with store.space.keeping(latest.number):
        for leaf in _leaves_after(latest, latest.root, seen.number):
            if tx.state is not State.ACTIVE:
                return
            files += _missed(leaf, seen, latest, started)
            await pace.step()
    for first in range(0, len(files), _AT_ONCE):
        some = files[first : first + _AT_ONCE]
        await volume.manager.perform_plain(partial(_touch, some))
        await views.notifier.attributes(
            [file for file in some if file in views.plain.held], views.plain.base
        )
        await pace.step()
    if files:
        await volume.writer.sync(store.tree.number)


def _leaves_after(tree: Tree, node: Node, number: int) -> Iterator[Node]:
    if node.born > number and not node.level:
        yield node
    for index, child in enumerate(node.values if node.level else ()):
        if child.born > number:
            yield from _leaves_after(tree, tree.child(node, index), number)


def _missed(leaf: Node, seen: Tree, latest: Tree, started: int) -> Iterator[int]:
    for key, value in zip(leaf.keys, leaf.values, strict=True):
        if (file := key_file(key)) and key == keys.inode_key(file):
            inode = inodes.stored(latest, file)
            with contextlib.suppress(TxfsError):  # It is outside `--within`.
                if inode and inode.ctime <= started and seen.get(key) != value:
                    yield file


def _touch(files: list[int], tx: Transaction) -> None:
    for file in files:
        if (inode := inodes.stored(tx.tree(), file)) and inode.links:
            inodes.save(tx, file, inodes.edit(tx, file))
