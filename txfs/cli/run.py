"""`txfs run`: a command as one transaction."""

from __future__ import annotations

import errno
import os
import sys

from txfs.cli import child, places
from txfs.cli.diffs import print_changes
from txfs.cli.requests import begin_options, subtree
from txfs.cli.terminal import UsageError, complain, counted, listing
from txfs.client import binding
from txfs.client.location import inner_root, join
from txfs.client.protocol import DAEMON_GONE, Control
from txfs.client.scope import SAVEPOINTS_VARIABLE, Guest, begin, inherited_savepoints, nest
from txfs.errors import ConflictError, TxfsError
from txfs.mountinfo import below
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace

    from txfs.cli.descendants import Descendants
    from txfs.client.location import Location
    from txfs.client.scope import Scope


def run(arguments: Namespace) -> int:
    if arguments.command[:1] == ["--"]:
        del arguments.command[0]
    _check_usage(arguments)
    if arguments.join is None:
        location = places.here(arguments)
        name = location.transaction
    else:
        location, name = places.transaction(arguments, arguments.join)
    runner = _Runner(arguments, location)
    with Control(location.mount.point) as control:
        if name is None:
            return runner.in_new_transaction(control)
        scope = Guest(location, control, name)
        if arguments.join is None or arguments.dry_run or arguments.ask:
            return runner.attempt(nest(scope, inherited_savepoints(), arguments.read_only))
        scope.require_alive()
        return runner.attempt(scope)


def _check_usage(arguments: Namespace) -> None:
    shows_diff = arguments.dry_run or arguments.ask
    shapes_transaction = arguments.retry or begin_options(arguments, arguments.within)
    if not arguments.command or not arguments.command[0]:
        problem = "run needs a command, as in 'txfs run -- make install'"
    elif arguments.dry_run and arguments.ask:
        problem = "--dry-run never commits, so it cannot be used with --ask"
    elif (arguments.patch or arguments.json) and not shows_diff:
        problem = "--patch and --json need --dry-run or --ask"
    elif arguments.join is not None and shapes_transaction:
        problem = "--in joins a transaction as it was begun, so it takes no options for a new one"
    else:
        return
    raise UsageError(f"{problem}; see 'txfs run --help'")


