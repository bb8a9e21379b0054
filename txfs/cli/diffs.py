"""Asks for a diff as the options say, and prints its changes."""

from __future__ import annotations

import sys

from txfs.cli.terminal import counted, paint, print_json
from txfs.client.protocol import options, selection
from txfs.text import harmless, show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Iterable, Iterator

    from txfs.client.protocol import Reply

_CHANGE_COLOURS = {"A": "green", "M": "yellow", "D": "red", "R": "cyan"}
_LINE_COLOURS = {"+": "green", "-": "red", "@": "cyan"}
_WIDEST_COLUMN = 60


def chosen(arguments: Namespace) -> list[str]:
    """The words for `--only` and `--exclude`."""
    return selection(arguments.only, arguments.exclude)


def diff_options(arguments: Namespace) -> list[str]:
    return [*options(patch=arguments.patch, stat=arguments.stat), *chosen(arguments)]


def print_diff(changes: list[Reply], arguments: Namespace) -> None:
    if arguments.json:
        print_json(changes)
        return
    for line in lines(changes, arguments.stat):
        print(line)
    sys.stdout.flush()


def lines(changes: list[Reply], stat: bool = False) -> Iterator[str]:
    width = column_width(changes) if stat else 0
    for change in changes:
        yield headline(change, width)
        if patch := change.get("patch"):
            yield from _patch_lines(patch)
    if stat and changes:
        added, removed = (sum(one[key] or 0 for one in changes) for key in ("added", "removed"))
        yield (
            f"{counted(len(changes), 'change')}, {counted(added, 'line')} added, "
            f"{removed:,} removed"
        )


def headline(change: Reply, width: int = 0) -> str:
    """The letter and the path. Counts of lines, if it has them, start after `width` columns."""
    letter, text = change["change"], _paths(change)
    if change.get("added") is not None:
        added = paint(f"+{change['added']}", "green", sys.stdout)
        text = f"{text:{width}} | {added} " + paint(f"-{change['removed']}", "red", sys.stdout)
    if conflict := change.get("conflict"):
        text += paint(f"  (conflict: {harmless(conflict)})", "red", sys.stdout)
    return f"{paint(letter, _CHANGE_COLOURS[letter], sys.stdout)} {text}"


def column_width(changes: Iterable[Reply]) -> int:
    return min(max((len(_paths(change)) for change in changes), default=0), _WIDEST_COLUMN)


def _paths(change: Reply) -> str:
    origin = f"{show(change['old_path'])} -> " if change["change"] == "R" else ""
    return origin + show(change["path"])


def _patch_lines(patch: str) -> Iterator[str]:
    for line in patch.removesuffix("\n").split("\n"):
        # At the end of a line a carriage return hides nothing, and `patch` needs it.
        text = line.removesuffix("\r")
        yield paint(harmless(text), _LINE_COLOURS.get(line[:1]), sys.stdout) + line[len(text) :]
