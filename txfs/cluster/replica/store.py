"""The store as one host of several has it.

Every host has the whole state in memory, as of some commit. It gets there by the same steps as the
host that made those commits: segments, and between them the roots of the forces.
"""

import errno

from msgspec.structs import replace

from txfs.cluster.replica.budget import SharedBudget
from txfs.cluster.replica.log import HostSafe, SharedQueue
from txfs.cluster.replica.space import SharedSpace
from txfs.errors import TxfsError
from txfs.store.btree import Tree
from txfs.store.disk import Disk
from txfs.store.layout import decode
from txfs.store.root import CATALOG, Catalog, Root
from txfs.store.shared.files import HostFile
from txfs.store.steps import Steps
from txfs.store.store import Sharing, Store, StoreOptions


class SharedStore(Store):
    space: SharedSpace
    budget: SharedBudget
    commits: SharedQueue
    safe: HostSafe

    def __init__(self, disk: Disk, any_root: Root, options: StoreOptions) -> None:
        """It is empty until `adopt`: only a member may be sure that a root's pages stay."""
        blank = replace(any_root, number=0, tree=None, catalog=None)
        super().__init__(disk, blank, options, None, SharedSpace, SharedBudget, SharedQueue)
        self.is_blank = True
        self.lost_at: int | None = None
        """Its last commit when it was last out. Others may have overwritten versions up to that."""
        self.budget.leave_room_for(2 * self._force_pages)  # With more to force, commits pause.

    def _safe_for(self, root: Root) -> HostSafe:
        return HostSafe(self.disk, root)

    def share(self, sharing: Sharing | None) -> None:
        self._common.sharing = sharing

    def write_to(self, file: HostFile) -> None:
        self.safe.file, self.roots.write_root = file.name, file.write_root

    def lacks(self, root: Root) -> bool:
        """A paused host's last root can turn up after the commits that follow it."""
        return self.is_blank or (root.rank > self.root.rank and root.number >= self.number)

    def adopt(self, root: Root) -> Steps[None]:
        """Another host's force. Only the last step changes what anyone reads."""
        space, pages = self.space, self.pages
        yield from space.catch_up()
        catalog = Catalog({}, [], [])
        if root.catalog:
            catalog = decode(CATALOG, pages.read_blob(root.catalog), "the catalog")
        chunks = {}
        for chunk in space.bitmap.lacks(catalog.bitmap):
            chunks[chunk] = pages.read_blob(catalog.bitmap[chunk])
            yield
        top = self.nodes.load(root.tree) if root.tree else None
        space.bitmap.become(catalog.bitmap, chunks)
        space.drop_limbo()
        self.snapshots.follow(catalog.snapshots)
        self.branches.follow(catalog.branches)
        for name in list(self.prepared):
            self.prepared.remove(name)
        for record in catalog.prepared:
            self.prepared.add(record)
        self.tree = Tree(self.nodes, top, root.number)
        self.prepared.follow(self.tree)
        self.budget.settle()
        self.budget.charge(self.tree.added_debt())
        self._common.number, self.roots.root, self.is_blank = root.number, root, False
        self.skip_files_below(root.next_file)
        self.note_forced()

    def note_forced(self) -> None:
        self.commits.forced(self.root.number)
        self.space.pool.owned = self.space.bitmap.count()

    def fail(self, error: Exception) -> TxfsError:
        if not self.failure and isinstance(error, OSError):
            why = f"this host cannot write to the store ({error.strerror}), and has to join again"
            self.suspend(TxfsError(errno.EIO, why))
        return super().fail(error)

    def suspend(self, why: TxfsError) -> None:
        """As after a failed write, but only until `start_over`."""
        self._common.failure = why

    def lose_all(self) -> None:
        """The cluster has gone on without this host. Nothing of it is under way any more."""
        self.lost_at = self.number
        self.commits.lose_all()
        self.space.lose_all()
        self.pages.unstage()
        self.roots.under_way, self.is_blank = False, True

    def start_over(self) -> None:
        self._common.failure, self._common.half_adopted = None, False
