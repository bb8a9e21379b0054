"""Gives each simulated process a time of day of its own, which follows the simulated clock."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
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
    clocks: dict[Process | None, clock.Clock] = defaultdict(clock.Clock)
    with (
        patch("time.time_ns", _time_ns),
        patch.object(clock, "now", lambda: clocks[here.get()].now()),
        patch.object(clock, "reserve", lambda span: clocks[here.get()].reserve(span)),
        patch.object(clock, "observe", lambda reading: clocks[here.get()].observe(reading)),
    ):
        yield
