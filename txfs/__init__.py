"""ACID transactions over many files, on a txfs mount.

with txfs.transaction("/srv/site") as tx:
    (tx.path / "index.html").write_text(page)
"""

from txfs.errors import ConflictError, TxfsError

__version__ = "0.1.0"
__all__ = [
    "Change",
    "ConflictError",
    "Snapshot",
    "Snapshots",
    "Transaction",
    "TxfsError",
    "commit_files",
    "resume",
    "status",
    "transaction",
]

TYPE_CHECKING = False  # importing it from `typing` would slow down every command

if TYPE_CHECKING:
    from txfs.client import Change, Transaction, commit_files, resume, status, transaction
    from txfs.snapshots import Snapshot, Snapshots
else:

    def __getattr__(name):
        # The command line and the daemon import this package too, and need none of the API.
        if name not in __all__:
            raise AttributeError(f"module 'txfs' has no attribute {name!r}")
        from txfs import client, snapshots

        value = globals()[name] = getattr(client if hasattr(client, name) else snapshots, name)
        return value

    def __dir__():
        return sorted({*globals(), *__all__})
