"""A volume whose committed tree is a directory of the host, and whose store is scratch space.

It has one transaction at a time. Each takes a new look at the directory.
"""

import contextlib
import errno
import os
import sys

import trio

from txfs.errors import TxfsError
from txfs.fs.volume import Volume, make_root
from txfs.inplace.commit.host import require_supported
from txfs.inplace.view.originals import FIRST_NEW_FILE, Originals
from txfs.inplace.view.scratch import unusable
from txfs.inplace.view.tree import HostTree
from txfs.inplace.view.turns import Turns
from txfs.store.durability.force import Force
from txfs.store.durability.forces import NewSnapshot, Relocation
from txfs.store.layout import Extent
from txfs.store.steps import Steps
from txfs.store.store import Store
from txfs.text import harmless
from txfs.txn.transaction import Transaction
from txfs.views import processes

SAVED = b"/"
"""In the place of a branch's name: what is not committed is to be saved in a directory."""


def needs_a_mount(what: str) -> TxfsError:
    return TxfsError(
        errno.ENOTSUP,
        f"{what} cannot work on an ordinary directory; 'txfs adopt' turns it into a mount",
    )


class HostStore(Store):
    """The scratch store, with the host's tree in place of its own. All other parts are shared."""

    tree: HostTree

    def __init__(self, scratch: Store, tree: HostTree) -> None:
        vars(self).update(vars(scratch), tree=tree)
        self._scratch = scratch

    def write_bulk(self, data: bytes | memoryview) -> list[Extent]:
        try:
            return super().write_bulk(data)
        except TxfsError as error:
            raise unusable(error) from None

    def start_force(
        self, snapshot: NewSnapshot | None = None, relocation: Relocation | None = None
    ) -> Steps[Force]:
        return self._scratch.start_force(snapshot, relocation)


class HostVolume(Volume):
    store: HostStore

    def __init__(self, scratch: Store, path: str, client: int) -> None:
        """`client` is the process for which the transactions are made."""
        require_supported(path)
        make_root(scratch)
        scratch.skip_files_below(FIRST_NEW_FILE)
        self.path, self.client = path, client
        self.turns = Turns(path)
        super().__init__(HostStore(scratch, self._look(scratch.number)))

    def _look(self, number: int) -> HostTree:
        return HostTree(Originals(self.path, tell, self._check_client), number)

    def _check_client(self) -> None:
        """While the loop waits for another run's commit, and so hears of no interrupt."""
        if not os.path.exists(f"/proc/{self.client}") or processes.is_told_to_stop(self.client):
            raise TxfsError(errno.EINTR)

    def look_anew(self) -> None:
        old = self.store.tree
        self.store.tree = self._look(old.number)
        old.close()

    async def create_snapshot(self, name: bytes) -> None:
        raise needs_a_mount("a snapshot")

    def check_new_branch(self, name: bytes, uid: int) -> None:
        raise needs_a_mount("a branch")

    def check_keep(self, name: bytes, uid: int) -> None:
        if name != SAVED:
            raise needs_a_mount("keeping a transaction as a branch")

    async def make_branch_of(self, tx: Transaction) -> tuple[bytes, list[Extent]]:
        """Saves its version of what it has changed. The name is the path of that place."""
        from txfs.inplace.commit import saving
        from txfs.inplace.view.planning import Planner

        plan = await Planner(tx, self.store.tree).plan()
        return os.fsencode(await trio.to_thread.run_sync(saving.save, plan)), []


def tell(message: str) -> None:
    with contextlib.suppress(OSError):  # The client's stderr may be closed.
        print("txfs:", harmless(message), file=sys.stderr, flush=True)
