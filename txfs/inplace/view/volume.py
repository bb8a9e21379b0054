"""A volume whose committed tree is a directory of the host, and whose store is scratch space.

It has one transaction at a time. Each takes a new look at the directory.
"""

import contextlib
import errno
import os
import sys
import time
from collections.abc import Callable

import trio

from txfs.errors import TxfsError
from txfs.fs.volume import Volume, make_root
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
        self._share_parts_of(scratch)
        self.tree = tree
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

    def __init__(self, scratch: Store, path: str, client: int, caller: Callable[[], int]) -> None:
        """`client` is the process for which the transactions are made. `caller` gives the thread
        that sent the latest request."""
        make_root(scratch)
        scratch.skip_files_below(FIRST_NEW_FILE)
        self.path, self.client = path, client
        self.turns = Turns(path)
        self._caller = caller
        self._timeout: float | None = None
        self._began = 0.0
        stand_in = HostTree(Originals(path, tell, None), scratch.number)
        super().__init__(HostStore(scratch, stand_in))

    def start_clock(self, timeout: float | None) -> None:
        self._timeout, self._began = timeout, time.monotonic()

    def check_clock(self) -> None:
        """For the waits that the transaction's own time-out cannot end."""
        if self._timeout is not None and time.monotonic() > self._began + self._timeout:
            raise TxfsError(
                errno.ETIMEDOUT,
                f"the transaction timed out after {self._timeout:g} s, while it waited for another "
                "commit or a lock; run it again with a longer --timeout",
            )

    def _check_patience(self) -> None:
        """While the loop waits for another run's commit, and so hears of no interrupt."""
        is_stopped = any(map(processes.is_told_to_stop, (self.client, self._caller())))
        if is_stopped or not os.path.exists(f"/proc/{self.client}"):
            raise TxfsError(errno.EINTR)
        self.check_clock()

    def look_anew(self) -> None:
        old = self.store.tree
        self.store.tree = HostTree(Originals(self.path, tell, self._check_patience), old.number)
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
