"""What reaches the user's terminal: messages, colour and sizes."""

from __future__ import annotations

import json
import os
import sys

from txfs.text import harmless

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import TextIO

_COLOURS = {"red": 31, "green": 32, "yellow": 33, "cyan": 36}
_MOST_LISTED = 10


class UsageError(Exception):
    """The command line makes no sense."""


def complain(message: str) -> None:
    print(paint("txfs:", "red", sys.stderr), harmless(message), file=sys.stderr)


def print_json(value: object) -> None:
    print(json.dumps(value), flush=True)


def wants_colour(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def paint(text: str, colour: str | None, stream: TextIO) -> str:
    return f"\x1b[{_COLOURS[colour]}m{text}\x1b[0m" if colour and wants_colour(stream) else text


def size(count: float) -> str:
    for unit in "B", "KiB", "MiB", "GiB":
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: list[str]) -> str:
    rest = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")
