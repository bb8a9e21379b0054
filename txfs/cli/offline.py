"""The commands that open an unmounted store themselves. None of them needs FUSE."""

import contextlib
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from types import FrameType

from txfs.cli.places import path_of
from txfs.cli.screen import progress
from txfs.cli.terminal import UsageError, complain, counted, print_json, size
from txfs.text import harmless, show


@contextlib.contextmanager
def cleaning_up_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind as Ctrl-C does, which removes unfinished work, and then kill."""
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) == 1:  # a second one must not cut the cleaning short
            handler = signal.getsignal(signal.SIGINT)  # trio's knows when it is safe to raise
            (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    heeded = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    for number in heeded:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in heeded:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def check(arguments: Namespace) -> int:
    from txfs.backup.check import check_store

    store = path_of(arguments, arguments.store)
    with progress("Checking") as advance:
        report = check_store(store, advance)
    if arguments.json:
        fields = ("problems", "damaged_files", "files", "used_bytes")
        print_json({"clean": not report.problems} | {key: getattr(report, key) for key in fields})
    elif not report.problems:
        print(f"clean: {counted(report.files, 'file')}, {size(report.used_bytes)} used")
    else:
        for problem in report.problems:
            print(harmless(problem))
        for path in report.damaged_files:
            print("damaged:", show(path))
    if not report.problems:
        return 0
    sys.stdout.flush()
    advice = "'txfs export --salvage STORE DIR' saves what it still holds"
    if report.repairable == len(report.problems):
        advice = "nothing is lost: mount it, and 'txfs scrub' repairs that"
    elif report.mirror is not None:
        advice = f"mount it with its mirror and run 'txfs scrub'. Without the mirror, {advice}"
    complain(f"{show(store)} has {counted(len(report.problems), 'problem')}; {advice}")
    return 1


@cleaning_up_on_signals()
def import_(arguments: Namespace) -> None:
    from txfs.backup.importing import import_tree
    from txfs.inplace.commit.recovery import recover_all

    tree = path_of(arguments, arguments.tree)
    if os.path.isdir(tree):
        recover_all(tree, complain)
    with progress("Importing") as advance:
        import_tree(tree, path_of(arguments, arguments.store), advance)


@cleaning_up_on_signals()
def export(arguments: Namespace) -> int:
    from txfs.backup.exporting import export_tree

    store, tree = path_of(arguments, arguments.store), path_of(arguments, arguments.tree)
    branch = None if arguments.branch is None else os.fsencode(arguments.branch)
    notes: list[str] = []
    with progress("Exporting") as advance:
        losses = export_tree(store, tree, arguments.salvage, advance, notes.append, branch)
    for remark in losses + notes:
        complain(remark)
    return 1 if losses else 0


@cleaning_up_on_signals()
def load(arguments: Namespace) -> None:
    from txfs.backup.loading import load_dump

    if sys.stdin.isatty():
        raise UsageError("load reads a dump from standard input, as in 'txfs load STORE < FILE'")
    store = path_of(arguments, arguments.store)
    notes: list[str] = []
    with progress("Loading") as advance:
        name = load_dump(store, sys.stdin.buffer, advance, notes.append)
    for note in notes:
        complain(note)
    print(show(name))


def forget(arguments: Namespace) -> None:
    from txfs.cluster.net import forgetting

    if arguments.all == bool(arguments.hosts):
        raise UsageError("forget takes either the numbers of hosts or --all")
    for host in forgetting.forget(path_of(arguments, arguments.store), arguments.hosts or None):
        print("forgot", host)
