"""A volume in memory under a simulated clock, for scenes that need an exact order of events."""

import functools
from contextlib import asynccontextmanager

import pytest
import trio

from tools.history.memory import MemoryDisk, simulate
from txfs.errors import TxfsError
from txfs.fs import contents, paths
from txfs.fs.access import SYSTEM
from txfs.fs.bypath import Editor
from txfs.fs.volume import Volume
from txfs.store.layout import ROOT_SLOTS
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions
from txfs.txn.waiting import WaitLimits


def simulated(test):
    @functools.wraps(test)
    def run(**arguments):
        simulate(functools.partial(test, **arguments))

    return run


def refuses(code, text):
    return pytest.raises(TxfsError, match=text, check=lambda error: error.errno == code)


class Engine:
    def __init__(self, volume):
        self.volume = volume
        self.manager = volume.manager
        self.begin, self.commit = self.manager.begin, self.manager.commit

    def edit(self, tx):
        return Editor(functools.partial(self.manager.perform, tx), SYSTEM)

    async def put(self, **files):
        tx = self.begin()
        await self.edit(tx).apply([(name.encode(), data) for name, data in files.items()])
        await self.commit(tx)

    async def write(self, tx, path, offset, data):
        """Plain, if there is no transaction."""

        def write(tx):
            contents.write(tx, SYSTEM, paths.resolve(tx, SYSTEM, path).file, offset, data)

        await (self.manager.perform(tx, write) if tx else self.manager.perform_plain(write))

    async def pinned_pages(self):
        """The pages that are neither free nor part of the present version."""
        await self.manager.chores.finish()
        await self.volume.reclaim()
        await self.volume.writer.force()
        space, root = self.volume.store.space, self.volume.store.root
        places = [root.catalog, *space.bitmap.places.values()]
        runs = [*space.bitmap.runs(), *(run for place in places for run in place.runs)]
        unused = space.pool.free.pages + space.pool.holes.pages + space.pending_pages
        return space.total - ROOT_SLOTS - unused - sum(count for _, count in runs)

    async def overtaken(self, uid=0):
        """A transaction that comes before all later commits."""
        await self.put(bait=b"old")
        tx = self.begin(uid=uid)
        await self.read(b"bait", tx)
        await self.put(bait=b"new")
        return tx

    def file(self, path):
        return paths.resolve(self.volume.latest, SYSTEM, path).file

    async def read(self, path, tx=None):
        def read(reader):
            file = paths.resolve(reader, SYSTEM, path).file
            return file and contents.read(reader, file, 0, 1 << 30)

        return await self.manager.perform(tx, read) if tx else read(self.volume.latest)


@asynccontextmanager
async def running(concurrency="versions", disk=None, cache_size=256 << 20, **limits):
    async def run_blocking(work):
        await trio.sleep(0.001)
        work()

    store = open_store(disk or MemoryDisk(), StoreOptions(cache_size, 1 << 20), create=True)
    volume = Volume(store, WaitLimits(**limits), concurrency == "versions", run_blocking)
    async with volume.running():
        yield Engine(volume)
