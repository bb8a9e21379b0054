"""Keeps Python's own housekeeping from stopping the loop."""

import gc
import sys
from collections.abc import Callable

import trio

# Requests make many short-lived objects and hardly any cycles.
_YOUNG_OBJECTS = 20_000
_YOUNG_COLLECTIONS = 2
_NEVER = (1 << 31) - 1
_FULL_COLLECTION_INTERVAL = 60.0
_SWITCH_INTERVAL = 0.001


def tune() -> None:
    gc.freeze()
    gc.enable()
    gc.set_threshold(_YOUNG_OBJECTS, _YOUNG_COLLECTIONS, _NEVER)
    # While a thread computes, each of the loop's system calls waits this long to run again.
    sys.setswitchinterval(_SWITCH_INTERVAL)


async def collect_garbage(heap_is_small: Callable[[], bool]) -> None:
    """A full collection visits every object, so it waits while transactions are large or many."""
    while True:
        await trio.sleep(_FULL_COLLECTION_INTERVAL)
        if gc.get_count()[2] and heap_is_small():
            gc.collect()
