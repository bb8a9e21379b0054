"""Every command, with its arguments and its help. Only the parser in use is ever built."""

from __future__ import annotations

import os
from argparse import REMAINDER, Namespace

from txfs import __version__
from txfs.cli.parser import (
    Parser,
    byte_range,
    count,
    duration,
    duration_or_zero,
    integer,
    new_name,
    path,
    pattern,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeAlias

    Declare: TypeAlias = Callable[[Parser], None]


class Command:
    def __init__(self, name: str, handler: str, example: str, declare: Declare) -> None:
        self.name = name
        self.handler = handler  # module.function in this package
        self.example = example
        self.declare = declare
        self.description = "\n".join(map(str.strip, (declare.__doc__ or "").strip().split("\n")))
        self.summary = self.description.partition("\n")[0]

    def parser(self) -> Parser:
        parser = Parser(f"txfs {self.name}", self.description, f"example:\n  {self.example}")
        self.declare(parser)
        return parser


COMMANDS: dict[str, Command] = {}
_GROUPS = {
    "": "ACID transactions over many files, for any program.",
    "branch": "Manage branches: writable trees for long work, which block nobody.",
    "snapshot": "Manage snapshots.",
}


def _command(name: str, handler: str, example: str) -> Callable[[Declare], Declare]:
    """Registers a function that declares a command's arguments. Its docstring is the help."""

    def register(declare: Declare) -> Declare:
        COMMANDS[name] = Command(name, handler, example, declare)
        return declare

    return register


def parse(words: list[str]) -> Namespace:
    """The arguments, with `handler` and with `directory`, which relative paths start from."""
    directory = ""
    words = list(words)
    while len(words) >= 2 and words[0] == "-C":
        directory = os.path.join(directory, words[1])
        del words[:2]
    for length in 1, 2:
        if command := COMMANDS.get(" ".join(words[:length])):
            known = Namespace(handler=command.handler, directory=directory)
            return command.parser().parse(words[length:], known)
    group = words.pop(0) if words and subcommands(words[0]) else ""
    return _parse_without_command(group, words, directory)


def subcommands(group: str) -> dict[str, Command]:
    """The commands of `group`, or all if it is empty, by the rest of their names."""
    prefix = f"{group} ".lstrip()
    return {name[len(prefix) :]: c for name, c in COMMANDS.items() if name.startswith(prefix)}


def _parse_without_command(group: str, words: list[str], directory: str) -> Namespace:
    commands = subcommands(group)
    listing = "".join(f"  {name:18}{command.summary}\n" for name, command in commands.items())
    example = next(iter(commands.values())).example if group else COMMANDS["run"].example
    parser = Parser(
        f"txfs {group}".strip(),
        _GROUPS[group],
        f"commands:\n{listing}\nexample:\n  {example}\n\nEach command has a --help of its own.",
    )
    if not group:
        parser.add_argument("-C", metavar="DIR", help="act as if started in DIR")
        parser.add_argument("--version", action="version", version=f"txfs {__version__}")
    parser.add_argument("name", metavar="COMMAND", help="one of the commands below")
    name = parser.parse_args(words[:1]).name
    if name == "help":
        return parse(["-C", directory, *group.split(), *words[1:3], "--help"])

    from difflib import get_close_matches

    guesses = get_close_matches(name, {other.split()[0] for other in commands}, 1)
    parser.error(f"{name!r} is not a command" + "".join(f" (is it {g!r}?)" for g in guesses))


def _transaction(parser: Parser) -> None:
    parser.add_argument(
        "transaction",
        metavar="TX",
        nargs="?",
        help="its name or its view (default: the one that holds the working directory)",
    )


def _transaction_options(parser: Parser) -> None:
    parser.flag("--read-only", help="see one instant; never lock, wait or conflict")
    parser.add_argument(
        "--within",
        metavar="PATH",
        type=path,
        help="with --read-only: read only this subtree, and keep no old data for the rest",
    )
    parser.add_argument(
        "--granularity", choices=["page", "byte"], help="how much a read locks (default: page)"
    )
    parser.add_argument(
        "--durability",
        choices=["full", "relaxed"],
        help="relaxed answers a commit before it is synced (default: full)",
    )
    parser.add_argument(
        "--timeout",
        metavar="DURATION",
        type=duration,
        help="give the transaction up after this long, such as 30s or 5m",
    )
    _keep(parser)


def _keep(parser: Parser) -> None:
    parser.add_argument(
        "--keep", metavar="NAME", type=new_name, help="what is not committed becomes this branch"
    )


def _in_branch(parser: Parser) -> None:
    parser.add_argument(
        "--branch",
        metavar="BRANCH",
        type=new_name,
        help="work in this branch, made if missing, instead of a transaction",
    )


def _in_directory(parser: Parser) -> None:
    parser.add_argument(
        "--dir", metavar="DIR", type=path, help="work on this ordinary directory, with no mount"
    )


def _selection(parser: Parser) -> None:
    for option, help in (
        ("--only", "take only the paths that match, as in .gitignore; repeatable"),
        ("--exclude", "leave out the paths that match; repeatable"),
    ):
        parser.add_argument(
            option, metavar="PATTERN", type=pattern, action="append", default=[], help=help
        )


def _json(parser: Parser) -> None:
    parser.flag("--json", help="print JSON")


def _diff_options(parser: Parser) -> None:
    parser.flag("--patch", help="show the changed lines too")
    parser.flag("--stat", help="count the changed lines")
    _json(parser)
    _selection(parser)


def _store(parser: Parser, help: str) -> None:
    parser.add_argument("store", metavar="STORE", type=path, help=help)


def _mount_options(parser: Parser) -> None:
    parser.add_argument(
        "-o", dest="options", metavar="OPT,...", action="append", default=[], help="mount options"
    )
    parser.add_argument(
        "--log",
        metavar="FILE",
        type=path,
        help="default: $TXFS_LOG, or /var/log/txfs.log for root, or ~/.local/state/txfs/txfs.log",
    )


@_command("mount", "mount.mount", "txfs mount ~/site.txfs ~/site -o cache_size=1G")
def _mount(parser: Parser) -> None:
    """Mount a store, recovering it first if it was not closed.

    Mount options: concurrency=versions|locking, safe_records=diffs|pages,
    cache_size=SIZE, safe_size=SIZE, max_size=SIZE, lock_wait=DURATION,
    read_wait=DURATION, plain_wait=DURATION, ro, allow_other. The safe is the
    store's journal. A DURATION is such as 30, 30s, 500ms, 5m or 2h.
    mirror=DIR keeps a second copy of the store in DIR. With degraded, either
    side may be missing, and nomirror gives the mirror up.

    Several hosts share a store with etcd=URL, repeated for each endpoint. That takes
    listen=ADDRESS:PORT, lease=DURATION, transfer=simple|medium|fast|superfast,
    etcd_ca=FILE, etcd_cert=FILE and etcd_key=FILE.
    """
    _store(parser, "the directory that holds the data; made if missing")
    parser.add_argument("point", metavar="DIR", type=path, help="empty, or made if missing")
    parser.flag("-f", "--foreground", help="stay in the foreground and log to stderr")
    _mount_options(parser)


@_command("umount", "umount.umount", "txfs umount ~/site")
def _umount(parser: Parser) -> None:
    """Unmount, and return once the store is closed.

    Prepared transactions stay in the store.
    """
    parser.add_argument("point", metavar="DIR", type=path, help="the mount point")
    parser.flag("--force", help="abort open transactions, and unmount even if files are in use")


@_command("adopt", "ordinary.adopt.adopt", "txfs adopt ~/site")
def _adopt(parser: Parser) -> None:
    """Turn a directory into a mount with the same contents.

    Nothing is deleted: the old copy stays beside it, as DIR.before-txfs.
    """
    parser.add_argument("point", metavar="DIR", type=path, help="an ordinary directory")
    parser.add_argument("store", metavar="STORE", type=path, nargs="?", help="default: DIR.txfs")
    _mount_options(parser)


@_command("eject", "ordinary.eject.eject", "txfs eject ~/site")
def _eject(parser: Parser) -> None:
    """Turn a mount back into an ordinary directory.

    Nothing is deleted: the store stays, with its snapshots and branches.
    """
    _umount(parser)


@_command("recover", "ordinary.recover.recover", "txfs recover ~/project")
def _recover(parser: Parser) -> None:
    """Finish a commit of 'run --dir' that a crash interrupted.

    It looks on, above and below DIR. The exit status is 0 also if there is none,
    and 1 if someone has changed its files since, so that both versions were kept.
    """
    parser.add_argument("tree", metavar="DIR", type=path, help="an ordinary directory")


@_command("run", "run.run", "txfs run --retry 3 -- sh -c 'git pull && make html'")
def _run(parser: Parser) -> None:
    """Run a command as one transaction.

    It commits if CMD exits with 0, and aborts otherwise. Inside another run, a
    failure undoes only this part. The exit status is CMD's, or 75 after a conflict.
    """
    _in_directory(parser)
    _transaction_options(parser)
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
    _diff_options(parser)
    _in_branch(parser)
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


@_command("shell", "review.shell.shell", "txfs shell --branch experiment")
def _shell(parser: Parser) -> None:
    """Start your shell in a transaction or a branch, and review on leaving.

    Only an explicit no drops the work. After Ctrl-D at the question, a conflict
    or a closed terminal, it is in a branch, or with --dir saved outside DIR.
    """
    _in_directory(parser)
    _in_branch(parser)
    _keep(parser)
    _selection(parser)


@_command("begin", "requests.begin", 'cd "$(txfs begin edit)"')
def _begin(parser: Parser) -> None:
    """Open a transaction and print the path of its view."""
    parser.add_argument("name", metavar="NAME", nargs="?", help="made up if missing")
    _transaction_options(parser)
    _json(parser)


@_command("commit", "requests.commit", "txfs commit edit")
def _commit(parser: Parser) -> None:
    """Make a transaction's changes visible and durable, all at once."""
    _transaction(parser)
    _selection(parser)


@_command("abort", "requests.abort", "txfs abort edit")
def _abort(parser: Parser) -> None:
    """Drop all of a transaction's changes."""
    _transaction(parser)
    parser.flag("--discard", help="do not keep them as a branch, even if that was asked for")


@_command("diff", "requests.diff", "txfs diff edit --patch")
def _diff(parser: Parser) -> None:
    """Show what a transaction would commit, or this branch would merge.

    A path is added (A), modified (M), deleted (D) or renamed (R old -> new).
    """
    _transaction(parser)
    _diff_options(parser)


@_command("revert", "requests.revert", "txfs revert package-lock.json build")
def _revert(parser: Parser) -> None:
    """Take back what this transaction or branch did to some paths."""
    parser.add_argument("paths", metavar="PATH", type=path, nargs="+", help="with all under it")


@_command("status", "status.status", "txfs status --watch")
def _status(parser: Parser) -> None:
    """Show transactions, who waits for whom, counters and space."""
    parser.flag("--watch", help="keep showing it until Ctrl-C")
    _json(parser)


@_command("compact", "requests.compact", "cd ~/site && txfs compact")
def _compact(parser: Parser) -> None:
    """Shrink a mounted store, and lay its files out for fast reading.

    The mount stays in use meanwhile, and Ctrl-C stops it without harm. Freed
    space goes back to the disk without this.
    """
    _json(parser)


@_command("scrub", "scrub.scrub", "cd ~/site && txfs scrub")
def _scrub(parser: Parser) -> None:
    """Verify a mounted store, and repair what has a good copy.

    It reads both sides of a mirror, gives way to other work, and can be stopped
    with Ctrl-C. The exit status is 1 if damage remains.
    """
    _json(parser)


@_command("lock", "requests.lock", "txfs run -- sh -c 'txfs lock db.json && ./update db.json'")
def _lock(parser: Parser) -> None:
    """Reserve a path for writing, to queue instead of conflicting."""
    parser.add_argument("path", metavar="PATH", type=path, help="a file, directory or missing name")
    parser.add_argument("--range", metavar="START:LENGTH", type=byte_range, help="only these bytes")


@_command("add", "requests.add", "txfs run -- txfs add stock/apples -3")
def _add(parser: Parser) -> None:
    """Add to the integer in a file at commit. Adds never conflict."""
    parser.add_argument("path", metavar="PATH", type=path, help="counts as 0 if missing or empty")
    parser.add_argument("amount", metavar="N", type=integer, help="may be negative")


@_command("append", "requests.append", "date | txfs run -- txfs append deploys.log")
def _append(parser: Parser) -> None:
    """Append stdin to a file at commit. Appends never conflict."""
    parser.add_argument("path", metavar="PATH", type=path, help="made if missing")


@_command("savepoint", "requests.savepoint", "txfs savepoint before-upgrade")
def _savepoint(parser: Parser) -> None:
    """Mark the present state of this transaction."""
    parser.add_argument("name", metavar="NAME", help="for rollback")


@_command("rollback", "requests.rollback", "./upgrade || txfs rollback before-upgrade")
def _rollback(parser: Parser) -> None:
    """Undo what this transaction did since a savepoint."""
    parser.add_argument("name", metavar="NAME", help="the savepoint, which stays")


@_command("prepare", "requests.prepare", "txfs prepare move-17")
def _prepare(parser: Parser) -> None:
    """Promise that a transaction can commit, even after a crash.

    This is phase one of two-phase commit. The transaction keeps its changes and
    its locks until commit or abort.
    """
    _transaction(parser)


def _branch(parser: Parser) -> None:
    parser.add_argument("name", metavar="BRANCH", help="its name")


@_command("branch create", "branches.create", "txfs branch create agent")
def _branch_create(parser: Parser) -> None:
    """Fork a writable tree, at .txfs/branches/NAME."""
    parser.add_argument("name", metavar="NAME", help="a new name")
    parser.add_argument(
        "--from", dest="snapshot", metavar="SNAPSHOT", help="default: what is committed now"
    )


@_command("branch delete", "branches.delete", "txfs branch delete agent")
def _branch_delete(parser: Parser) -> None:
    """Delete a branch, with whatever was not merged."""
    _branch(parser)


@_command("branch list", "branches.list_all", "txfs branch list --json")
def _branch_list(parser: Parser) -> None:
    """List the branches, with their owners, ages and space."""
    _json(parser)


@_command("branch diff", "branches.diff", "txfs branch diff agent src --patch")
def _branch_diff(parser: Parser) -> None:
    """Show what a merge would bring, and what would conflict."""
    _branch(parser)
    parser.add_argument(
        "paths", metavar="PATH", type=path, nargs="*", default=[], help="default: everything"
    )
    _diff_options(parser)


@_command("branch merge", "branches.merge", "txfs branch merge agent --exclude .git --delete")
def _branch_merge(parser: Parser) -> None:
    """Bring a branch's changes to the mount, in one transaction.

    If both sides have changed a path, it lists all such conflicts, changes
    nothing, and exits with 75. The branch stays, less what was merged.
    """
    _branch(parser)
    parser.add_argument("--prefer", choices=["branch", "mount"], help="who wins the conflicts")
    parser.flag("--delete", help="delete the branch after the merge")
    parser.flag("--dry-run", help="only show the changes")
    parser.flag("--ask", help="show the changes, then ask whether to merge")
    _diff_options(parser)


@_command("snapshot create", "backups.create", "txfs snapshot create monday")
def _snapshot_create(parser: Parser) -> None:
    """Keep what is committed now, under .txfs/snapshots/NAME."""
    parser.add_argument("name", metavar="NAME", help="a new name")


@_command("snapshot delete", "backups.delete", "txfs snapshot delete monday")
def _snapshot_delete(parser: Parser) -> None:
    """Delete a snapshot, and free what only it holds."""
    parser.add_argument("name", metavar="SNAPSHOT", help="its name")


@_command("snapshot list", "backups.list_all", "txfs snapshot list --json")
def _snapshot_list(parser: Parser) -> None:
    """List the snapshots, with the space that each holds."""
    _json(parser)


@_command("snapshot diff", "backups.diff", "txfs snapshot diff monday tuesday")
def _snapshot_diff(parser: Parser) -> None:
    """Show what changed between two snapshots, or since one."""
    parser.add_argument("old", metavar="OLD", help="a snapshot")
    parser.add_argument("new", metavar="NEW", nargs="?", help="another (default: the present)")
    _diff_options(parser)


@_command("snapshot restore", "backups.restore", "txfs snapshot restore monday etc/app.conf")
def _snapshot_restore(parser: Parser) -> None:
    """Bring files back from a snapshot, in one transaction."""
    parser.add_argument("name", metavar="SNAPSHOT", help="its name")
    parser.add_argument(
        "path", metavar="PATH", type=path, nargs="?", help="default: the whole mount"
    )


@_command("dump", "backups.dump", "txfs dump tuesday --since monday > tuesday.dump")
def _dump(parser: Parser) -> None:
    """Write a backup of a snapshot to standard output."""
    parser.add_argument("name", metavar="SNAPSHOT", help="its name")
    parser.add_argument("--since", metavar="OLDER", help="only what changed since this snapshot")


@_command("load", "offline.load", "txfs load backup.txfs < tuesday.dump")
def _load(parser: Parser) -> None:
    """Apply a dump from standard input to an unmounted store.

    The store gains the dump's snapshot, whose name is printed.
    """
    _store(parser, "made if missing")


@_command("import", "offline.import_", "txfs import ~/old-site ~/site.txfs")
def _import(parser: Parser) -> None:
    """Copy a plain tree into an unmounted store, all or nothing."""
    parser.add_argument("tree", metavar="DIR", type=path, help="the tree to copy")
    _store(parser, "made if missing")


@_command("export", "offline.export", "txfs export ~/site.txfs ~/plain-site")
def _export(parser: Parser) -> None:
    """Copy an unmounted store out to a plain tree, all or nothing."""
    _store(parser, "the store to copy")
    parser.add_argument("tree", metavar="DIR", type=path, help="missing or empty")
    parser.add_argument("--branch", metavar="NAME", help="this branch, instead of the mount's tree")
    parser.flag("--salvage", help="save what a damaged store still holds, and name the rest")


@_command("check", "offline.check", "txfs check ~/site.txfs")
def _check(parser: Parser) -> None:
    """Verify every checksum and invariant of an unmounted store.

    It names damaged files, and changes nothing.
    """
    _store(parser, "the store to verify")
    _json(parser)


@_command("forget", "offline.forget", "txfs forget /mnt/nfs/site.txfs 7")
def _forget(parser: Parser) -> None:
    """Declare that crashed hosts will never write to a shared store again.

    Their commits stay. The space that they held is used again, and once all hosts
    are gone, the store mounts without etcd. Be sure that their daemons have ended
    or their machines have restarted: one that is only paused would damage the store.
    """
    _store(parser, "the shared store, which other hosts may have mounted")
    parser.add_argument(
        "hosts", metavar="HOST", type=count, nargs="*", help="a number that 'txfs status' shows"
    )
    parser.flag("--all", help="every host")


@_command("completion", "completion.completion", 'eval "$(txfs completion bash)"')
def _completion(parser: Parser) -> None:
    """Print the script that sets up completion in a shell."""
    parser.add_argument("shell", choices=["bash", "zsh", "fish"], help="the shell")
    parser.add_argument(
        "--after", nargs=REMAINDER, help="instead, list what may follow these words of a command"
    )
