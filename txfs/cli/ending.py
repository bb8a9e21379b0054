"""Ends the transaction of a `txfs run`, as its command, its options and the user decide."""

from __future__ import annotations

import errno

from txfs.cli.diffs import chosen, diff_options, print_diff
from txfs.cli.terminal import complain, listing, tell_of_kept
from txfs.cli.waits import WaitNotices
from txfs.client import binding
from txfs.client.location import inner_root
from txfs.client.protocol import DAEMON_GONE
from txfs.client.scope import Guest
from txfs.errors import ConflictError, TxfsError
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Sequence

    from txfs.cli.child import Child
    from txfs.client.scope import Scope


class Ending:
    """The end of one attempt. A doom outranks the command's own status."""

    def __init__(self, arguments: Namespace, scope: Scope, command: Child) -> None:
        self._arguments = arguments
        self._scope = scope
        self._command = command
        self._survivors = command.descendants
        self._committed = False

    def carry_out(self) -> int:
        """Returns the exit status."""
        if not self._survivors.remain():
            return self._conclude()
        self._name_survivors()
        try:
            return self._conclude()
        finally:
            self._stop_undone_work()
            complain(self._settle_survivors())

    def _conclude(self) -> int:
        try:
            status = self._decide()
            if not self._committed and not self._scope.has_ended:
                self._abort()
        except TxfsError as error:
            if error.errno != errno.ENOENT or not self._was_ended_by_another():
                self._end_after(error)
                raise
            status = self._command.status
        tell_of_kept(self._scope.kept)
        return status

    def _decide(self) -> int:
        """Commit, if that is to be done. Returns the exit status."""
        arguments, command = self._arguments, self._command
        if arguments.dry_run:
            print_diff(self._scope.diff(diff_options(arguments)), arguments)
        elif arguments.ask:
            if command.may_be_reviewed(arguments.interactive):
                return self._review()
        elif command.status == 0 and not command.timed_out:
            self._commit(chosen(arguments))
        return command.status

    def _review(self) -> int:
        from txfs.cli.review.dialogue import Verdict, review
        from txfs.cli.review.proposals import Commit

        status = self._command.status
        proposal = Commit(self._scope, self._commit, self._arguments.keep)
        verdict = review(proposal, self._arguments, status)
        if verdict is Verdict.ACCEPTED:
            return 0
        if verdict is Verdict.EMPTY:
            if status == 0:
                proposal.accept(chosen(self._arguments))
            elif not self._arguments.only:  # which may have been mistyped
                proposal.drop_rest()
            return status
        if self._scope.keeping is None:
            complain("not committed: the answer was not yes, so the changes are dropped")
        return status or 1

    def _commit(self, selection: Sequence[str]) -> None:
        try:
            with WaitNotices(self._scope):
                self._scope.commit(selection)
        except TxfsError as error:
            if error.errno not in DAEMON_GONE or self._scope.location.home:
                raise
            raise TxfsError(
                error.errno,
                f"the daemon stopped before it confirmed transaction {show(self._scope.name)}; "
                "run 'txfs mount' again to find all of its changes or none",
            ) from None
        self._committed = True

    def _abort(self) -> None:
        self._stop_undone_work()
        doom = self._scope.abort()
        if self._command.timed_out and not isinstance(doom, ConflictError):
            raise TxfsError(
                errno.ETIMEDOUT,
                f"the command timed out after {self._arguments.timeout:g} s, and nothing was "
                "committed; give it a longer --timeout",
            )
        if doom:
            raise doom

    def _end_after(self, error: TxfsError) -> None:
        """A failed diff or a refused commit leaves the transaction open, with its locks."""
        scope = self._scope
        try:
            # If only the choice among its changes was refused, the command's work is still good.
            if chosen(self._arguments) and not self._arguments.dry_run and scope.is_alive():
                scope.insure()
            self._stop_undone_work()
            scope.abort()
            if error.errno == errno.EBUSY and scope.kept is None:
                error.strerror = f"the changes were dropped: {error}"
        except TxfsError:
            return  # it has ended already, and `error` says why
        finally:
            error.kept = scope.kept

    def _was_ended_by_another(self) -> bool:
        """Whether a `txfs commit`, as in the command itself, has done our work for us."""
        scope = self._scope
        if isinstance(scope, Guest) or (state := scope.outcome()) == "open":
            return False
        self._committed = state == "committed"
        if self._committed:
            if self._command.status or self._arguments.dry_run:
                complain(f"transaction {show(scope.name)} was committed before the command ended")
        elif self._command.status == 0:
            error = TxfsError(
                errno.ECANCELED,
                f"nothing was committed: transaction {show(scope.name)} was aborted before the "
                "command ended, as by 'txfs abort' or 'txfs umount --force'",
            )
            error.kept = scope.kept
            raise error from None
        return True

    def _name_survivors(self) -> None:
        """Before the commit and before the question, so that nothing is cut off in silence."""
        scope, arguments = self._scope, self._arguments
        root = scope.view if arguments.no_namespace else scope.location.place
        files = listing([*map(show, self._survivors.files_being_written(root))])
        complain(
            f"the command has ended, but left running: {self._survivors.names()}"
            + (f"; still open for writing, and perhaps incomplete: {files}" if files else "")
            + "; to wait longer, raise --linger"
            + (" and --timeout" if arguments.timeout else "")
        )

    def _stop_undone_work(self) -> None:
        """Those of a dropped part would go on with it, in a transaction that may yet commit."""
        if self._scope.savepoint is not None and not self._committed and self._survivors.remain():
            self._survivors.end()

    def _settle_survivors(self) -> str:
        """Let them out of a transaction that has committed. Returns what they can do now."""
        scope, location = self._scope, self._scope.location
        if not self._survivors.remain():
            return "those processes have ended now"
        if isinstance(scope, Guest):
            return f"those processes go on inside transaction {show(scope.name)}, until it ends"
        point = show(location.place)
        stale = "their working directory and open files in the transaction are stale"
        if not self._arguments.no_namespace:
            if not self._committed:
                # Else the rest of the dropped work would land on the mount.
                return f"no commit was confirmed, so those processes can no longer use {point}"
            view = inner_root(location.branch, scope.name)
            if not binding.leave_view(location.mount, view, self._survivors.pids()):
                return f"committed, but some of those processes cannot use {point}; restart them"
        outcome = "committed" if self._committed else "no commit was confirmed"
        return f"{outcome}; those processes reach {point} by its absolute path, but {stale}"
