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
    will_be_retried = False  # after a conflict

    def __init__(
        self, location: Location, control: Control, name: str, begun_with: Sequence[str] = ()
    ) -> None:
        self.location = location
        self.control = control
        self.name = name
        self.view = location.view(name)
        self.kept: str | None = None  # the branch that took what was not committed
        self.has_ended = False
        self._begun_with = begun_with
        self.keeping: str | None = None  # the branch that will take it
        if "--keep" in begun_with:
            self.keeping = begun_with[begun_with.index("--keep") + 1]

    @classmethod
    def begin(
        cls, location: Location, control: Control, words: Sequence[str], retry: bool = False
    ) -> Scope:
        """Begin a transaction that is aborted if `control` closes first, as when we die."""
        reply = control.ask("begin", "--attached", *options(retry=retry), *words)
        return cls(location, control, reply["name"], words)

    def insure(self) -> bool:
        """See that a branch gets whatever is not committed. Returns whether that is possible."""
        is_whole = not isinstance(self, Guest) and self.location.branch is None
        if self.keeping is None and is_whole and "--read-only" not in self._begun_with:
            try:
                self.keep("kept-" + os.urandom(3).hex())
            except TxfsError:
                return False  # as with a daemon of the first release
        return self.keeping is not None

    def keep(self, branch: str | None) -> None:
        """Name the new branch that is to get whatever is not committed, or with None drop that."""
        if branch != self.keeping:
            words = ["--none", "--"] if branch is None else ["--", branch]
            self.control.send("keep", *words, self.name)
            self.keeping = branch

    def outcome(self) -> str:
        """Whether the transaction that we began is "open", "committed" or "aborted"."""
        reply = self.control.ask("outcome")
        self.note_kept(reply["kept"])
        return str(reply["state"])

    def again(self, control: Control) -> Scope:
        """Begin the next attempt after a conflict, on the handle that began this one."""
        self.delete_kept(control)
        return self.begin(self.location, control, self._begun_with, retry=True)

    def give_up(self, error: TxfsError) -> None:
        """After a commit that has failed with `error`, and before the handle is closed."""

    def note_kept(self, branch: str | None) -> None:
        self.kept = branch or self.kept

    def delete_kept(self, control: Control) -> None:
        if self.kept is not None:
            control.send("branch", "delete", "--", self.kept)
            self.kept = None

    def commit(self, selection: Sequence[str] = ()) -> None:
        if selection:
            self._end("commit", *selection)
        else:  # nothing is left over, so the reply is not worth its round trip
            self._end("commit", read_reply=False)

    def abort(self) -> TxfsError | None:
        """Undo the work. Returns the reason if the transaction was doomed."""
        if doom := _doom(self._end("abort")):
            doom.kept = self.kept
        return doom

    def _end(self, *words: str, read_reply: bool = True) -> Reply:
        request = self.control.ask if read_reply else self.control.send
        try:
            reply = request(*words, "--", self.name) or {}
        except TxfsError as error:
            self.note_kept(error.kept)
            raise
        self.note_kept(reply.get("kept"))
        self.has_ended = True
        return reply

    def diff(self, words: Sequence[str] = ()) -> list[Reply]:
        since = options(since=self.savepoint)
        changes: list[Reply] = self.control.ask("diff", *words, *since, "--", self.name)["changes"]
        return changes

    def is_alive(self) -> bool:
        """Whether the transaction can still commit, as after a choice of changes was refused."""
        try:
            return not self.status()["doomed"]
        except TxfsError:
            return False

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

    def commit(self, selection: Sequence[str] = ()) -> None:
        if selection:
            raise self.only_for_the_whole("commit some of its changes")
        self.require_alive()

    def only_for_the_whole(self, action: str) -> TxfsError:
        return TxfsError(
            errno.EINVAL,
            f"this is a part of transaction {show(self.name)}, and only a whole one can {action}; "
            "ask that of the outermost one",
        )

    def abort(self) -> TxfsError | None:
        return _doom(self.status())


class Part(Guest):
    """Work in someone else's transaction, behind a savepoint that undoes it if we die."""

    savepoint: str

    def __init__(self, guest: Guest, outer: str | None, read_only: bool) -> None:
        super().__init__(guest.location, Control(guest.view), guest.name)
        self.savepoint = "part-" + os.urandom(6).hex()
        self._read_only = read_only
        self.control.send("savepoint", self.savepoint, *options(attached=True, inside=outer))

    def commit(self, selection: Sequence[str] = ()) -> None:
        super().commit(selection)
        if self._read_only and self.diff():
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


def environment_for(scope: Scope, enclosing: Sequence[str]) -> dict[str, str]:
    """The variables that tell a command which transaction and which savepoints it runs in."""
    savepoints = dict.fromkeys(filter(None, [*enclosing, scope.savepoint]))
    variables = {"TXFS_TX": scope.name}
    return variables | {SAVEPOINTS_VARIABLE: " ".join(savepoints)} if savepoints else variables


def _doom(reply: Reply) -> TxfsError | None:
    return failure(reply["doomed"]) if reply["doomed"] else None
