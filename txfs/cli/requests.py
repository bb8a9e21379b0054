"""The commands that are one request about one transaction."""

from __future__ import annotations

import errno
import os
import sys

from txfs.cli import places
from txfs.cli.diffs import chosen, diff_options, print_diff
from txfs.cli.terminal import UsageError, complain, print_json, size, tell_of_kept
from txfs.client import protocol
from txfs.client.location import Location, join, locate
from txfs.client.protocol import options
from txfs.errors import TxfsError
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace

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
        keep=arguments.keep,
    )


def begin(arguments: Namespace) -> None:
    location = places.here(arguments)
    if location.is_bound_to_view:
        raise TxfsError(
            errno.EXDEV,
            "a new transaction could not be reached from inside 'txfs run'; "
            "use 'txfs savepoint' or another 'txfs run'",
        )
    named = [] if arguments.name is None else ["--", arguments.name]
    words = begin_options(arguments, subtree(arguments, location))
    name = protocol.ask(location.tree, "begin", *words, *named)["name"]
    if arguments.json:
        print_json({"name": name, "path": location.view(name)})
    else:
        sys.stdout.buffer.write(os.fsencode(location.view(name)) + b"\n")


def commit(arguments: Namespace) -> None:
    _end(arguments, "commit", *chosen(arguments))


def abort(arguments: Namespace) -> None:
    if arguments.discard:
        location, name = places.transaction(arguments, arguments.transaction)
        try:  # noqa: SIM105 (contextlib would slow down every run)
            protocol.send(location.tree, "keep", "--none", "--", name)
        except TxfsError:
            pass  # The abort says what is wrong.
    _end(arguments, "abort")


def prepare(arguments: Namespace) -> None:
    location, name = places.transaction(arguments, arguments.transaction)
    protocol.send(location.tree, "prepare", "--", name)


def diff(arguments: Namespace) -> None:
    if arguments.transaction is None:
        location = places.here(arguments)
        if location.branch is not None and location.transaction is None:
            from txfs.cli.branches import print_branch_diff

            print_branch_diff(arguments, location, location.branch, [])
            return
    location, name = places.transaction(arguments, arguments.transaction)
    reply = protocol.ask(location.tree, "diff", *diff_options(arguments), "--", name)
    print_diff(reply["changes"], arguments)


def revert(arguments: Namespace) -> None:
    locations = [places.entry(arguments, path) for path in arguments.paths]
    root = locations[0].root
    for location in locations:
        if location.transaction is None and location.branch is None:
            problem = "is in no transaction or branch; for committed files use 'snapshot restore'"
        elif location.root != root:
            problem = f"is not under {show(root)}, as the first path is; revert it separately"
        else:
            continue
        raise TxfsError(errno.EINVAL, f"{show(join(location.root, location.path))} {problem}")
    protocol.send(root, "revert", "--", *(location.file_path() or "." for location in locations))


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
    reply = protocol.ask(places.mount(arguments), "compact")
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


def _end(arguments: Namespace, *words: str) -> None:
    location, name = places.transaction(arguments, arguments.transaction)
    tell_of_kept(protocol.ask(location.tree, *words, "--", name).get("kept"))
    if location.is_bound_to_view and name == location.transaction and os.isatty(0) and os.isatty(2):
        complain(f"the transaction has ended; exit to see {show(location.tree)} again", "cyan")


def _view_and_path(arguments: Namespace) -> tuple[str, str]:
    location = places.in_transaction(locate(places.path_of(arguments, arguments.path)))
    return location.root, location.file_path() or "."
