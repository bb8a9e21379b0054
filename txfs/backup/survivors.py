"""What can still be read of a damaged tree."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from txfs.errors import DamageError, TxfsError
from txfs.fs import keys
from txfs.fs.paths import Paths
from txfs.store.btree import ALL_KEYS, Item, Tree
from txfs.store.layout import FILE_BYTES, file_key, key_file
from txfs.store.node import Node
from txfs.text import show
from txfs.txn.versions import Reader

if TYPE_CHECKING:  # The daemon uses this module too, and has no need of SQLite.
    from txfs.backup.spool import Spool

_ENTRY_BYTES = len(keys.entry_value(0, 0))
_BY_FILE, _BY_DIRECTORY = b"f", b"d"


def readable_items(tree: Tree, low: bytes, high: bytes) -> Iterator[Item]:
    """Like `Tree.scan`, but passes over the nodes that cannot be read."""

    def visit(node: Node) -> Iterator[Item]:
        if not node.level:
            items = zip(node.keys, node.values, strict=True)
            yield from (item for item in items if low <= item[0] < high)
            return
        for index, end in enumerate([*node.keys[1:], high]):
            if end > low and (not index or node.keys[index] < high):
                try:
                    child = tree.child(node, index)
                except TxfsError:
                    continue
                yield from visit(child)

    return visit(tree.root)


def items_are_readable(tree: Tree, file: int) -> bool:
    try:
        for _ in tree.scan(*keys.file_range(file)):
            pass
    except TxfsError:
        return False
    return True


def damaged_in_snapshot(snapshot: Reader, file: int, error: DamageError) -> DamageError:
    return DamageError(
        f"{show(next(Paths(snapshot).of(file)))} is damaged in the snapshot: {error}; "
        "use another snapshot, and unmount the store to run `txfs check`"
    )


class Survivors:
    """Every name that is still known. A name is stored twice, with its directory and with its file,
    and either is enough."""

    def __init__(self, tree: Tree, spool: "Spool") -> None:
        self._spool = spool
        for key, value in readable_items(tree, *ALL_KEYS):
            if keys.kind_of(key) == keys.BACKLINK:
                self._add(key_file(key), *keys.backlink(key))
            elif keys.kind_of(key) == keys.ENTRY and len(value) == _ENTRY_BYTES:
                self._add(keys.entry_target(value)[0], key_file(key), keys.entry_name(key))

    def _add(self, file: int, directory: int, name: bytes) -> None:
        self._spool.put(_BY_FILE + file_key(file) + file_key(directory) + name)
        self._spool.put(_BY_DIRECTORY + file_key(directory) + name, file_key(file))

    def names_of(self, file: int) -> Iterator[tuple[int, bytes]]:
        """Each directory that names the file, with the name."""
        prefix = _BY_FILE + file_key(file)
        for key, _ in self._spool.items(prefix):
            yield key_file(key[len(prefix) :]), key[len(prefix) + FILE_BYTES :]

    def children(self, directory: int) -> Iterator[tuple[bytes, int]]:
        prefix = _BY_DIRECTORY + file_key(directory)
        return ((key[len(prefix) :], key_file(file)) for key, file in self._spool.items(prefix))

    def has(self, directory: int, name: bytes) -> bool:
        return self._spool.get(_BY_DIRECTORY + file_key(directory) + name) is not None

    def named_files(self) -> Iterator[int]:
        return distinct_files(key[1:] for key, _ in self._spool.items(_BY_FILE))

    def lost_directories(self) -> Iterator[int]:
        """Those that have children, and no name themselves."""
        for directory in distinct_files(key[1:] for key, _ in self._spool.items(_BY_DIRECTORY)):
            if directory != keys.ROOT and not any(self.names_of(directory)):
                yield directory

    def paths(self, file: int) -> list[bytes]:
        """A file's number stands in for the part of a path that is lost."""
        paths = []
        for directory, path in self.names_of(file):
            seen = {keys.ROOT}
            while directory not in seen and (above := next(self.names_of(directory), None)):
                seen.add(directory)
                directory, path = above[0], above[1] + b"/" + path
            paths.append(path if directory == keys.ROOT else b"(file %d)/%s" % (directory, path))
        return paths or [b"." if file == keys.ROOT else b"(file %d)" % file]


def distinct_files(item_keys: Iterable[bytes]) -> Iterator[int]:
    """The files that these keys belong to. The keys are in order."""
    return (file for file, _ in itertools.groupby(item_keys, key_file) if file)
