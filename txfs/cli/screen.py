"""Tables and progress bars. Importing rich is slow, so only commands that draw import this."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

from rich.console import Console
from rich.table import Table
from rich.text import Text

from txfs.cli.terminal import wants_colour

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_UNLIMITED_WIDTH = 1 << 16


def console(stream: TextIO) -> Console:
    terminal = stream.isatty()
    return Console(
        file=stream,
        force_terminal=terminal,
        color_system="standard" if wants_colour(stream) else None,
        width=None if terminal else _UNLIMITED_WIDTH,  # a row for a script stays on one line
        markup=False,
        emoji=False,
        highlight=False,
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> Table:
    result = Table(box=None, pad_edge=False)
    for heading in headings:
        result.add_column(heading, overflow="fold")
    for row in rows:
        result.add_row(*row)
    return result


@contextmanager
def progress(activity: str) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each further count of bytes. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda count: None
        return
    with _bar(activity) as (bar, task):
        yield lambda count: bar.advance(task, count)


@contextmanager
def progress_towards(activity: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function to call with the bytes so far and the bytes in all."""
    with _bar(activity) as (bar, task):
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def _bar(activity: str) -> Iterator[tuple["Progress", "TaskID"]]:
    from rich import progress as bars

    columns = (
        bars.TextColumn(activity),
        bars.BarColumn(),
        bars.FileSizeColumn(),
        bars.TransferSpeedColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(
        *columns, console=console(sys.stderr), transient=True, redirect_stdout=False
    ) as bar:
        yield bar, bar.add_task(activity, total=None)
