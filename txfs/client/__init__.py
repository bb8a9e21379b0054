"""The Python API and its end of the control protocol. It needs only the standard library.

The API loads on first use, since every `txfs` command imports the protocol from this package.
"""

TYPE_CHECKING = False  # importing it from `typing` would slow down every command

if TYPE_CHECKING:
    from txfs.client.transactions import (
        AnyPath,
        Change,
        Durability,
        Transaction,
        changes,
        commit_files,
        path_from_root,
        resume,
        status,
        transaction,
    )
    from txfs.errors import ConflictError, TxfsError
else:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from txfs.client import transactions

        value = globals()[name] = getattr(transactions, name)
        return value

    def __dir__():
        return sorted({*globals(), *__all__})


__all__ = [
    "AnyPath",
    "Change",
    "ConflictError",
    "Durability",
    "Transaction",
    "TxfsError",
    "changes",
    "commit_files",
    "path_from_root",
    "resume",
    "status",
    "transaction",
]
