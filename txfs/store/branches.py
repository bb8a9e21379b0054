"""The branches: further trees that take commits (Ylönen et al.'s modifiable snapshots).

1. A branch is forked from its *base*, a snapshot without a name that lasts as long as it does.
2. Commits to all trees are numbered together. So what a branch holds was either born up to its
   base's number, and then the base holds it too, or later, and then nothing else holds it.
3. A branch is in both roots before its first commit, and takes none once a force may leave it out.
   So recovery knows the branch of every segment that it replays.
"""

import errno
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from msgspec.structs import replace

from txfs.errors import DamageError, TxfsError
from txfs.store.btree import Tree
from txfs.store.layout import PAGE, Pointer
from txfs.store.node import Node, Nodes
from txfs.store.root import Snapshot, StoredBranch
from txfs.store.snapshots import Snapshots
from txfs.store.space.ledger import Retired, Space
from txfs.store.steps import Steps
from txfs.text import show


class NewBranch(NamedTuple):
    name: bytes
    identity: bytes
    uid: int
    created_ns: int
    origin: Snapshot | None = None
    """None stands for the present."""


class Branch:
    """Its trees are read on first use, so that damage to them keeps no store from opening."""

    def __init__(self, stored: StoredBranch, nodes: Nodes, snapshots: Snapshots) -> None:
        self.name = stored.name
        self.identity = stored.identity
        self.uid = stored.uid
        self.created_ns = stored.created_ns
        self.number = stored.number
        """Its last commit, or else its base's."""
        self.kept_base = snapshots.base_of(stored.identity)
        self.closed = False
        """It is being deleted, or has been, and takes no commits."""
        self.deleted = False
        self._nodes = nodes
        self._snapshots = snapshots
        self._stored = stored
        self._tree: Tree | None = None

    def gone(self) -> TxfsError:
        return TxfsError(errno.ESTALE, f"the branch {show(self.name)} has been deleted")

    def check_exists(self) -> None:
        if self.deleted:
            raise self.gone()

    @property
    def base(self) -> Tree:
        self.check_exists()
        return self._snapshots.tree(self.kept_base)

    @property
    def tree(self) -> Tree:
        if self._tree is None:
            self._tree = self.forced_tree()
        return self._tree

    def forced_tree(self) -> Tree:
        """Its version at the last force."""
        self.check_exists()
        return Tree(self._nodes, self._nodes.load(self._stored.tree), self._stored.number)

    @property
    def forced_place(self) -> Pointer:
        return self._stored.tree

    @property
    def top(self) -> Node | Pointer:
        """The top node of its tree, without reading it."""
        return self._tree.root if self._tree else self._stored.tree

    def switch_to(self, tree: Tree) -> None:
        self._tree, self.number = tree, tree.number

    def note_forced(self) -> StoredBranch:
        """For a force, which has placed its tree. Returns its entry for the catalog."""
        if self._tree:
            self._stored = replace(self._stored, number=self.number, tree=self._tree.root.place)
        return self._stored

    def follow(self, stored: StoredBranch) -> None:
        """Another host has forced it."""
        self._stored, self._tree, self.number = stored, None, stored.number

    @contextmanager
    def closing(self) -> Iterator[None]:
        """It takes commits again if the block has not deleted it."""
        self.check_exists()
        self.closed = True
        try:
            yield
        finally:
            self.closed = self.deleted

    def note_deleted(self) -> None:
        self.closed = self.deleted = True
        self._tree = None


def no_such_branch(name: bytes) -> TxfsError:
    return TxfsError(
        errno.ENOENT, f"there is no branch {show(name)}; `txfs branch list` shows them"
    )


class Own(NamedTuple):
    """What was born in a branch, and is still in it."""

    placed: list[Retired]
    unwritten_pages: int


