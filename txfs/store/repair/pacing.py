"""Lets long work run at full speed on an idle mount, and take a small share of a busy one."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from txfs.store.store import Store

_PAUSE_PER_SECOND = 3
_LONGEST_PAUSE = 1.0
# Handing one step to a thread costs the loop less than this. Serving requests meanwhile costs more.
_IDLE_CPU_SECONDS = 0.0005


@asynccontextmanager
async def giving_way(store: Store) -> AsyncIterator[None]:
    """Around one step in a thread. Pauses afterwards if the mount had other work meanwhile."""
    number, began, used = store.number, trio.current_time(), time.thread_time()
    yield
    if store.number != number or time.thread_time() - used > _IDLE_CPU_SECONDS:
        await trio.sleep(min(_PAUSE_PER_SECOND * (trio.current_time() - began), _LONGEST_PAUSE))
