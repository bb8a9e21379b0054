"""`txfs branch`, and `txfs run --branch`."""

from __future__ import annotations

import errno
import os
import sys
import time
from argparse import Namespace

from txfs.cli import child, places
from txfs.cli.diffs import chosen, diff_options, print_diff
from txfs.cli.terminal import age, check_review_options, complain, counted, print_json, size, user
from txfs.cli.waits import WaitNotices
from txfs.client import binding, protocol
from txfs.client.location import Location, inner_root, join
from txfs.client.protocol import Control, options
from txfs.errors import ConflictError, TxfsError
from txfs.text import show


def create(arguments: Namespace) -> None:
    origin = [] if arguments.snapshot is None else ["--from", arguments.snapshot]
    protocol.send(places.mount(arguments), "branch", "create", *origin, "--", arguments.name)


def delete(arguments: Namespace) -> None:
    protocol.send(places.mount(arguments), "branch", "delete", "--", arguments.name)


def list_all(arguments: Namespace) -> None:
    branches = protocol.ask(places.mount(arguments), "branch", "list")["branches"]
    if arguments.json:
        print_json(branches)
    elif branches:
        from txfs.cli.screen import console, table

        now = time.time()
        rows = (
            (show(one["name"]), user(one["uid"]), age(now - one["created"]), size(one["bytes"]))
            for one in branches
        )
        console(sys.stdout).print(table(("NAME", "OWNER", "AGE", "HOLDS"), rows))


def diff(arguments: Namespace) -> None:
    location = places.here(arguments)
    paths = [places.entry(arguments, p, location).file_path() or "." for p in arguments.paths]
    print_branch_diff(arguments, location, arguments.name, paths)


def print_branch_diff(arguments: Namespace, location: Location, name: str, paths: list[str]) -> int:
    """Returns the number of conflicts."""
    words = [*diff_options(arguments), "--", name, *paths]
    changes = protocol.ask(location.mount.point, "branch", "diff", *words)["changes"]
    print_diff(changes, arguments)
    return sum(bool(change.get("conflict")) for change in changes)


def merge(arguments: Namespace) -> int:
    check_review_options("branch merge", arguments)
    location, name = places.here(arguments), arguments.name
    if arguments.ask:
        return _review(arguments, location, name, arguments.prefer, arguments.delete)
    if not arguments.dry_run:
        words = [*options(prefer=arguments.prefer, delete=arguments.delete), *chosen(arguments)]
        protocol.send(location.mount.point, "branch", "merge", *words, "--", name)
    elif (conflicts := print_branch_diff(arguments, location, name, [])) and not arguments.prefer:
        raise ConflictError(
            f"{counted(conflicts, 'path')} would conflict; choose a side with --prefer, "
            "or leave them out with --exclude"
        )
    return 0


def run(arguments: Namespace) -> int:
    """Run a command with a branch in the place of the mount."""
    location, name = places.here(arguments), arguments.branch
    directory = location.file_path()
    if location.transaction is not None:
        raise TxfsError(
            errno.EXDEV,
            f"work in branch {show(name)} cannot be a part of transaction "
            f"{show(location.transaction)}; start it outside",
        )
    root = location.branch_root(name)

    def enter() -> None:
        if arguments.no_namespace or location.is_bound:
            os.chdir(join(root, directory))
        else:
            binding.enter_view(location.mount, root, inner_root(None))
            os.chdir(join(location.mount.point, directory))

    if not os.path.isdir(root):
        _create_unless_another_has(location, name)
    with Control(root) as control:
        if not os.path.isdir(join(root, directory)):
            raise TxfsError(
                errno.ENOENT,
                f"branch {show(name)} has no directory {show(directory)}; start in one that it "
                f"has, as with 'txfs -C {show(location.mount.point)}'",
            )
        command = child.Child(arguments.timeout, arguments.linger)
        environment = child.inherited_environment() | {"TXFS_BRANCH": name}
        command.run(arguments.command, environment, enter, WaitNotices(None))
        control.send("sync")
    if command.descendants.remain():
        complain(f"still running in branch {show(name)}: {command.descendants.names()}")
    if command.timed_out:
        raise TxfsError(
            errno.ETIMEDOUT,
            f"the command timed out after {arguments.timeout:g} s; "
            f"what it changed until then is in branch {show(name)}",
        )
    if arguments.ask and command.may_be_reviewed(arguments.interactive):
        return _review(arguments, location, name, None, False, command.status)
    return command.status


def _create_unless_another_has(location: Location, name: str) -> None:
    try:
        protocol.send(location.mount.point, "branch", "create", "--", name)
    except TxfsError as error:
        if error.errno != errno.EEXIST:
            raise


def _review(
    arguments: Namespace,
    location: Location,
    name: str,
    prefer: str | None,
    delete: bool,
    status: int = 0,
) -> int:
    from txfs.cli.review.dialogue import Verdict, review
    from txfs.cli.review.proposals import Merge

    verdict = review(Merge(location, name, prefer, delete), arguments, status)
    if verdict is Verdict.ACCEPTED:
        return 0
    if verdict is not Verdict.EMPTY:
        complain(f"not merged; the changes stay in branch {show(name)}")
    return status or int(verdict is not Verdict.EMPTY)
