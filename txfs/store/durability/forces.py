"""The root, and the forces that replace it. At most one force is under way."""

import errno
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import msgspec

from txfs.errors import TxfsError
from txfs.store.branches import Branch, Branches
from txfs.store.btree import Tree
from txfs.store.durability.commits import CommitQueue
from txfs.store.durability.force import Force
from txfs.store.layout import PAGE, ROOT_SLOTS, Pointer, blob_pages
from txfs.store.node import Node, Nodes
from txfs.store.root import Root, Snapshot, upgraded, with_generation, write_root
from txfs.store.runs import Run
from txfs.store.safe import Safe
from txfs.store.snapshots import Snapshots
from txfs.store.space.budget import Budget
from txfs.store.space.ledger import Retired, Space
from txfs.store.space.promises import Promises
from txfs.store.steps import Steps

_SETTLED_AFTER = 64
"""A leaf that so many commits have left alone will probably still be there for the force."""


class NewSnapshot(NamedTuple):
    name: bytes
    identity: bytes
    created_ns: int


class Relocation(NamedTuple):
    """The same contents in other pages. It is not logged, and takes effect as part of a force."""

    root: Node
    """Of the present tree."""
    snapshots: dict[Snapshot, Node]
    branches: dict[Branch, Node]
    states: dict[bytes, Pointer]
    """Of prepared transactions, by name."""
    filled: list[Run]
    """The private pages that hold the copies."""
    vacated: list[Retired]
    arena: list[Run]
    """Private pages for all that the force writes."""


class Forces:
    def __init__(
        self,
        root: Root,
        nodes: Nodes,
        safe: Safe,
        commits: CommitQueue,
        space: Space,
        budget: Budget,
        snapshots: Snapshots,
        branches: Branches,
        promises: Promises,
    ) -> None:
        self.root = root
        self._nodes = nodes
        self._safe = safe
        self._commits = commits
        self._space = space
        self._budget = budget
        self._snapshots = snapshots
        self._branches = branches
        self._promises = promises
        self.write_root: Callable[[int, Root], None] = partial(write_root, nodes.pages)
        self.finished = 0
        self.under_way = False
        """It stays true if Ctrl-C leaves a force half done."""
        self._early: Force | None = None
        self.early_pages = 0
        """What the next force has taken over from the budget's debt so far."""

    def settle_roots(self, found: list[Root | None]) -> None:
        """After recovery, makes both slots durable, alike and of the present format.

        Only the slot that was written last can be in doubt. The other stays whole meanwhile.
        Nothing else of a newer format is written before this ends, so an older release either
        refuses the store or finds all of it as it knows it.
        """
        slot = found.index(self.root)
        other, was = found[1 - slot], self.root
        root = self.root = upgraded(was)
        if other:
            write_root(self._nodes.pages, slot, root)
            behind = [1 - slot] if with_generation(other, root.generation) != root else []
        else:
            behind = [1 - slot] if was == root else [1 - slot, slot]
        for slot in behind:
            self.root = with_generation(root, self.root.generation + 1)
            write_root(self._nodes.pages, slot, self.root)

    def place_early(self, tree: Tree, key: bytes) -> bytes | None:
        """Does one leaf's part of the next force, from `key` on. Returns the key to go on from.

        `tree` is the present version, and no draft is open. Commits may come between the calls.
        """
        if self.under_way:
            raise interrupted()
        if not (leaf := _unplaced_leaf(tree.root, key)):
            return None
        self.under_way = True
        force = self._early = self._early or Force(self._nodes, self._space, self.write_root)
        debt, beyond = leaf.debt(), leaf.keys[-1] + b"\0"
        if leaf is not tree.root and leaf.born + _SETTLED_AFTER <= tree.number:
            force.place_node(leaf)
        elif leaf.loose:
            force.place_loose_pages(leaf)
        paid = debt if leaf.place else debt - leaf.debt()
        self._budget.charge(-paid)
        self.early_pages += paid
        self.under_way = False
        return beyond

    def start(
        self,
        tree: Tree,
        number: int,
        next_file: int,
        snapshot: NewSnapshot | None,
        relocation: Relocation | None,
    ) -> Steps[Force]:
        """Lays out a force of the mount's `tree` and of the branches, as of commit `number`.

        Nothing may be committed between the steps.
        """
        if self.under_way:
            raise interrupted()
        self.under_way = True
        space = self._space
        if relocation:
            arena = relocation.arena
        else:
            # One allocation for the whole force keeps its writes contiguous where the file allows.
            expected = self._budget.debt + 2 * blob_pages(PAGE)
            arena = space.pool.take(min(expected, space.free.pages))
        self._budget.settle()
        force = self._early or Force(self._nodes, space, self.write_root)
        self._early, self.early_pages = None, 0
        force.draw_from(arena)
        place = yield from force.place(relocation.root if relocation else tree.root)
        moved = relocation.branches if relocation else {}
        for branch in self._branches.values():
            if isinstance(top := moved.get(branch, branch.top), Node):
                yield from force.place(top)
        if relocation:
            yield from self._relocate(force, relocation)
        yield from space.catch_up()
        if snapshot:
            self._snapshots.add([Snapshot(*snapshot, tree.number, place)])
        self._branches.make_new(tree.number, place)
        branches = [branch.note_forced() for branch in self._branches.values()]
        if self.root.catalog:
            space.retire(self.root.catalog.runs)
        force.seal(
            msgspec.structs.replace(
                self.root,
                generation=self.root.generation + ROOT_SLOTS,
                number=number,
                next_file=next_file,
                safe_size=self._safe.size,
                safe_tail=self._safe.head,
                tree=place,
                catalog=force.place_catalog(
                    [*self._snapshots.with_bases], [*self._promises.values()], branches
                ),
            )
        )
        return force

    def _relocate(self, force: Force, relocation: Relocation) -> Steps[None]:
        places = {}
        for snapshot, root in relocation.snapshots.items():
            places[snapshot] = yield from force.place(root)
        self._space.own(relocation.filled)
        self._space.disown(relocation.vacated)
        yield from self._space.catch_up()
        # From here on there is no step, so that nobody sees some trees moved and others not.
        for snapshot, root in relocation.snapshots.items():
            self._snapshots.move(snapshot, root, places[snapshot])
        for branch, root in relocation.branches.items():
            branch.switch_to(Tree(self._nodes, root, branch.number))
        for name, state in relocation.states.items():
            self._promises.move_state(name, state)

    def finish(self, force: Force) -> None:
        """Both of its roots are down."""
        self.root = force.root
        self._nodes.pages.unstage()
        self._space.release(force.released)
        self._safe.drop_before(self.root.safe_tail)
        self._commits.reached(self.root.number)
        self.finished += 1
        self.under_way = False


def _unplaced_leaf(node: Node, key: bytes) -> Node | None:
    """The first one that has a key from this one on."""
    if node.place:
        return None
    if not node.level:
        return node if node.keys and node.keys[-1] >= key else None
    for child in node.values[bisect_right(node.keys, key, 1) - 1 :]:
        if type(child) is Node and (leaf := _unplaced_leaf(child, key)):
            return leaf
    return None


def interrupted() -> TxfsError:
    return TxfsError(
        errno.EINTR, "an earlier write to the store was interrupted; open the store again"
    )