class Branches(Mapping[bytes, Branch]):
    """By name, oldest first. A change to the list is durable with the next force."""

    def __init__(self, nodes: Nodes, space: Space, snapshots: Snapshots) -> None:
        self._nodes = nodes
        self._space = space
        self._snapshots = snapshots
        self._all: dict[bytes, Branch] = {}
        self._by_identity: dict[bytes, Branch] = {}
        self._new: NewBranch | None = None

    def __getitem__(self, name: bytes) -> Branch:
        return self._all[name]

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def named(self, name: bytes) -> Branch:
        if name not in self._all:
            raise no_such_branch(name)
        return self._all[name]

    def with_identity(self, identity: bytes) -> Branch | None:
        return self._by_identity.get(identity)

    def check_new(self, name: bytes) -> None:
        if name in self._all:
            raise TxfsError(
                errno.EEXIST,
                f"the branch {show(name)} exists already; delete it or choose another name",
            )

    def add(self, branches: Iterable[StoredBranch]) -> None:
        for stored in branches:
            if stored.name in self._all or stored.identity in self._by_identity:
                raise DamageError(f"the catalog lists the branch {show(stored.name)} twice")
            branch = Branch(stored, self._nodes, self._snapshots)
            self._all[branch.name] = self._by_identity[branch.identity] = branch

    def follow(self, listed: list[StoredBranch]) -> None:
        """Another host has forced this list."""
        known, self._all, self._by_identity, self._new = self._by_identity, {}, {}, None
        for stored in listed:
            if branch := known.pop(stored.identity, None):
                branch.follow(stored)
                self._all[branch.name] = self._by_identity[branch.identity] = branch
            else:
                self.add([stored])
        for branch in known.values():
            branch.note_deleted()

    def ask_for(self, new: NewBranch) -> None:
        """The next force makes it. That has to start before anything else happens."""
        self.check_new(new.name)
        if new.origin:
            self._snapshots.check_exists(new.origin)
        self._new = new

    def make_new(self, number: int, present: Pointer) -> None:
        """For a force, once it has placed the present version."""
        if new := self._new:
            self._new = None
            name, identity, uid, created_ns, origin = new
            number, tree = (origin.number, origin.tree) if origin else (number, present)
            self._snapshots.add_base(Snapshot(b"", identity, created_ns, number, tree))
            self.add([StoredBranch(name, identity, uid, created_ns, number, tree)])

    def own(self, branch: Branch, died: int) -> Steps[Own]:
        """Of its version at the first step."""
        older = branch.kept_base.number
        placed, unwritten_pages = list[Retired](), 0
        pending: list[Node | Pointer] = [branch.tree.root]
        while pending:
            if (subtree := pending.pop()).born <= older:
                continue
            node = subtree if isinstance(subtree, Node) else self._nodes.load(subtree)
            if node.place:
                placed += [Retired(*run, node.born, died) for run in node.place.runs]
            else:
                unwritten_pages += node.debt()
            if node.level:
                pending += node.values
            for _, extent in node.extents():
                if extent.born > older:
                    placed.append(Retired(*extent.run(), extent.born, died))
            yield
        return Own(placed, unwritten_pages)

    def bytes_held(self, branch: Branch, present: Tree) -> Steps[int]:
        """What deleting this branch would free. Anything may happen between the steps."""
        branch.check_exists()
        with self._space.keeping(branch.number), self._space.keeping(present.number):
            own = yield from self.own(branch, 0)
            branch.check_exists()
            in_base = yield from self._snapshots.bytes_held(branch.kept_base, present)
        return in_base + PAGE * (own.unwritten_pages + sum([one.pages for one in own.placed]))

    def delete(self, branch: Branch, own: Own, present: Tree) -> Steps[None]:
        """Since `own` was found, the branch has been closed and nothing has been forced.

        Nothing may be committed between the steps. Only the last changes anything.
        """
        self._snapshots.note_readers_up_to(branch.number)
        yield from self._snapshots.delete(branch.kept_base, present)
        self._space.disown(own.placed)
        del self._all[branch.name], self._by_identity[branch.identity]
        branch.note_deleted()
