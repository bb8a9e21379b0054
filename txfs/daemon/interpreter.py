"""Keeps Python's own housekeeping from stopping the loop."""

import ctypes
import gc
import sys
from collections.abc import Callable

import trio

# Requests make many short-lived objects and hardly any cycles.
_YOUNG_OBJECTS = 20_000
_YOUNG_COLLECTIONS = 0
"""Every second collection then takes the middle generation, which has few objects by then."""
_NEVER = (1 << 31) - 1
_FULL_COLLECTION_INTERVAL = 60.0
_SWITCH_INTERVAL = 0.001
_YOUNG_OBJECTS_OF_ONE_CLIENT = 500_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MOST_KEPT_FREE = 16 << 20


def tune() -> None:
    gc.freeze()
    gc.enable()
    gc.set_threshold(_YOUNG_OBJECTS, _YOUNG_COLLECTIONS, _NEVER)
    # While a thread computes, each of the loop's system calls waits this long to run again.
    sys.setswitchinterval(_SWITCH_INTERVAL)


def tune_for_one_client() -> None:
    """Only that client waits for a collection, so few long ones are better than many short ones."""
    tune()
    gc.set_threshold(_YOUNG_OBJECTS_OF_ONE_CLIENT, _YOUNG_COLLECTIONS, _NEVER)
    # glibc would give back the buffers of a long copy each time, and fault their pages in again.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_FREE)
        mallopt(_M_MMAP_THRESHOLD, _MOST_KEPT_FREE // 4)


async def collect_garbage(heap_is_small: Callable[[], bool]) -> None:
    """A full collection visits every object, so it waits while transactions are large or many."""
    while True:
        await trio.sleep(_FULL_COLLECTION_INTERVAL)
        if gc.get_count()[2] and heap_is_small():
            gc.collect()
