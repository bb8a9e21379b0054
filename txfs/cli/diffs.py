"""Prints the changes of a diff."""

from __future__ import annotations

import sys

from txfs.cli.terminal import paint, print_json
from txfs.text import harmless, show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from txfs.client.protocol import Reply

_CHANGE_COLOURS = {"A": "green", "M": "yellow", "D": "red", "R": "cyan"}
_LINE_COLOURS = {"+": "green", "-": "red", "@": "cyan"}


def print_changes(changes: list[Reply], as_json: bool) -> None:
    if as_json:
        print_json(changes)
        return
    for change in changes:
        letter = change["change"]
        origin = f"{show(change['old_path'])} -> " if letter == "R" else ""
        print(paint(letter, _CHANGE_COLOURS[letter], sys.stdout), origin + show(change["path"]))
        if patch := change.get("patch"):
            _print_patch(patch)
    sys.stdout.flush()


def _print_patch(patch: str) -> None:
    for line in patch.removesuffix("\n").split("\n"):
        # At the end of a line a carriage return hides nothing, and `patch` needs it.
        text = line.removesuffix("\r")
        print(paint(harmless(text), _LINE_COLOURS.get(line[:1]), sys.stdout) + line[len(text) :])
