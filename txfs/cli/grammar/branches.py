"""The commands on branches and snapshots."""

from txfs.cli.grammar import options
from txfs.cli.grammar.catalog import Catalog
from txfs.cli.parser import Parser, path

COMMANDS = Catalog()


def _branch(parser: Parser) -> None:
    parser.add_argument("name", metavar="BRANCH", help="its name")


@COMMANDS.add("branch create", "branches.create", "txfs branch create agent")
def _branch_create(parser: Parser) -> None:
    """Fork a writable tree, at .txfs/branches/NAME."""
    parser.add_argument("name", metavar="NAME", help="a new name")
    parser.add_argument(
        "--from", dest="snapshot", metavar="SNAPSHOT", help="default: what is committed now"
    )


@COMMANDS.add("branch delete", "branches.delete", "txfs branch delete agent")
def _branch_delete(parser: Parser) -> None:
    """Delete a branch, with whatever was not merged."""
    _branch(parser)


@COMMANDS.add("branch list", "branches.list_all", "txfs branch list --json")
def _branch_list(parser: Parser) -> None:
    """List the branches, with their owners, ages and space."""
    options.add_json(parser)


@COMMANDS.add("branch diff", "branches.diff", "txfs branch diff agent src --patch")
def _branch_diff(parser: Parser) -> None:
    """Show what a merge would bring, and what would conflict."""
    _branch(parser)
    parser.add_argument(
        "paths", metavar="PATH", type=path, nargs="*", default=[], help="default: everything"
    )
    options.add_diff_options(parser)


@COMMANDS.add("branch merge", "branches.merge", "txfs branch merge agent --exclude .git --delete")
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
    options.add_diff_options(parser)


@COMMANDS.add("snapshot create", "backups.create", "txfs snapshot create monday")
def _snapshot_create(parser: Parser) -> None:
    """Keep what is committed now, under .txfs/snapshots/NAME."""
    parser.add_argument("name", metavar="NAME", help="a new name")


@COMMANDS.add("snapshot delete", "backups.delete", "txfs snapshot delete monday")
def _snapshot_delete(parser: Parser) -> None:
    """Delete a snapshot, and free what only it holds."""
    parser.add_argument("name", metavar="SNAPSHOT", help="its name")


@COMMANDS.add("snapshot list", "backups.list_all", "txfs snapshot list --json")
def _snapshot_list(parser: Parser) -> None:
    """List the snapshots, with the space that each holds."""
    options.add_json(parser)


@COMMANDS.add("snapshot diff", "backups.diff", "txfs snapshot diff monday tuesday")
def _snapshot_diff(parser: Parser) -> None:
    """Show what changed between two snapshots, or since one."""
    parser.add_argument("old", metavar="OLD", help="a snapshot")
    parser.add_argument("new", metavar="NEW", nargs="?", help="another (default: the present)")
    options.add_diff_options(parser)


@COMMANDS.add("snapshot restore", "backups.restore", "txfs snapshot restore monday etc/app.conf")
def _snapshot_restore(parser: Parser) -> None:
    """Bring files back from a snapshot, in one transaction."""
    parser.add_argument("name", metavar="SNAPSHOT", help="its name")
    parser.add_argument(
        "path", metavar="PATH", type=path, nargs="?", help="default: the whole mount"
    )
