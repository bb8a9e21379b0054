"""Work that is kept or undone as a whole: what `txfs run` and `txfs.transaction` wrap around."""

from __future__ import annotations

import errno
import os

from txfs.client.protocol import Control, failure, options
from txfs.errors import TxfsError
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from txfs.client.location import Location
    from txfs.client.protocol import Reply

# Tells a nested scope, in any descendant process, which savepoints enclose it.
SAVEPOINTS_VARIABLE = "TXFS_SAVEPOINTS"


class Scope:
    """A whole transaction."""

    savepoint: str | None = None

    def __init__(self, location: Location, control: Control, name: str) -> None:
        self.control = control
        self.name = name
        self.view = location.view(name)

    def commit(self) -> None:
        self.control.send("commit", "--", self.name)

    def abort(self) -> TxfsError | None:
        """Undo the work. Returns the reason if the transaction was doomed."""
        return _doom(self.control.ask("abort", "--", self.name))

    def diff(self, patch: bool) -> list[Reply]:
        words = options(patch=patch, since=self.savepoint)
        changes: list[Reply] = self.control.ask("diff", *words, "--", self.name)["changes"]
        return changes

    def status(self) -> Reply:
        for entry in self.control.ask("status")["transactions"]:
            if entry["name"] == self.name:
                return dict(entry)
        raise TxfsError(
            errno.ENOENT,
            f"transaction {show(self.name)} is not open, or is another user's; "
            "'txfs status' lists yours",
        )


class Guest(Scope):
    """Work in a transaction that someone else ends. It cannot be undone on its own."""

    def require_alive(self) -> Reply:
        """The transaction's status. Raises its doom, if it has one."""
        status = self.status()
        if doom := _doom(status):
            raise doom
        return status

    def commit(self) -> None:
        self.require_alive()

    def abort(self) -> TxfsError | None:
        return _doom(self.status())


class Part(Guest):
    """Work in someone else's transaction, behind a savepoint that undoes it if we die."""

    savepoint: str

    def __init__(self, guest: Guest, outer: str | None, read_only: bool) -> None:
        self.name = guest.name
        self.view = guest.view
        self.control = Control(guest.view)
        self.savepoint = "part-" + os.urandom(6).hex()
        self._read_only = read_only
        self.control.send("savepoint", self.savepoint, *options(attached=True, inside=outer))

    def commit(self) -> None:
        self.require_alive()
        if self._read_only and self.diff(patch=False):
            self.abort()
            raise TxfsError(
                errno.EROFS,
                f"a read-only part of transaction {show(self.name)} changed files, and its changes "
                "were undone; to keep them, do not begin it as read-only",
            )
        self.control.send("release", self.savepoint)

    def abort(self) -> TxfsError | None:
        if doom := super().abort():
            return doom
        self.control.send("rollback", self.savepoint)
        self.control.send("release", self.savepoint)
        return None


def begin(location: Location, control: Control, words: Sequence[str]) -> Scope:
    """Begin a transaction that is aborted if `control` closes first, as it does when we die."""
    return Scope(location, control, control.ask("begin", "--attached", *words)["name"])


def nest(guest: Guest, enclosing: Sequence[str], read_only: bool) -> Guest:
    """Begin a part of an open transaction, inside the savepoints `enclosing`, outermost first."""
    status = guest.require_alive()
    if status["read_only"]:
        return guest  # there will be nothing to undo
    # The others belong to transactions on other mounts.
    ours = [savepoint for savepoint in enclosing if savepoint in status["savepoints"]]
    return Part(guest, ours[-1] if ours else None, read_only)


def inherited_savepoints() -> list[str]:
    """The savepoints of the `txfs run` commands that this process runs under."""
    return os.environ.get(SAVEPOINTS_VARIABLE, "").split()


def _doom(reply: Reply) -> TxfsError | None:
    return failure(reply["doomed"]) if reply["doomed"] else None
