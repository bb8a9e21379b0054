"""Changes as a numbered list that fits a screen, and the patterns that stand for its rows."""

from __future__ import annotations

import os
import re
import sys
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from txfs.cli.diffs import column_width, headline
from txfs.cli.review.ignored import Ignored
from txfs.cli.terminal import counted, paint
from txfs.text import show

if TYPE_CHECKING:
    from txfs.client.protocol import Reply

_PARTICIPLES = {"A": "added", "M": "modified", "D": "deleted", "R": "renamed"}


class Row(NamedTuple):
    changes: list[Reply]
    folded: str | None = None  # the directory that holds them all

    def patterns(self) -> list[str]:
        """They match these changes, and whatever else is under a directory among them."""
        if self.folded is not None:
            return [exact(self.folded)]
        return [exact(path) for path in _paths(self.changes[0])]


def rows(changes: list[Reply], root: str | None) -> list[Row]:
    """A row for each change, and then one for each folded directory."""
    ignored, single = Ignored(root), []
    folded: dict[str, Row] = {}
    for change in changes:
        is_directory = change["type"] == "directory"
        directories = (path if is_directory else os.path.dirname(path) for path in _paths(change))
        fold, *others = {ignored.fold_of(directory) for directory in directories}
        # A move into or out of such a directory changes something that is not ignored.
        if fold is None or others:
            single.append(Row([change]))
        else:
            folded.setdefault(fold, Row([], fold)).changes.append(change)
    return [*single, *folded.values()]


def lines(rows: list[Row]) -> list[str]:
    width = column_width(row.changes[0] for row in rows if row.folded is None)
    digits = len(str(len(rows))) + 1
    return [f"{number:{digits}}  {_line(row, width)}" for number, row in enumerate(rows, 1)]


def exact(path: str) -> str:
    """The pattern that matches just this path."""
    return "/" + re.sub(r"([\\*?\[\s])", r"\\\1", path)


def _line(row: Row, width: int) -> str:
    if row.folded is None:
        return headline(row.changes[0], width)
    counts = Counter(change["change"] for change in row.changes)
    parts = [f"{counts[key]:,} {word}" for key, word in _PARTICIPLES.items() if counts[key]]
    text = paint(f"  {show(row.folded + '/')}  ({', '.join(parts)})", "dim", sys.stdout)
    if conflicts := sum(bool(change.get("conflict")) for change in row.changes):
        text += paint(f"  ({counted(conflicts, 'conflict')})", "red", sys.stdout)
    return text


def _paths(change: Reply) -> list[str]:
    return [change["path"], *([change["old_path"]] if "old_path" in change else [])]
