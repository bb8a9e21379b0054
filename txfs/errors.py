"""The errors that every layer shares. Each carries an errno and a sentence for the user."""

import errno
import os

from txfs.text import show


class TxfsError(OSError):
    """An operation failed. `errno` says how, and `str()` names the cause."""

    errno: int
    kept: str | None = None
    """The branch that holds the work of the transaction that failed, if it was kept."""

    def __init__(self, code: int, message: str | None = None) -> None:
        super().__init__(code, message or os.strerror(code))

    def __str__(self) -> str:
        return str(self.strerror)


class ConflictError(TxfsError):
    """A transaction lost against another one, and may succeed if it runs again. Or a merge met
    paths that both sides have changed: `conflicts` then says why, for each."""

    def __init__(
        self,
        message: str,
        path: str | None = None,
        other: str | None = None,
        conflicts: dict[str, str] | None = None,
    ) -> None:
        super().__init__(errno.EDEADLK, message)
        self.path = path
        self.other = other
        self.conflicts = conflicts or {}

    def __reduce__(self) -> tuple[type["ConflictError"], tuple[str], dict[str, object]]:
        return type(self), (str(self),), vars(self)


class DamageError(TxfsError):
    """Stored bytes do not match their checksum, or break an invariant."""

    def __init__(self, message: str) -> None:
        super().__init__(errno.EIO, message)


def describe(error: OSError) -> str:
    """Any error of the system as one line for the user."""
    if isinstance(error, TxfsError) or error.strerror is None:
        return str(error)
    if isinstance(error.filename, str | bytes):
        return f"{show(error.filename)}: {error.strerror}"
    return error.strerror
