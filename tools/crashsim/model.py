"""What a store should hold, in dictionaries, and the comparison with what it does hold."""

import stat
from collections import defaultdict
from typing import NamedTuple

from txfs.fs import contents, directories, keys, xattrs
from txfs.store.btree import Tree
from txfs.store.store import Store
from txfs.txn.versions import Fixed


class Violation(Exception):
    """The store broke a promise."""


class Data(NamedTuple):
    names: frozenset[bytes] = frozenset()
    """All the paths of this file."""
    is_directory: bool = False
    contents: bytes = b""
    xattrs: frozenset[tuple[bytes, bytes]] = frozenset()


Files = dict[bytes, Data]
"""By path."""
Changes = dict[bytes, Data | None]


def top_of(path: bytes) -> bytes:
    return path.partition(b"/")[0]


def changed(files: Files, changes: Changes) -> Files:
    return {name: data for name, data in (files | changes).items() if data is not None}


class State(NamedTuple):
    """The result of some prefix of the commits. Its dictionaries are never changed in place."""

    files: Files
    prepared: dict[bytes, Changes]
    snapshots: dict[bytes, Files]


EMPTY = State({}, {}, {})


class Expected(NamedTuple):
    """What may be found after a crash."""

    states: tuple[State, ...] = (EMPTY,)
    """From the last acknowledged commit to the last one begun."""
    unsettled: tuple[bytes, Files] | None = None
    """A snapshot that is being taken or deleted. It is either whole or absent."""

    def match(self, store: Store) -> State:
        """The state that the store is in. Raises if that is not one of ours."""
        files = files_in(store.tree)
        snapshots = {one.name: files_in(store.snapshot_tree(one)) for one in store.snapshots}
        settled = dict(one for one in snapshots.items() if one != self.unsettled)
        for state in self.states:
            wanted = dict(one for one in state.snapshots.items() if one != self.unsettled)
            same_prepared = state.prepared.keys() == store.prepared.keys()
            if state.files == files and wanted == settled and same_prepared:
                return state._replace(snapshots=snapshots)
        raise Violation(
            f"commit {store.tree.number}, with the snapshots {list(snapshots)} and the prepared "
            f"transactions {list(store.prepared)}, is none of {len(self.states)} allowed states"
        )


def files_in(tree: Tree) -> Files:
    reader, pending = Fixed(tree), [(b"", keys.ROOT)]
    names: dict[tuple[int, bool], list[bytes]] = defaultdict(list)
    while pending:
        prefix, directory = pending.pop()
        for entry in directories.entries(reader, directory):
            is_directory = stat.S_ISDIR(entry.type)
            names[entry.file, is_directory].append(prefix + entry.name)
            if is_directory:
                pending.append((prefix + entry.name + b"/", entry.file))
    files: Files = {}
    for (file, is_directory), paths in names.items():
        data = b"" if is_directory else contents.read(reader, file, 0, 1 << 30)
        attributes = frozenset(xattrs.peek(reader, file).items())
        files |= dict.fromkeys(paths, Data(frozenset(paths), is_directory, data, attributes))
    return files
