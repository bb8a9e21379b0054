"""The commands that open an unmounted store themselves. None of them needs FUSE."""

import os
import sys
from argparse import Namespace

from txfs.cli.places import path_of
from txfs.cli.screen import progress
from txfs.cli.terminal import UsageError, complain, counted, print_json, size
from txfs.text import harmless, show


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
    complain(
        f"{show(store)} has {counted(len(report.problems), 'problem')}; "
        "'txfs export --salvage STORE DIR' saves what it still holds"
    )
    return 1


def import_(arguments: Namespace) -> None:
    from txfs.backup.importing import import_tree

    with progress("Importing") as advance:
        import_tree(
            path_of(arguments, arguments.tree), path_of(arguments, arguments.store), advance
        )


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
