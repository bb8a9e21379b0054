"""Gives each simulated process a time of day of its own, which follows the simulated clock."""

import contextlib
from collections.abc import Iterator
from types import SimpleNamespace
from unittest.mock import patch

import trio

from tools.hosts.world.processes import Process, here
from txfs.fs import clock

_BEGINNING = 1_800_000_000


def _time_ns() -> int:
    process = here.get()
    seconds = trio.current_time() + (process.skew if process else 0)
    return _BEGINNING * 10**9 + int(seconds * 1e9)


@contextlib.contextmanager
def separate_clocks() -> Iterator[None]:
    readings: dict[Process | None, int] = {}
    last = property(
        lambda _: readings.get(here.get(), 0),
        lambda _, reading: readings.__setitem__(here.get(), reading),
    )
    with (
        patch.object(clock, "time", SimpleNamespace(time_ns=_time_ns)),
        patch.object(clock.Clock, "_last", last, create=True),
    ):
        yield
