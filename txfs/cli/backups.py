"""`txfs snapshot` and `txfs dump`."""

import sys
import time
from argparse import Namespace

from txfs.cli import places
from txfs.cli.diffs import diff_options, print_diff
from txfs.cli.terminal import UsageError, complain, print_json, size
from txfs.client import protocol
from txfs.client.location import Location, is_control_path, locate
from txfs.client.protocol import Control, options
from txfs.text import show


def create(arguments: Namespace) -> None:
    protocol.send(places.mount(arguments), "snapshot", "create", "--", arguments.name)


def delete(arguments: Namespace) -> None:
    protocol.send(places.mount(arguments), "snapshot", "delete", "--", arguments.name)


def list_all(arguments: Namespace) -> None:
    snapshots = protocol.ask(places.mount(arguments), "snapshot", "list")["snapshots"]
    if arguments.json:
        print_json(snapshots)
    elif snapshots:
        from txfs.cli.screen import console, table

        rows = (
            (show(entry["name"]), _local_time(entry["created"]), size(entry["bytes"]))
            for entry in snapshots
        )
        console(sys.stdout).print(table(("NAME", "CREATED", "HOLDS"), rows))


def diff(arguments: Namespace) -> None:
    names = [arguments.old] if arguments.new is None else [arguments.old, arguments.new]
    words = [*diff_options(arguments), "--", *names]
    reply = protocol.ask(places.mount(arguments), "snapshot", "diff", *words)
    print_diff(reply["changes"], arguments)


def restore(arguments: Namespace) -> int:
    location = locate(places.path_of(arguments, arguments.path or ""))
    paths = [] if arguments.path is None else [location.file_path() or "."]
    in_subdirectory = location.path and not is_control_path(location.path)
    if not paths and in_subdirectory and sys.stdin.isatty() and sys.stderr.isatty():
        answer = _how_much_to_restore(location)
        if answer == "n":
            complain("nothing was restored")
            return 1
        paths = [location.path] if answer == "t" else []
    protocol.send(location.root, "snapshot", "restore", "--", arguments.name, *paths)
    return 0


def _how_much_to_restore(location: Location) -> str:
    """A person in a subdirectory may well believe that the command stays in it."""
    from txfs.cli.review.console import Console

    console = Console()
    question = (
        f"Restore all of {show(location.root)}, not only {show(location.path)}? "
        "[y]es, [N]o, [t]his directory: "
    )
    while True:
        answer = (console.ask(question) or "no").lower()
        if answer in ("y", "yes", "n", "no", "t", "this"):
            return answer[0]


def dump(arguments: Namespace) -> None:
    from txfs.cli.screen import progress

    if sys.stdout.isatty():
        raise UsageError("a dump is binary; send it to a file, as in 'txfs dump SNAPSHOT > FILE'")
    with Control(places.mount(arguments)) as handle:
        reply = handle.ask("dump", *options(since=arguments.since), "--", arguments.name)
        with progress("Dumping") as advance:
            for chunk in handle.stream():
                sys.stdout.buffer.write(chunk)
                advance(len(chunk))
    if note := reply.get("note"):
        complain(note)


def _local_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))
