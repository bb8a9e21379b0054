"""What reaches the user's terminal: messages, colour and sizes."""

from __future__ import annotations

import os
import sys

from txfs.errors import ConflictError, TxfsError, describe
from txfs.text import harmless, show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
    from typing import NoReturn, TextIO

_COLOURS = {"red": 31, "green": 32, "yellow": 33, "cyan": 36, "dim": 2}
_MOST_LISTED = 10


class UsageError(Exception):
    """The command line makes no sense."""


def refuse(command: str, problem: str) -> NoReturn:
    raise UsageError(f"{problem}; see '{f'txfs {command}'.strip()} --help'")


def check_review_options(command: str, arguments: Namespace) -> None:
    shows_diff = arguments.dry_run or arguments.ask
    if arguments.dry_run and arguments.ask:
        refuse(command, "--dry-run changes nothing, so it cannot be used with --ask")
    if (arguments.patch or arguments.stat or arguments.json) and not shows_diff:
        refuse(command, "--patch, --stat and --json need --dry-run or --ask")


def complain(message: str, colour: str = "red") -> None:
    print(paint("txfs:", colour, sys.stderr), harmless(message), file=sys.stderr)


def complain_of(error: OSError) -> None:
    """One line, and one more for each conflict of a merge and for work that was kept."""
    complain(describe(error))
    if isinstance(error, ConflictError):
        for path, why in error.conflicts.items():
            print(f"  {show(path)}: {harmless(why)}", file=sys.stderr)
    if isinstance(error, TxfsError):
        tell_of_kept(error.kept)


def tell_of_kept(branch: str | None) -> None:
    if branch is not None and branch.startswith("/"):  # An ordinary directory has no branches.
        message = f"the command's version is saved in {show(branch)}; start with its changes.txt"
        complain(message, colour="cyan")
    elif branch is not None:
        name = show(branch)
        message = f"what was not committed is in branch {name}; see 'txfs branch diff {name}'"
        complain(message, colour="cyan")


def print_json(value: object) -> None:
    import json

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


def age(seconds: float) -> str:
    if seconds < 60:
        return f"{max(seconds, 0):.1f}s"
    minutes, seconds = divmod(int(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours // 24}d{hours % 24:02}h"
    return f"{hours}h{minutes:02}m" if hours else f"{minutes}m{seconds:02}s"


def user(uid: int) -> str:
    import pwd

    try:
        return show(pwd.getpwuid(uid).pw_name)
    except KeyError:
        return str(uid)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: list[str]) -> str:
    rest = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")
