"""What the cluster needs of the mount on this host. This one stands for no mount at all."""

from collections.abc import Awaitable, Callable, Iterable

from txfs.cluster.messages import Key
from txfs.fs.volume import Volume
from txfs.store.btree import Tree
from txfs.store.root import Snapshot
from txfs.txn.transaction import Transaction
from txfs.txn.waiting import Watch


class Presence:
    # The kernel's caches

    def recall(self, key: Key) -> Callable[[], Awaitable[None]] | None:
        """Another host is about to change the file. Returns what is left to wait for, if any."""
        return None

    async def recall_all(self) -> None:
        return

    def is_open(self, key: Key) -> bool:
        return False

    def follows(self, key: Key) -> bool:
        """Whether a program could go on reading its old pages without asking the daemon."""
        return False

    def open_files(self) -> Iterable[Key]:
        return ()

    # What other hosts have done

    def uses(self, volume: Volume) -> bool:
        return False

    def advanced(self, volume: Volume, before: Tree) -> None:
        """Called in the very moment in which the volume's tree has changed."""

    def prepared(self, tx: Transaction) -> None:
        return

    def ended(self, subject: Transaction | Snapshot | Volume) -> None:
        return

    async def settled(self) -> None:
        """Returns once programs can see nothing from before the calls above."""

    async def is_watched(self) -> bool:
        return False

    async def finish_news(self) -> None:
        """Lets go of the versions that are kept until watchers have been told of them."""

    async def ousted(self, lost_commits: bool) -> None:
        """The host is out of the cluster, and its transactions are doomed."""

    def check_writer(self, watch: Watch | None) -> None:
        """Within a plain change. Raises if its program relies on a lock that it has lost."""
