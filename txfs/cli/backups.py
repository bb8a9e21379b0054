"""`txfs snapshot` and `txfs dump`."""

import sys
import time
from argparse import Namespace

from txfs.cli import places
from txfs.cli.diffs import print_changes
from txfs.cli.terminal import UsageError, print_json, size
from txfs.client import protocol
from txfs.client.location import locate
from txfs.client.protocol import Control, options
from txfs.text import show


def create(arguments: Namespace) -> None:
    protocol.send(_mount(arguments), "snapshot", "create", "--", arguments.name)


def delete(arguments: Namespace) -> None:
    protocol.send(_mount(arguments), "snapshot", "delete", "--", arguments.name)


def list_all(arguments: Namespace) -> None:
    snapshots = protocol.ask(_mount(arguments), "snapshot", "list")["snapshots"]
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
    words = [*options(patch=arguments.patch), "--", arguments.old, arguments.new]
    reply = protocol.ask(_mount(arguments), "snapshot", "diff", *words)
    print_changes(reply["changes"], arguments.json)


def restore(arguments: Namespace) -> None:
    location = locate(places.path_of(arguments, arguments.path or ""))
    paths = [] if arguments.path is None else [location.file_path() or "."]
    protocol.send(location.root, "snapshot", "restore", "--", arguments.name, *paths)


def dump(arguments: Namespace) -> None:
    from txfs.cli.screen import progress

    if sys.stdout.isatty():
        raise UsageError("a dump is binary; send it to a file, as in 'txfs dump SNAPSHOT > FILE'")
    with Control(_mount(arguments)) as handle:
        handle.ask("dump", *options(since=arguments.since), "--", arguments.name)
        with progress("Dumping") as advance:
            for chunk in handle.stream():
                sys.stdout.buffer.write(chunk)
                advance(len(chunk))


def _mount(arguments: Namespace) -> str:
    return places.here(arguments).mount.point


def _local_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))
