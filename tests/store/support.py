"""Stores and volumes without a mount."""

import contextlib
from functools import partial

import trio
import trio.testing

from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.backup.check import check
from txfs.fs import contents, paths
from txfs.fs.access import SYSTEM
from txfs.fs.bypath import Editor
from txfs.fs.volume import Volume
from txfs.store.recovery import open_store
from txfs.store.safe import MIN_SAFE_SIZE
from txfs.store.store import StoreOptions
from txfs.txn.versions import Fixed

SYNC_TIME = 0.005


def new_store(disk=None, **options):
    options = StoreOptions(**{"safe_size": MIN_SAFE_SIZE, **options})
    return open_store(disk or SimulatedDisk(), options, create=True)


def on_volume(store, script):
    """Runs `script(volume)` on a simulated clock, on which each batch and force takes 5 ms."""

    async def run_blocking(work):
        await trio.sleep(SYNC_TIME)
        work()

    async def main():
        with trio.fail_after(3600):
            async with Volume(store, run_blocking=run_blocking).running() as volume:
                return await script(volume)

    return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


async def edited(volume, files, name=None):
    """A transaction that has put whole files, and deleted those that come with None."""
    tx = volume.manager.begin(name)
    await Editor(partial(volume.manager.perform, tx), SYSTEM).apply(list(files.items()))
    return tx


async def put(volume, files):
    await volume.manager.commit(await edited(volume, files))


async def overwrite(volume, path, offset, data):
    def write(tx):
        contents.write(tx, SYSTEM, paths.resolve(tx, SYSTEM, path).file, offset, data)

    tx = volume.manager.begin()
    await volume.manager.perform(tx, write)
    await volume.manager.commit(tx)


def commit(store, files):
    on_volume(store, lambda volume: put(volume, files))


def read(tree, path):
    """None if there is no such file."""
    file = paths.resolve(Fixed(tree), SYSTEM, path).file
    return None if file is None else contents.read(Fixed(tree), file, 0, 1 << 30)


def problems(store):
    """What `check` finds if the daemon is killed now."""
    with contextlib.closing(reopened(store.disk.image())) as copy:
        return check(copy).problems
