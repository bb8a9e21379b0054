"""A volume in memory under a simulated clock, for scenes that need an exact order of events."""

import functools
from contextlib import asynccontextmanager

import trio

from tools.history.memory import MemoryDisk, simulate
from txfs.fs import contents, paths
from txfs.fs.access import SYSTEM
from txfs.fs.bypath import Editor
from txfs.fs.volume import Volume
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions
from txfs.txn.waiting import WaitLimits


def simulated(test):
    @functools.wraps(test)
    def run(**arguments):
        simulate(functools.partial(test, **arguments))

    return run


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
