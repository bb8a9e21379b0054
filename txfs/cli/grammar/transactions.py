"""The commands that run, steer and watch transactions."""

from argparse import REMAINDER

from txfs.cli.grammar import options
from txfs.cli.grammar.catalog import Catalog
from txfs.cli.parser import (
    Parser,
    byte_range,
    count,
    duration_or_zero,
    integer,
    path,
)

COMMANDS = Catalog()


@COMMANDS.add("run", "run.run", "txfs run --retry 3 -- sh -c 'git pull && make html'")
def _run(parser: Parser) -> None:
    """Run a command as one transaction.

    It commits if CMD exits with 0, and aborts otherwise. Inside another run, a
    failure undoes only this part. The exit status is CMD's, or 75 after a conflict.
    """
    options.add_in_directory(parser)
    options.add_transaction_options(parser)
    parser.add_argument(
        "--retry", metavar="N", type=count, default=0, help="rerun up to N times after a conflict"
    )
    parser.add_argument(
        "--linger",
        metavar="DURATION",
        type=duration_or_zero,
        default=10.0,
        help="how long to wait for processes that CMD leaves running (default: 10s)",
    )
    parser.flag("--dry-run", help="show the changes, then abort")
    parser.flag("--ask", help="show the changes, then ask whether to commit")
    options.add_diff_options(parser)
    options.add_in_branch(parser)
    parser.add_argument(
        "--in", dest="join", metavar="TX", help="join an open transaction and leave it open"
    )
    parser.flag(
        "--no-namespace",
        help="only change directory into the view; absolute paths stay outside the transaction",
    )
    parser.add_argument("command", metavar="CMD", nargs=REMAINDER, help="with its arguments")
    parser.usage = "%(prog)s [options] -- CMD [ARG ...]"
    parser.set_defaults(interactive=False)


@COMMANDS.add("shell", "review.shell.shell", "txfs shell --branch experiment")
def _shell(parser: Parser) -> None:
    """Start your shell in a transaction or a branch, and review on leaving.

    Only an explicit no drops the work. After Ctrl-D at the question, a conflict
    or a closed terminal, it is in a branch, or with --dir saved outside DIR.
    """
    options.add_in_directory(parser)
    options.add_in_branch(parser)
    options.add_keep(parser)
    options.add_selection(parser)


@COMMANDS.add("begin", "requests.begin", 'cd "$(txfs begin edit)"')
def _begin(parser: Parser) -> None:
    """Open a transaction and print the path of its view."""
    parser.add_argument("name", metavar="NAME", nargs="?", help="made up if missing")
    options.add_transaction_options(parser)
    options.add_json(parser)


@COMMANDS.add("commit", "requests.commit", "txfs commit edit")
def _commit(parser: Parser) -> None:
    """Make a transaction's changes visible and durable, all at once."""
    options.add_transaction(parser)
    options.add_selection(parser)


@COMMANDS.add("abort", "requests.abort", "txfs abort edit")
def _abort(parser: Parser) -> None:
    """Drop all of a transaction's changes."""
    options.add_transaction(parser)
    parser.flag("--discard", help="do not keep them as a branch, even if that was asked for")


@COMMANDS.add("diff", "requests.diff", "txfs diff edit --patch")
def _diff(parser: Parser) -> None:
    """Show what a transaction would commit, or this branch would merge.

    A path is added (A), modified (M), deleted (D) or renamed (R old -> new).
    """
    options.add_transaction(parser)
    options.add_diff_options(parser)


@COMMANDS.add("revert", "requests.revert", "txfs revert package-lock.json build")
def _revert(parser: Parser) -> None:
    """Take back what this transaction or branch did to some paths."""
    parser.add_argument("paths", metavar="PATH", type=path, nargs="+", help="with all under it")


@COMMANDS.add("status", "status.status", "txfs status --watch")
def _status(parser: Parser) -> None:
    """Show transactions, who waits for whom, counters and space."""
    parser.flag("--watch", help="keep showing it until Ctrl-C")
    options.add_json(parser)


@COMMANDS.add("compact", "requests.compact", "cd ~/site && txfs compact")
def _compact(parser: Parser) -> None:
    """Shrink a mounted store, and lay its files out for fast reading.

    The mount stays in use meanwhile, and Ctrl-C stops it without harm. Freed
    space goes back to the disk without this.
    """
    options.add_json(parser)


@COMMANDS.add("scrub", "scrub.scrub", "cd ~/site && txfs scrub")
def _scrub(parser: Parser) -> None:
    """Verify a mounted store, and repair what has a good copy.

    It reads both sides of a mirror, gives way to other work, and can be stopped
    with Ctrl-C. The exit status is 1 if damage remains.
    """
    options.add_json(parser)


@COMMANDS.add("lock", "requests.lock", "txfs run -- sh -c 'txfs lock db.json && ./update db.json'")
def _lock(parser: Parser) -> None:
    """Reserve a path for writing, to queue instead of conflicting."""
    parser.add_argument("path", metavar="PATH", type=path, help="a file, directory or missing name")
    parser.add_argument("--range", metavar="START:LENGTH", type=byte_range, help="only these bytes")


@COMMANDS.add("add", "requests.add", "txfs run -- txfs add stock/apples -3")
def _add(parser: Parser) -> None:
    """Add to the integer in a file at commit. Adds never conflict."""
    parser.add_argument("path", metavar="PATH", type=path, help="counts as 0 if missing or empty")
    parser.add_argument("amount", metavar="N", type=integer, help="may be negative")


@COMMANDS.add("append", "requests.append", "date | txfs run -- txfs append deploys.log")
def _append(parser: Parser) -> None:
    """Append stdin to a file at commit. Appends never conflict."""
    parser.add_argument("path", metavar="PATH", type=path, help="made if missing")


@COMMANDS.add("savepoint", "requests.savepoint", "txfs savepoint before-upgrade")
def _savepoint(parser: Parser) -> None:
    """Mark the present state of this transaction."""
    parser.add_argument("name", metavar="NAME", help="for rollback")


@COMMANDS.add("rollback", "requests.rollback", "./upgrade || txfs rollback before-upgrade")
def _rollback(parser: Parser) -> None:
    """Undo what this transaction did since a savepoint."""
    parser.add_argument("name", metavar="NAME", help="the savepoint, which stays")


@COMMANDS.add("prepare", "requests.prepare", "txfs prepare move-17")
def _prepare(parser: Parser) -> None:
    """Promise that a transaction can commit, even after a crash.

    This is phase one of two-phase commit. The transaction keeps its changes and
    its locks until commit or abort.
    """
    options.add_transaction(parser)