class _Runner:
    def __init__(self, arguments: Namespace, location: Location) -> None:
        self._arguments = arguments
        self._location = location
        self._directory = location.file_path()
        self._interrupted = False
        self._committed = False
        self._within = subtree(arguments, location)
        if self._within not in (None, "."):
            paths = f"/{self._within}", f"/{self._directory}"
            if below(*paths) is None and below(*reversed(paths)) is None:
                raise TxfsError(
                    errno.EACCES,
                    f"--within {show(arguments.within)} shuts out the working directory; "
                    "start in that subtree or above it, as with 'txfs -C DIR run'",
                )

    def in_new_transaction(self, control: Control) -> int:
        words = begin_options(self._arguments, self._within)
        retries = self._arguments.retry
        input_position = _input_position() if retries else None
        retrying: list[str] = []
        while True:
            try:
                return self.attempt(begin(self._location, control, words + retrying))
            except ConflictError:
                if retries == 0 or self._interrupted:
                    raise
            retries -= 1
            retrying = ["--retry"]
            if input_position is not None:
                os.lseek(0, input_position, os.SEEK_SET)

    def attempt(self, scope: Scope) -> int:
        """Run the command once and end `scope`. A doom outranks the command's own status."""
        arguments = self._arguments
        command = child.Child(arguments.timeout, arguments.linger)
        command.run(arguments.command, _environment(scope), lambda: self._enter(scope))
        self._interrupted = command.interrupted_by is not None
        if not command.descendants.remain():
            return self._conclude(scope, command)
        self._name_survivors(scope, command.descendants)
        try:
            return self._conclude(scope, command)
        finally:
            self._stop_undone_work(scope, command.descendants)
            complain(self._settle_survivors(scope, command.descendants))

    def _conclude(self, scope: Scope, command: child.Child) -> int:
        arguments = self._arguments
        status = command.status
        try:
            if arguments.dry_run:
                print_changes(scope.diff(["--patch"] * arguments.patch), arguments.json)
            elif status == 0 and not command.timed_out:
                if not arguments.ask or self._is_approved(scope):
                    _commit(scope)
                    self._committed = True
                    return 0
                complain("not committed: the answer was not yes, so the changes are dropped")
                status = 1
        except ConflictError:
            _end_after_conflict(scope)
            raise
        self._stop_undone_work(scope, command.descendants)
        doom = scope.abort()
        if command.timed_out and not isinstance(doom, ConflictError):
            raise self._timeout()
        if doom:
            raise doom
        return status

    def _timeout(self) -> TxfsError:
        return TxfsError(
            errno.ETIMEDOUT,
            f"the command timed out after {self._arguments.timeout:g} s, and the changes were "
            "dropped; give it a longer --timeout",
        )

    def _name_survivors(self, scope: Scope, survivors: Descendants) -> None:
        """Before the commit and before the question, so that nothing is cut off in silence."""
        root = scope.view if self._arguments.no_namespace else self._location.mount.point
        files = listing([*map(show, survivors.files_being_written(root))])
        complain(
            f"the command has ended, but left running: {survivors.names()}"
            + (f"; still open for writing, and perhaps incomplete: {files}" if files else "")
            + "; to wait longer, raise --linger"
        )

    def _stop_undone_work(self, scope: Scope, survivors: Descendants) -> None:
        """Those of a dropped part would go on with it, in a transaction that may yet commit."""
        if scope.savepoint is not None and not self._committed and survivors.remain():
            survivors.end()

    def _settle_survivors(self, scope: Scope, survivors: Descendants) -> str:
        """Let them out of a transaction that has committed. Returns what they can do now."""
        if not survivors.remain():
            return "those processes have ended now"
        if isinstance(scope, Guest):
            return f"those processes go on inside transaction {show(scope.name)}, until it ends"
        point = show(self._location.mount.point)
        stale = "their working directory and open files in the transaction are stale"
        if not self._arguments.no_namespace:
            if not self._committed:
                # Else the rest of the dropped work would land on the mount.
                return f"no commit was confirmed, so those processes can no longer use {point}"
            if not binding.leave_view(
                self._location.mount, inner_root(None, scope.name), survivors.pids()
            ):
                return f"committed, but some of those processes cannot use {point}; restart them"
        outcome = "committed" if self._committed else "no commit was confirmed"
        return f"{outcome}; those processes reach {point} by its absolute path, but {stale}"

    def _enter(self, scope: Scope) -> None:
        """Move the child process into the transaction."""
        root = self._location.mount.point
        if self._arguments.no_namespace:
            root = scope.view
        else:
            binding.enter_transaction(self._location, scope.name)
        os.chdir(join(root, self._directory))

    def _is_approved(self, scope: Scope) -> bool:
        changes = scope.diff(["--patch"] * self._arguments.patch)
        print_changes(changes, self._arguments.json)
        while changes:
            answer = _prompt(f"Commit {counted(len(changes), 'change')}? [y]es, [N]o, [p]atch: ")
            if answer not in ("p", "patch"):
                return answer in ("y", "yes")
            print_changes(scope.diff(["--patch"]), self._arguments.json)
        return True


def _commit(scope: Scope) -> None:
    try:
        scope.commit()
    except TxfsError as error:
        if error.errno == errno.EBUSY:  # which leaves the transaction open
            scope.abort()
            raise TxfsError(error.errno, f"the changes were dropped: {error}") from None
        if error.errno not in DAEMON_GONE:
            raise
        raise TxfsError(
            error.errno,
            f"the daemon stopped before it confirmed transaction {show(scope.name)}; "
            "run 'txfs mount' again to find all of its changes or none",
        ) from None


def _end_after_conflict(scope: Scope) -> None:
    """A failed diff leaves the transaction open, with locks that a retry would wait for."""
    try:
        scope.abort()
    except TxfsError:
        return  # it was the commit that failed, and that ends it


def _environment(scope: Scope) -> dict[str, str]:
    environment = child.inherited_environment()
    environment["TXFS_TX"] = scope.name
    if scope.savepoint is not None:
        environment[SAVEPOINTS_VARIABLE] = " ".join([*inherited_savepoints(), scope.savepoint])
    return environment


def _input_position() -> int | None:
    """Where standard input stands, if it is a file that a retry can read again."""
    try:
        return os.lseek(0, 0, os.SEEK_CUR)
    except OSError:
        return None


def _prompt(question: str) -> str:
    print(question, end="", file=sys.stderr, flush=True)
    line = sys.stdin.buffer.readline(256)
    if not sys.stdin.isatty():
        # The command may have used up a pipe, as in `cat script | txfs run --ask sh`.
        line = line or _read_terminal()
        print(file=sys.stderr)
    return os.fsdecode(line).strip().lower()


def _read_terminal() -> bytes:
    try:
        with open("/dev/tty", "rb") as terminal:
            return terminal.readline(256)
    except OSError:
        return b""
