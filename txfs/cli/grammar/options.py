"""The arguments that several commands take."""

from txfs.cli.parser import Parser, duration, new_name, path, pattern


def add_transaction(parser: Parser) -> None:
    parser.add_argument(
        "transaction",
        metavar="TX",
        nargs="?",
        help="its name or its view (default: the one that holds the working directory)",
    )


def add_transaction_options(parser: Parser) -> None:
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
    add_keep(parser)


def add_keep(parser: Parser) -> None:
    parser.add_argument(
        "--keep", metavar="NAME", type=new_name, help="what is not committed becomes this branch"
    )


def add_in_branch(parser: Parser) -> None:
    parser.add_argument(
        "--branch",
        metavar="BRANCH",
        type=new_name,
        help="work in this branch, made if missing, instead of a transaction",
    )


def add_in_directory(parser: Parser) -> None:
    parser.add_argument(
        "--dir", metavar="DIR", type=path, help="work on this ordinary directory, with no mount"
    )


def add_selection(parser: Parser) -> None:
    for option, help in (
        ("--only", "take only the paths that match, as in .gitignore; repeatable"),
        ("--exclude", "leave out the paths that match; repeatable"),
    ):
        parser.add_argument(
            option, metavar="PATTERN", type=pattern, action="append", default=[], help=help
        )


def add_json(parser: Parser) -> None:
    parser.flag("--json", help="print JSON")


def add_diff_options(parser: Parser) -> None:
    parser.flag("--patch", help="show the changed lines too")
    parser.flag("--stat", help="count the changed lines")
    add_json(parser)
    add_selection(parser)


def add_store(parser: Parser, help: str) -> None:
    parser.add_argument("store", metavar="STORE", type=path, help=help)


def add_mount_options(parser: Parser) -> None:
    parser.add_argument(
        "-o", dest="options", metavar="OPT,...", action="append", default=[], help="mount options"
    )
    parser.add_argument(
        "--log",
        metavar="FILE",
        type=path,
        help="default: $TXFS_LOG, or /var/log/txfs.log for root, or ~/.local/state/txfs/txfs.log",
    )
