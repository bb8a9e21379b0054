"""`txfs run`: a command as one transaction."""

from __future__ import annotations

import errno
import gc
import os

from txfs.cli import child, places
from txfs.cli.diffs import chosen
from txfs.cli.ending import Ending
from txfs.cli.requests import begin_options, subtree
from txfs.cli.terminal import check_review_options, complain, refuse
from txfs.cli.waits import WaitNotices
from txfs.client import binding
from txfs.client.location import Location, join
from txfs.client.protocol import Control
from txfs.client.scope import Guest, Scope, environment_for, inherited_savepoints, nest
from txfs.errors import ConflictError, TxfsError
from txfs.mountinfo import below
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
else:
    from types import SimpleNamespace as Namespace


def without_options(command: list[str]) -> Namespace:
    """What the grammar gives for `run -- CMD`. Loading it would double the time to start CMD."""
    unset = "branch dir durability granularity join keep timeout within"
    flags = "ask dry_run interactive json no_namespace patch read_only stat"
    defaults = dict.fromkeys(unset.split()) | dict.fromkeys(flags.split(), False)
    return Namespace(
        **defaults,
        handler="run.run",
        directory="",
        command=command,
        retry=0,
        linger=10.0,
        only=[],
        exclude=[],
    )


def run(arguments: Namespace) -> int:
    if arguments.command[:1] == ["--"]:
        del arguments.command[0]
    _check_usage(arguments)
    # Decided now, since a terminal that has been closed no longer says that it is one.
    arguments.interactive |= arguments.ask and os.isatty(0)
    if home := places.enter_dir(arguments):
        return _run_in_place(arguments, home)
    if arguments.branch is not None:
        from txfs.cli import branches

        return branches.run(arguments)
    if arguments.join is None:
        location = places.for_work(arguments, "run")
        name = location.transaction
    else:
        location, name = places.transaction(arguments, arguments.join)
    runner = _Runner(arguments, location)
    with Control(location.tree) as control:
        if name is None:
            return runner.in_new_transaction(control, Scope)
        scope = Guest(location, control, name)
        if arguments.keep is not None:
            raise scope.only_for_the_whole("be kept as a branch")
        if chosen(arguments) and not arguments.dry_run:
            raise scope.only_for_the_whole("take --only and --exclude")
        if arguments.join is None or arguments.dry_run or arguments.ask:
            return runner.attempt(nest(scope, inherited_savepoints(), arguments.read_only))
        scope.require_alive()
        return runner.attempt(scope)


def _run_in_place(arguments: Namespace, home: str) -> int:
    from txfs.client import inplace

    if problem := inplace.unfit_options(begin_options(arguments, arguments.within)):
        refuse("run", problem)

    def launch(directory: str, channel: int) -> None:
        fork_daemon(directory, channel, commits=not arguments.dry_run)

    with inplace.DirectoryControl(home, launch) as control:
        start = join("/", below(home, arguments.directory) or "")
        location = Location(control.location.mount, start, home)
        return _Runner(arguments, location).in_new_transaction(control, inplace.DirectoryScope)


def fork_daemon(home: str, channel: int, commits: bool = True) -> None:
    """A fork saves the start of a second Python."""
    client = os.getpid()
    if (child := os.fork()) == 0:
        try:
            gc.disable()  # until the imports are done, which make next to no garbage
            from txfs.cli.ordinary.serving import serve_directory

            serve_directory(home, channel, client, commits)
        except ImportError as error:
            complain(str(error))
        finally:
            os._exit(1)
    try:
        os.waitpid(child, 0)
    except ChildProcessError:
        return  # our caller has SIGCHLD ignored


def _check_usage(arguments: Namespace) -> None:
    shaping = [word for word in begin_options(arguments, arguments.within) if word[:2] == "--"]
    shaping += ["--retry"] * bool(arguments.retry)
    if not arguments.command or not arguments.command[0]:
        refuse("run", "run needs a command, as in 'txfs run -- make install'")
    check_review_options("run", arguments)
    if arguments.join is not None and shaping:
        refuse("run", f"--in joins a transaction as it was begun, so it takes no {shaping[0]}")
    for option, value in ("--branch", arguments.branch), ("--in", arguments.join):
        if arguments.dir is not None and value is not None:
            refuse("run", f"{option} is for a mount, so it cannot be used with --dir")
    if arguments.branch is None:
        return
    shaping += ["--in"] * (arguments.join is not None) + ["--dry-run"] * arguments.dry_run
    if unfit := [option for option in shaping if option != "--timeout"]:
        refuse("run", f"{unfit[0]} is for a transaction, and --branch begins none")
    if chosen(arguments) and not arguments.ask:
        refuse("run", "a branch takes every change; give --only and --exclude to 'branch merge'")


class _Runner:
    def __init__(self, arguments: Namespace, location: Location) -> None:
        self._arguments = arguments
        self._location = location
        self._directory = location.file_path()
        self._interrupted = False
        self._within = subtree(arguments, location)
        if self._within not in (None, "."):
            paths = f"/{self._within}", f"/{self._directory}"
            if below(*paths) is None and below(*reversed(paths)) is None:
                raise TxfsError(
                    errno.EACCES,
                    f"--within {show(arguments.within)} shuts out the working directory; "
                    "start in that subtree or above it, as with 'txfs -C DIR run'",
                )

    def in_new_transaction(self, control: Control, kind: type[Scope]) -> int:
        retries = self._arguments.retry
        input_position = _input_position() if retries else None
        scope = kind.begin(self._location, control, begin_options(self._arguments, self._within))
        while True:
            scope.will_be_retried = retries > 0
            try:
                return self.attempt(scope)
            except ConflictError:
                if retries == 0 or self._interrupted:
                    raise
            retries -= 1
            scope = scope.again(control)
            if input_position is not None:
                os.lseek(0, input_position, os.SEEK_SET)

    def attempt(self, scope: Scope) -> int:
        """Run the command once and end `scope`."""
        arguments = self._arguments
        if words := chosen(arguments):
            scope.diff(words)  # A bad pattern is refused before there is work to lose.
        if arguments.interactive:
            scope.insure()  # against a conflict, and against a terminal that is closed
        environment = child.inherited_environment()
        environment |= environment_for(scope, inherited_savepoints())
        command = child.Child(arguments.timeout, arguments.linger)
        # The outermost run speaks for all that are nested in it.
        notices = WaitNotices(None if self._location.is_bound_to_view else scope)
        command.run(arguments.command, environment, lambda: self._enter(scope), notices)
        self._interrupted = command.interrupted_by is not None
        scope.will_be_retried &= not self._interrupted
        return Ending(arguments, scope, command).carry_out()

    def _enter(self, scope: Scope) -> None:
        """Move the child process into the transaction."""
        if self._arguments.no_namespace:
            os.chdir(join(scope.view, self._directory))
        else:
            binding.enter_transaction(self._location, scope.name)
            os.chdir(join(self._location.place, self._directory))


def _input_position() -> int | None:
    """Where standard input stands, if it is a file that a retry can read again."""
    try:
        return os.lseek(0, 0, os.SEEK_CUR)
    except OSError:
        return None
