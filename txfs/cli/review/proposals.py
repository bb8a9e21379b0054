"""The two things that a person reviews: a commit and a merge."""

from __future__ import annotations

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from txfs.client import protocol
from txfs.client.location import Location, inner_root
from txfs.client.protocol import options
from txfs.client.scope import Guest, Scope
from txfs.errors import ConflictError, TxfsError

if TYPE_CHECKING:
    from txfs.client.protocol import Reply


class Proposal(ABC):
    verb: str
    root: str | None  # where the changed files can be read
    keeps_rest: bool  # whether a branch holds on to what a selection leaves out
    can_select = True

    @abstractmethod
    def changes(self, words: Sequence[str]) -> list[Reply]:
        """The diff, with these options."""

    @abstractmethod
    def accept(self, selection: Sequence[str]) -> None: ...

    @abstractmethod
    def survives(self, error: TxfsError) -> bool:
        """Whether there is still something to decide after this failure."""


class Commit(Proposal):
    verb = "Commit"

    def __init__(
        self, scope: Scope, commit: Callable[[Sequence[str]], None], named: str | None
    ) -> None:
        """`named` is the branch of `--keep`, which gets even what the user turns down."""
        self.root = scope.view
        self.can_select = not isinstance(scope, Guest)
        self.scope = scope
        self._commit = commit
        self.keeps_rest = named is not None

    def changes(self, words: Sequence[str]) -> list[Reply]:
        return self.scope.diff(words)

    def accept(self, selection: Sequence[str]) -> None:
        # The wish for a branch stands during the commit, which can still lose a conflict.
        self._commit(selection)
        if not self.keeps_rest:
            self.scope.delete_kept(self.scope.control)

    def survives(self, error: TxfsError) -> bool:
        return self.scope.is_alive()

    def set_aside(self, name: str) -> None:
        """End the transaction, with all of its changes in this branch."""
        self.keep_rest(name)
        if doom := self.scope.abort():
            raise doom

    def keep_rest(self, name: str) -> None:
        self.scope.keep(name)
        self.keeps_rest = True

    def drop_rest(self) -> None:
        if not self.keeps_rest and self.scope.keeping is not None:
            self.scope.keep(None)


class Merge(Proposal):
    verb = "Merge"

    def __init__(self, location: Location, name: str, prefer: str | None, delete: bool) -> None:
        self.root = location.reach(inner_root(name))
        self.prefer = prefer
        self._mount = location.mount.point
        self._name = name
        self.keeps_rest = not delete
        self._shown: str | None = None  # the state of the branch that the user has seen

    def changes(self, words: Sequence[str]) -> list[Reply]:
        reply = protocol.ask(self._mount, "branch", "diff", *words, "--", self._name)
        self._shown = self._shown or reply["token"]
        changes: list[Reply] = reply["changes"]
        return changes

    def accept(self, selection: Sequence[str]) -> None:
        words = options(prefer=self.prefer, delete=not self.keeps_rest, expect=self._shown)
        self._shown = None
        protocol.send(self._mount, "branch", "merge", *words, *selection, "--", self._name)

    def keep_rest(self) -> None:
        """The user has set some changes aside, so the branch must outlast the merge."""
        self.keeps_rest = True

    def survives(self, error: TxfsError) -> bool:
        return isinstance(error, ConflictError) or error.errno in (
            errno.EINVAL,
            errno.EACCES,
            errno.ENOSPC,
        )
