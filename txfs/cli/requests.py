"""The commands that are one request about one transaction."""

import errno
import os
import sys
from argparse import Namespace

from txfs.cli import places
from txfs.cli.diffs import print_changes
from txfs.cli.terminal import UsageError, print_json, size
from txfs.client import protocol
from txfs.client.location import Location, locate
from txfs.client.protocol import options
from txfs.errors import TxfsError

_APPEND_CHUNK = 1 << 20


def subtree(arguments: Namespace, location: Location) -> str | None:
    """The path of `--within`, from the root of the mount at `location`."""
    if arguments.within is None:
        return None
    if not arguments.read_only:
        raise UsageError("--within is for queries, so it needs --read-only too")
    return location.subtree(places.path_of(arguments, arguments.within))


def begin_options(arguments: Namespace, within: str | None) -> list[str]:
    return options(
        read_only=arguments.read_only,
        within=within,
        granularity=arguments.granularity,
        durability=arguments.durability,
        timeout=arguments.timeout,
    )


def begin(arguments: Namespace) -> None:
    location = places.here(arguments)
    if location.is_bound:
        raise TxfsError(
            errno.EXDEV,
            "a new transaction could not be reached from inside 'txfs run'; "
            "use 'txfs savepoint' or another 'txfs run'",
        )
    named = [] if arguments.name is None else ["--", arguments.name]
    words = begin_options(arguments, subtree(arguments, location))
    name = protocol.ask(location.mount.point, "begin", *words, *named)["name"]
    if arguments.json:
        print_json({"name": name, "path": location.view(name)})
    else:
        sys.stdout.buffer.write(os.fsencode(location.view(name)) + b"\n")


def commit(arguments: Namespace) -> None:
    _send_about_transaction(arguments, "commit")


def abort(arguments: Namespace) -> None:
    _send_about_transaction(arguments, "abort")


def prepare(arguments: Namespace) -> None:
    _send_about_transaction(arguments, "prepare")


def diff(arguments: Namespace) -> None:
    location, name = places.transaction(arguments, arguments.transaction)
    reply = protocol.ask(location.mount.point, "diff", *options(patch=arguments.patch), "--", name)
    print_changes(reply["changes"], arguments.json)


def lock(arguments: Namespace) -> None:
    view, path = _view_and_path(arguments)
    protocol.send(view, "lock", *options(range=arguments.range), "--", path)


def add(arguments: Namespace) -> None:
    view, path = _view_and_path(arguments)
    protocol.send(view, "add", "--", path, arguments.amount)


def append(arguments: Namespace) -> None:
    view, path = _view_and_path(arguments)
    while True:
        data = sys.stdin.buffer.read(_APPEND_CHUNK)
        protocol.append(view, path, data)
        if len(data) < _APPEND_CHUNK:
            return


def savepoint(arguments: Namespace) -> None:
    view = places.in_transaction(places.here(arguments)).root
    protocol.send(view, "savepoint", "--", arguments.name)


def rollback(arguments: Namespace) -> None:
    view = places.in_transaction(places.here(arguments)).root
    protocol.send(view, "rollback", "--", arguments.name)


def compact(arguments: Namespace) -> None:
    reply = protocol.ask(places.here(arguments).mount.point, "compact")
    if arguments.json:
        print_json({key: value for key, value in reply.items() if key != "ok"})
        return
    before, after = size(reply["length_before_bytes"]), size(reply["length_bytes"])
    print(
        f"moved {size(reply['moved_bytes'])}; the store's data file went from {before} to {after}"
    )
    if reply["pinned_bytes"]:
        print(
            f"{size(reply['pinned_bytes'])} had to stay in place for open or prepared "
            "transactions; run this again once they have ended"
        )


def _send_about_transaction(arguments: Namespace, command: str) -> None:
    location, name = places.transaction(arguments, arguments.transaction)
    protocol.send(location.mount.point, command, "--", name)


def _view_and_path(arguments: Namespace) -> tuple[str, str]:
    location = places.in_transaction(locate(places.path_of(arguments, arguments.path)))
    return location.root, location.file_path() or "."
