"""The store: the present version, and the commit that replaces it.

Its parts have one job each: `budget` is the space policy, `commits` the queue for the safe,
`roots` does the forces, and `snapshots`, `branches` and `prepared` hold what the catalog lists.
None of them waits. They hand out the blocking work, for `Writer` to run in threads or for a
simulator to run in any order. One batch and one force may be under way at once.

1. `tree` and the trees of the branches are the result of commits 1 to `number`. After a crash,
   recovery yields the result of a prefix of them that reaches at least to `durable`.
2. A page that the roots or the live part of the safe can reach is never written, and never given
   back to the host.
3. Pages that a segment names are synced before the segment is written.
4. The free pages always cover the next force and the prepared transactions, so a commit that was
   accepted or promised never meets ENOSPC.
5. After a failed write or sync of a batch or a force, what is on the disk is unknown, and the
   store takes no more writes.
6. Moving a page or a node changes neither its contents nor its birth.
"""

import errno
import itertools
import logging
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Protocol

from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.store.branches import Branch, Branches
from txfs.store.btree import Tree
from txfs.store.disk import Disk
from txfs.store.draft import Draft
from txfs.store.durability.commits import CommitQueue
from txfs.store.durability.force import Force
from txfs.store.durability.forces import Forces, Relocation, interrupted
from txfs.store.durability.forces import NewSnapshot as NewSnapshot
from txfs.store.layout import EXTENT_PAGES, PAGE, Extent, Pointer, blob_pages, decode
from txfs.store.mirror.parting import EndedSafe
from txfs.store.node import Nodes
from txfs.store.options import StoreOptions as StoreOptions
from txfs.store.pagefile import PageFile, Write, extents_of, lay_out, lay_out_blob
from txfs.store.repair.mender import Mender
from txfs.store.root import CATALOG, Root, Snapshot
from txfs.store.runs import Run, RunSet
from txfs.store.safe import Safe
from txfs.store.snapshots import Snapshots
from txfs.store.space.budget import Budget
from txfs.store.space.ledger import Retired, Space
from txfs.store.space.pool import write_error
from txfs.store.space.promises import Promises
from txfs.store.stalls.attempts import Stalled
from txfs.store.steps import Steps, at_once

if TYPE_CHECKING:
    from txfs.store.mirror.disk import MirroredDisk

log = logging.getLogger(__name__)

DEFAULT_SAFE_SIZE = 16 << 20
_MAX_FORCE_PAGES = 4096


class Sharing(Protocol):
    """What a store that several hosts share has to ask before it goes on. Both may stall."""

    def require_turn(self) -> None:
        """Only one host at a time makes the next version."""

    def new_file(self) -> int: ...


class _Common:
    """What a commit to any tree changes for all of them."""

    def __init__(self, number: int, next_file: int) -> None:
        self.number = number
        self.next_file = next_file
        self.failure: TxfsError | None = None
        self.half_adopted = False
        self.sharing: Sharing | None = None


