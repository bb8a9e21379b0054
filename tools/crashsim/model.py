"""What a store should hold, in dictionaries, and the comparison with what it does hold."""

import stat
from collections import defaultdict
from typing import NamedTuple

from txfs.fs import contents, directories, keys, xattrs
from txfs.store.branches import Branch
from txfs.store.btree import Item, Tree
from txfs.store.records import MAX_KEY
from txfs.store.store import Store
from txfs.txn.versions import Fixed, Reader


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


class Fork(NamedTuple):
    """A branch."""

    base: Files
    files: Files
    merged: frozenset[Item] = frozenset()
    """The mount's records of what has been merged from it."""


class State(NamedTuple):
    """The result of some prefix of the commits. Its dictionaries are never changed in place."""

    files: Files
    prepared: dict[bytes, Changes]
    snapshots: dict[bytes, Files]
    branches: dict[bytes, Fork]

    def files_of(self, branch: bytes | None) -> Files:
        return self.files if branch is None else self.branches[branch].files

    def after(self, changes: Changes, branch: bytes | None = None) -> "State":
        files = changed(self.files_of(branch), changes)
        if branch is None:
            return self._replace(files=files)
        return self.with_branch(branch, self.branches[branch]._replace(files=files))

    def with_branch(self, name: bytes, fork: Fork) -> "State":
        return self._replace(branches=self.branches | {name: fork})

    def without_branch(self, name: bytes | None) -> "State":
        return self._replace(branches={n: f for n, f in self.branches.items() if n != name})


EMPTY = State({}, {}, {}, {})


class Observed(NamedTuple):
    """What a store holds."""

    number: int
    files: Files
    snapshots: dict[bytes, Files]
    branches: dict[bytes, Fork]
    prepared: frozenset[bytes]


def observe(store: Store) -> Observed:
    snapshots = {one.name: files_in(store.snapshot_tree(one)) for one in store.snapshots}
    branches = {
        name: Fork(files_in(one.base), files_in(one.tree), merged_from(one, Fixed(store.tree)))
        for name, one in store.branches.items()
    }
    files = files_in(store.tree)
    return Observed(store.number, files, snapshots, branches, frozenset(store.prepared))


class Expected(NamedTuple):
    """What may be found after a crash."""

    states: tuple[State, ...] = (EMPTY,)
    """From the last acknowledged commit to the last one begun."""
    unsettled: tuple[bytes, Files] | None = None
    """A snapshot that is being taken or deleted. It is either whole or absent."""
    unsettled_branch: bytes | None = None
    """Likewise. Later commits can be durable while the force that decides this is not."""

    def match(self, store: Store) -> State:
        """The state that the store is in. Raises if that is not one of ours."""
        return self.allow(observe(store))

    def allow(self, observed: Observed) -> State:
        number, files, snapshots, branches, prepared = observed
        settled = dict(one for one in snapshots.items() if one != self.unsettled)
        for state in self.states:
            if self.unsettled_branch not in branches:
                state = state.without_branch(self.unsettled_branch)
            wanted = dict(one for one in state.snapshots.items() if one != self.unsettled)
            same_prepared = state.prepared.keys() == prepared
            same_trees = (state.files, wanted, state.branches) == (files, settled, branches)
            if same_trees and same_prepared:
                return state._replace(snapshots=snapshots)
        raise Violation(
            f"commit {number}, with the snapshots {list(snapshots)}, the branches "
            f"{list(branches)} and the prepared transactions {sorted(prepared)}, "
            f"is none of {len(self.states)} allowed states"
        )


def merged_from(branch: Branch, mount: Reader) -> frozenset[Item]:
    prefix = keys.key(0, keys.MERGED, branch.identity)
    return frozenset(mount.scan(0, prefix, prefix.ljust(MAX_KEY + 1, b"\xff"), lambda _: 0))


def files_in(tree: Tree) -> Files:
    return files_seen_by(Fixed(tree))


def files_seen_by(reader: Reader) -> Files:
    pending = [(b"", keys.ROOT)]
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
