"""Stores and volumes without a mount."""

import contextlib
from functools import partial

import pytest
import trio
import trio.testing

from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.backup.check import check
from txfs.fs import contents, paths
from txfs.fs.access import SYSTEM
from txfs.fs.bypath import Editor
from txfs.fs.volume import Volume
from txfs.store import pagetable
from txfs.store.layout import PAGE, PAGE_FILE, ROOT_SLOTS, value_pages
from txfs.store.recovery import open_store
from txfs.store.runs import RunSet
from txfs.store.safe import MIN_SAFE_SIZE
from txfs.store.space.sparse import Allocation
from txfs.store.store import StoreOptions
from txfs.store.verify import verify
from txfs.store.writer import Writer
from txfs.txn.versions import Fixed

SYNC_TIME = 0.005


def new_store(disk=None, **options):
    options = StoreOptions(**{"safe_size": MIN_SAFE_SIZE, **options})
    return open_store(disk or SimulatedDisk(), options, create=True)


async def _run_blocking(work):
    await trio.sleep(SYNC_TIME)
    work()


def on_volume(store, script):
    """Runs `script(volume)` on a simulated clock, on which each batch and force takes 5 ms."""

    async def main():
        with trio.fail_after(3600):
            async with Volume(store, run_blocking=_run_blocking).running() as volume:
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


def fill(store, file, pages, first=0, label=0):
    """Commits so many pages of a bare file, without an inode. Returns what it wrote."""
    data = b"".join((b"%d %d %d " % (file, page, label)).ljust(PAGE, b".") for page in range(pages))
    draft = store.draft()
    for extent in store.write_bulk(data):
        draft.map(file, first, extent.start, extent.checksums)
        first += extent.pages
    store.commit(draft)
    return data


def purge(store, file):
    draft = store.draft()
    draft.purge(file)
    store.commit(draft, shrinks=True)


def pages_of(tree, file):
    """The contents of a bare file."""
    ends = [page + value_pages(value) for page, value in pagetable.entries(tree, file)]
    return pagetable.read(tree, file, 0, PAGE * max(ends, default=0))


def on_writer(store, script):
    """Like `on_volume`, for a store of bare files."""

    async def main():
        with trio.fail_after(3600):
            async with trio.open_nursery() as nursery:
                writer = Writer(store, _run_blocking)
                nursery.start_soon(writer.run)
                try:
                    result = await script(writer)
                except (Exception, pytest.fail.Exception) as error:
                    result = error
                nursery.cancel_scope.cancel()
        if isinstance(result, BaseException):
            raise result
        return result

    return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


def show_only_written_pages(disk):
    """As a host does that cannot tell allocated pages from holes until they are written."""

    def allocation(name):
        starts = range(0, disk.size(name), PAGE)
        written = [(at, at + PAGE) for at in starts if disk.read(name, at, PAGE) != bytes(PAGE)]
        return Allocation(written, exact=False)

    disk.allocation = allocation


def assert_sound(store):
    """For a store of bare files, with no private pages and nothing kept: no page is lost."""
    store.force()
    assert verify(reopened(store.disk.image())).problems == []
    pool, bitmap = store.space.pool, store.space.bitmap
    listed = [run for place in (store.root.catalog, *bitmap.places.values()) for run in place.runs]
    every = RunSet([(0, ROOT_SLOTS), *pool.free, *pool.holes, *bitmap.runs(), *listed])
    assert list(every) == [(0, store.disk.size(PAGE_FILE) // PAGE)]
    assert store.disk.used_bytes() == PAGE * pool.allocated + PAGE + store.safe.size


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
