"""Which syncs the loop stands by for."""

import itertools
import threading
from types import SimpleNamespace

import trio

from tests.store.support import new_store, put
from txfs.fs.volume import Volume
from txfs.store import writer
from txfs.store.layout import SAFE_FILE


def test_the_loop_stands_by_only_for_a_disk_that_has_been_quick(monkeypatch):
    store, clock, stood_by = new_store(safe_size=1 << 20), SimpleNamespace(now=0.0), []
    durations = itertools.chain([0.0] * 4, [0.01] * 3, [0.0] * 4)
    sync = store.disk.sync

    def timed_sync(name):
        if name == SAFE_FILE:
            stood_by.append(threading.current_thread().name.startswith("batch"))
            clock.now += next(durations)
        sync(name)

    async def main():
        async with Volume(store).running() as volume:
            monkeypatch.setattr(store.disk, "sync", timed_sync)
            for number in range(11):
                await put(volume, {b"f": b"%d" % number})

    monkeypatch.setattr(writer, "time", SimpleNamespace(monotonic=lambda: clock.now))
    trio.run(main)
    assert stood_by == [False] * 3 + [True] * 2 + [False] * 5 + [True]
