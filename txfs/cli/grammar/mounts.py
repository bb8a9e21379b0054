"""The commands that make and end a mount, or mend a directory."""

from txfs.cli.grammar import options
from txfs.cli.grammar.catalog import Catalog
from txfs.cli.parser import Parser, path

COMMANDS = Catalog()


@COMMANDS.add("mount", "mount.mount", "txfs mount ~/site.txfs ~/site -o cache_size=1G")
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
    options.add_store(parser, "the directory that holds the data; made if missing")
    parser.add_argument("point", metavar="DIR", type=path, help="empty, or made if missing")
    parser.flag("-f", "--foreground", help="stay in the foreground and log to stderr")
    options.add_mount_options(parser)


@COMMANDS.add("umount", "umount.umount", "txfs umount ~/site")
def _umount(parser: Parser) -> None:
    """Unmount, and return once the store is closed.

    Prepared transactions stay in the store.
    """
    parser.add_argument("point", metavar="DIR", type=path, help="the mount point")
    parser.flag("--force", help="abort open transactions, and unmount even if files are in use")


@COMMANDS.add("adopt", "ordinary.adopt.adopt", "txfs adopt ~/site")
def _adopt(parser: Parser) -> None:
    """Turn a directory into a mount with the same contents.

    Nothing is deleted: the old copy stays beside it, as DIR.before-txfs.
    """
    parser.add_argument("point", metavar="DIR", type=path, help="an ordinary directory")
    parser.add_argument("store", metavar="STORE", type=path, nargs="?", help="default: DIR.txfs")
    options.add_mount_options(parser)


@COMMANDS.add("eject", "ordinary.eject.eject", "txfs eject ~/site")
def _eject(parser: Parser) -> None:
    """Turn a mount back into an ordinary directory.

    Nothing is deleted: the store stays, with its snapshots and branches.
    """
    _umount(parser)


@COMMANDS.add("recover", "ordinary.recover.recover", "txfs recover ~/project")
def _recover(parser: Parser) -> None:
    """Finish a commit of 'run --dir' that a crash interrupted.

    It looks on, above and below DIR. The exit status is 0 also if there is none,
    and 1 if someone has changed its files since, so that both versions were kept.
    """
    parser.add_argument("tree", metavar="DIR", type=path, help="an ordinary directory")
