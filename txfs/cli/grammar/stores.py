"""The commands that copy or check a whole store, and `completion`."""

from argparse import REMAINDER

from txfs.cli.grammar import options
from txfs.cli.grammar.catalog import Catalog
from txfs.cli.parser import (
    Parser,
    count,
    path,
)

COMMANDS = Catalog()


@COMMANDS.add("dump", "backups.dump", "txfs dump tuesday --since monday > tuesday.dump")
def _dump(parser: Parser) -> None:
    """Write a backup of a snapshot to standard output."""
    parser.add_argument("name", metavar="SNAPSHOT", help="its name")
    parser.add_argument("--since", metavar="OLDER", help="only what changed since this snapshot")


@COMMANDS.add("load", "offline.load", "txfs load backup.txfs < tuesday.dump")
def _load(parser: Parser) -> None:
    """Apply a dump from standard input to an unmounted store.

    The store gains the dump's snapshot, whose name is printed.
    """
    options.add_store(parser, "made if missing")


@COMMANDS.add("import", "offline.import_", "txfs import ~/old-site ~/site.txfs")
def _import(parser: Parser) -> None:
    """Copy a plain tree into an unmounted store, all or nothing."""
    parser.add_argument("tree", metavar="DIR", type=path, help="the tree to copy")
    options.add_store(parser, "made if missing")


@COMMANDS.add("export", "offline.export", "txfs export ~/site.txfs ~/plain-site")
def _export(parser: Parser) -> None:
    """Copy an unmounted store out to a plain tree, all or nothing."""
    options.add_store(parser, "the store to copy")
    parser.add_argument("tree", metavar="DIR", type=path, help="missing or empty")
    parser.add_argument("--branch", metavar="NAME", help="this branch, instead of the mount's tree")
    parser.flag("--salvage", help="save what a damaged store still holds, and name the rest")


@COMMANDS.add("check", "offline.check", "txfs check ~/site.txfs")
def _check(parser: Parser) -> None:
    """Verify every checksum and invariant of an unmounted store.

    It names damaged files, and changes nothing.
    """
    options.add_store(parser, "the store to verify")
    options.add_json(parser)


@COMMANDS.add("forget", "offline.forget", "txfs forget /mnt/nfs/site.txfs 7")
def _forget(parser: Parser) -> None:
    """Declare that crashed hosts will never write to a shared store again.

    Their commits stay. The space that they held is used again, and once all hosts
    are gone, the store mounts without etcd. Be sure that their daemons have ended
    or their machines have restarted: one that is only paused would damage the store.
    """
    options.add_store(parser, "the shared store, which other hosts may have mounted")
    parser.add_argument(
        "hosts", metavar="HOST", type=count, nargs="*", help="a number that 'txfs status' shows"
    )
    parser.flag("--all", help="every host")


@COMMANDS.add("completion", "completion.completion", 'eval "$(txfs completion bash)"')
def _completion(parser: Parser) -> None:
    """Print the script that sets up completion in a shell."""
    parser.add_argument("shell", choices=["bash", "zsh", "fish"], help="the shell")
    parser.add_argument(
        "--after", nargs=REMAINDER, help="instead, list what may follow these words of a command"
    )
