"""ACID transactions over many files, on a txfs mount.

with txfs.transaction("/srv/site") as tx:
    (tx.path / "index.html").write_text(page)
"""

from txfs.errors import ConflictError, TxfsError

__version__ = "0.1.0"
__all__ = [
    "AsyncTransaction",
    "Branch",
    "BranchChange",
    "Branches",
    "Change",
    "ConflictError",
    "Snapshot",
    "Snapshots",
    "Transaction",
    "TxfsError",
    "atomically",
    "commit_files",
    "resume",
    "status",
    "transaction",
]

TYPE_CHECKING = False  # importing it from `typing` would slow down every command

if TYPE_CHECKING:
    from txfs.client.asynchronous import AsyncTransaction
    from txfs.client.branches import Branch, BranchChange, Branches
    from txfs.client.snapshots import Snapshot, Snapshots
    from txfs.client.transactions import (
        Change,
        Transaction,
        atomically,
        commit_files,
        resume,
        status,
        transaction,
    )
else:

    def __getattr__(name):
        # The command line and the daemon import this package too, and need none of the API.
        if name not in __all__:
            raise AttributeError(f"module 'txfs' has no attribute {name!r}")
        for module in "transactions", "snapshots", "branches", "asynchronous":
            home = __import__(f"txfs.client.{module}", fromlist=[name])
            if hasattr(home, name):
                break
        value = globals()[name] = getattr(home, name)
        return value

    def __dir__():
        return sorted({*globals(), *__all__})