@mypyc_attr(allow_interpreted_subclasses=True)
class Store:
    """Made by `recovery.open_store`. Its `tree` is the mount's."""

    branch: Branch | None = None

    def __init__(
        self,
        disk: Disk,
        root: Root,
        options: StoreOptions,
        mirror: "MirroredDisk | None" = None,
        space_type: type[Space] = Space,
        budget_type: type[Budget] = Budget,
        queue_type: type[CommitQueue] = CommitQueue,
    ) -> None:
        self.disk = disk
        self.mirror = mirror
        """If there is one, `disk` is that or leads to it."""
        self.options = options
        # Of the cache, half holds unchanged originals. The rest is for changed originals, the
        # transactions' copies and kept versions.
        mender = Mender(disk, mirror, options.repairs_in_place and not options.read_only)
        self.pages = PageFile(disk, options.cache_size // 8, mender)
        self.nodes = nodes = Nodes(self.pages, options.cache_size * 3 // 8)
        self._force_pages = min(options.cache_size // 16 // PAGE, _MAX_FORCE_PAGES)
        self.safe = safe = self._safe_for(root)
        self.space = space = space_type(disk)
        self.snapshots = Snapshots(nodes, space)
        self.branches = Branches(nodes, space, self.snapshots)
        self.prepared = Promises()
        self.budget = budget_type(
            disk, space, safe, self.snapshots, self.prepared, options.max_size
        )
        self.commits = queue_type(self.pages, safe, space, root.number)
        self.roots = Forces(
            root,
            nodes,
            safe,
            self.commits,
            space,
            self.budget,
            self.snapshots,
            self.branches,
            self.prepared,
        )
        self._tree = Tree(nodes, nodes.load(root.tree) if root.tree else None, root.number)
        self.budget.charge(self.tree.added_debt())
        self.accounted = root.catalog is None
        """Whether the owners of pages are known. Only a salvage goes on without."""
        self._common = _Common(root.number, root.next_file)

    def _share_parts_of(self, other: "Store") -> None:
        """In place of `__init__`, for the same store with another tree."""
        self.disk, self.mirror, self.options = other.disk, other.mirror, other.options
        self.pages, self.nodes, self.safe = other.pages, other.nodes, other.safe
        self.space, self.budget, self.prepared = other.space, other.budget, other.prepared
        self.snapshots, self.branches = other.snapshots, other.branches
        self.commits, self.roots, self.accounted = other.commits, other.roots, other.accounted
        self._force_pages, self._common = other._force_pages, other._common

    def _safe_for(self, root: Root) -> Safe:
        kind = EndedSafe if self.mirror else Safe
        return kind(self.disk, root.store_id, root.salt, root.safe_size, root.safe_tail)

    @property
    def tree(self) -> Tree:
        return self._tree

    @tree.setter
    def tree(self, tree: Tree) -> None:
        self._tree = tree

    # Figures

    @property
    def root(self) -> Root:
        return self.roots.root

    @property
    def number(self) -> int:
        """The last commit to any tree. `tree.number` is the last one to this tree."""
        return self._common.number

    @property
    def next_file(self) -> int:
        return self._common.next_file

    @property
    def durable(self) -> int:
        return self.commits.durable

    @property
    def syncs(self) -> int:
        return self.commits.batches

    @property
    def forces(self) -> int:
        return self.roots.finished

    @property
    def logged_bytes(self) -> int:
        return self.commits.logged_bytes

    def usage(self) -> tuple[int, int]:
        """The bytes in use, and those that writers can still have."""
        return self.budget.usage()

    @property
    def wants_force(self) -> bool:
        return self.commits.wants_force or self.space.behind or self._is_due(1)

    @property
    def crowded(self) -> bool:
        """Commits should pause until the disk has caught up."""
        return self.commits.crowded or self._is_due(2)

    def _is_due(self, times: int) -> bool:
        """Whether changed nodes or pages in limbo are past so many times their share."""
        changed = self.budget.debt + self.roots.early_pages
        return changed > times * self._force_pages or self.budget.limbo_exceeds(times)

    # Failure

    @property
    def failure(self) -> TxfsError | None:
        return self._common.failure

    @property
    def writable(self) -> bool:
        return not (self.failure or self.options.read_only)

    def check_writable(self) -> None:
        if failure := self._common.failure:
            raise TxfsError(failure.errno, str(failure))
        if self.options.read_only:
            raise TxfsError(errno.EROFS, "the store is open read-only")

    def fail(self, error: Exception) -> TxfsError:
        common = self._common
        if not common.failure:
            cause = error.strerror if isinstance(error, OSError) else repr(error)
            common.failure = TxfsError(
                errno.EIO,
                f"the store takes no more writes after an error ({cause}); mount it again",
            )
            log.error("%s", common.failure)
        return common.failure

    # Private pages

    def write_bulk(self, data: bytes | memoryview) -> list[Extent]:
        """Writes whole pages to fresh places. They are private until a draft maps them."""
        self.check_writable()
        runs = self.budget.allocate(len(data) // PAGE)
        writes = lay_out(data, runs)
        self._write_private(writes, runs)
        return extents_of(writes, 0)

    def write_blob(self, data: bytes) -> Pointer:
        """Writes a blob to fresh places. They are private until a segment names them."""
        self.check_writable()
        runs = self.budget.allocate(blob_pages(len(data)))
        pointer, writes = lay_out_blob(data, runs, 0)
        self._write_private(writes, runs)
        return pointer

    def _write_private(self, writes: list[Write], runs: list[Run]) -> None:
        try:
            self.pages.write(writes)
        except OSError as error:
            self.space.give_back(runs)
            raise write_error(error) from None
        except Stalled:
            self.space.give_back(runs)
            raise

    # Commits

    def new_file(self) -> int:
        """A file number that no version of this store has used."""
        if sharing := self._common.sharing:
            self.skip_files_below((file := sharing.new_file()) + 1)
            return file
        self._common.next_file += 1
        return self._common.next_file - 1

    def skip_files_below(self, file: int) -> None:
        """Numbers below this one have been used, before a crash or in the store of a dump."""
        self._common.next_file = max(self.next_file, file)

    def draft(self) -> Draft:
        """No other draft may be committed, and no force started, until this one is done with."""
        if self._common.sharing:
            self._common.sharing.require_turn()
        return Draft(self.tree.fork(self._common.number + 1), self.options.whole_pages)

    def commit(self, draft: Draft, *, shrinks: bool = False, logged: bool = True) -> int:
        """Makes the draft the present version and queues its segment, or raises and does neither.

        `shrinks` lets it use the reserve. If not `logged`, a force must come next.
        """
        self.check_writable()
        number, common, branch = draft.tree.number, self._common, self.branch
        if number != common.number + 1:
            raise RuntimeError("the draft is out of date")
        debt = draft.tree.added_debt()
        records = draft.encoded() if logged else []
        pages = debt + self.commits.pages_to_spill(records)
        self.budget.admit(self.tree, draft, pages, shrinks, on_branch=branch is not None)
        try:
            self._adopt(draft, debt, replaying=False)
            if logged:
                names_pages = bool(draft.mapped or draft.placed or draft.prepared)
                identity = branch.identity if branch else None
                self.commits.add(
                    number, common.next_file, records, names_pages, identity, draft.ahead
                )
        except Exception as error:
            raise self.fail(error) from error
        except BaseException:
            self._common.half_adopted = True
            raise
        return number

    def _adopt(self, draft: Draft, debt: int, *, replaying: bool) -> None:
        """Switches to the draft's tree and settles who owns which pages."""
        space, number = self.space, draft.tree.number
        if draft.mapped or draft.placed or draft.prepared or draft.resolved:
            self._own_pages_of(draft, replaying)
        if draft.dropped or draft.tree.retired:
            for place in draft.tree.retired:
                self.nodes.forget(place)
            shared = self.branch.kept_base.number if self.branch else self.snapshots.newest_number
            space.disown(_unshared(draft, shared))
        self._common.number = number
        self.tree = Tree(self.nodes, draft.tree.root, number)
        self.budget.charge(debt)
        self.prepared.follow(self.tree)

    def _own_pages_of(self, draft: Draft, replaying: bool) -> None:
        space = self.space
        gained: Iterable[Run] = itertools.chain(map(Extent.run, draft.mapped), draft.placed)
        for name in draft.resolved:
            record = self.prepared.remove(name)
            unused = RunSet([*record.runs, *record.state.runs])
            gained = [run for run in gained if not unused.discard(*run)]
            space.disown(itertools.starmap(Retired, unused))
        for record in draft.prepared:
            self.prepared.add(record)
            gained = [*gained, *record.runs, *record.state.runs]
        if replaying:
            space.pool.claim(gained := list(gained))
        if draft.mapped or draft.placed or draft.prepared:
            space.own(_joined(gained))

    # Recovery

    def load_catalog(self) -> None:
        if not self.root.catalog:
            return
        catalog = decode(CATALOG, self.pages.read_blob(self.root.catalog), "the catalog")
        self.snapshots.add(catalog.snapshots)
        self.branches.add(catalog.branches)
        for record in catalog.prepared:
            self.prepared.add(record)
        self.prepared.follow(self.tree)
        for chunk, place in catalog.bitmap.items():
            self.space.bitmap.load(chunk, place, self.pages.read_blob(place))
        for place in (self.root.catalog, *catalog.bitmap.values()):
            self.space.pool.claim(place.runs)
        self.space.pool.claim(self.space.bitmap.runs())
        self.accounted = True

    def replayed(self, draft: Draft) -> None:
        """Adopts a commit that was read from a safe, or that another host has sent."""
        if self.accounted:
            self._adopt(draft, draft.tree.added_debt(), replaying=True)
            at_once(self.space.catch_up())
        else:
            self.tree, self._common.number = draft.tree, draft.tree.number

    def pass_over_commit(self) -> None:
        """For a salvage that has lost the catalog, and meets a commit to a branch."""
        self._common.number += 1

    # Forces

    def start_force(
        self, snapshot: NewSnapshot | None = None, relocation: Relocation | None = None
    ) -> Steps[Force]:
        """Freezes the present version, as a snapshot if one is given.

        Nothing may be committed between the steps.
        """
        self.check_writable()
        if self._common.half_adopted:
            raise interrupted()
        tree = self.tree
        force = yield from self.roots.start(tree, self.number, self.next_file, snapshot, relocation)
        self.tree = Tree(self.nodes, relocation.root if relocation else tree.root, tree.number)
        return force

    def force(self, snapshot: NewSnapshot | None = None) -> None:
        """A whole force, on this thread."""
        self.check_writable()
        try:
            force = at_once(self.start_force(snapshot))
            force.run()
        except OSError as error:
            raise self.fail(error) from None
        self.roots.finish(force)
        at_once(self.space.catch_up())

    def close(self) -> None:
        """Leaves an empty safe behind, and no surplus, unless the store has failed."""
        try:
            if self.writable and not (self._common.half_adopted or self.roots.under_way):
                if not self.commits.all_forced:
                    self.force()
                self._give_back()
        finally:
            self.disk.close()

    def _give_back(self) -> None:
        at_once(self.space.catch_up())
        pool = self.space.pool
        while True:
            punching = pool.start_punching(self.budget.surplus(pool.free.pages))
            punching.run()
            if not pool.finish_punching(punching):
                return

    def forced_tree(self) -> Tree | None:
        """The version in the root, which needs no memory."""
        place = self.root.tree
        return Tree(self.nodes, self.nodes.load(place), self.root.number) if place else None

    # Snapshots

    def snapshot(self, name: bytes) -> Snapshot:
        return self.snapshots.named(name)

    def snapshot_tree(self, snapshot: Snapshot) -> Tree:
        return self.snapshots.tree(snapshot)

    def check_new_snapshot(self, name: bytes) -> None:
        self.snapshots.check_new(name)
        self.check_writable()
        self.budget.allocate(0)


class BranchStore(Store):
    """The same store, with a branch's tree in place of the mount's. All other parts are shared.

    It is for reading and committing. Forcing and closing are left to the mount's store.
    """

    def __init__(self, store: Store, branch: Branch) -> None:
        self._share_parts_of(store)
        self.branch = self._branch = branch
        self.prepared = Promises()  # It stays empty: only the mount's tree is promised room.

    @property
    def tree(self) -> Tree:
        return self._branch.tree

    @tree.setter
    def tree(self, tree: Tree) -> None:
        self._branch.switch_to(tree)

    @property
    def writable(self) -> bool:
        return super().writable and not self._branch.closed

    def check_writable(self) -> None:
        super().check_writable()
        if self._branch.closed:
            raise self._branch.gone()

    def start_force(
        self, snapshot: NewSnapshot | None = None, relocation: Relocation | None = None
    ) -> Steps[Force]:
        raise RuntimeError("only the mount's store can be forced")

    def forced_tree(self) -> Tree | None:
        return self._branch.forced_tree()


def _joined(runs: Iterable[Run]) -> Iterator[Run]:
    """The pages of many small files mostly lie in a row."""
    start = count = 0
    for first, pages in runs:
        if first != start + count or count >= EXTENT_PAGES:
            if count:
                yield start, count
            start, count = first, 0
        count += pages
    if count:
        yield start, count


def _unshared(draft: Draft, in_snapshots: int) -> Iterator[Retired]:
    """What the draft has dropped, except for what was born early enough to be in a snapshot."""
    died = draft.tree.number
    for extent in draft.dropped:
        if extent.born > in_snapshots:
            yield Retired(extent.start, extent.pages, extent.born, died)
    for place in draft.tree.retired:
        if place.born > in_snapshots:
            for start, count in place.runs:
                yield Retired(start, count, place.born, died)
