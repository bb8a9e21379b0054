"""A store on two simulated disks."""

import contextlib
import random

import pytest

from tests.store.support import commit, on_volume, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.image import File, Write
from tools.crashsim.life import reopened
from tools.crashsim.pairs import finish_catching_up, open_pair
from txfs.backup.check import check
from txfs.backup.scrubbing import Scrubber
from txfs.errors import TxfsError
from txfs.fs import paths
from txfs.fs.access import SYSTEM
from txfs.store import pagetable
from txfs.store.layout import PAGE, Extent
from txfs.store.mirror import keeper
from txfs.store.store import StoreOptions
from txfs.txn.versions import Fixed


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


FILES = {b"small-%d" % n: noise(900, n) for n in range(60)} | {b"big": noise(300 * PAGE)}


def opened(first, second, **options):
    return open_pair(first, second, StoreOptions(**{"safe_size": 32 * PAGE, **options}))


def session(first, second, files=None):
    """Mounts, commits and unmounts. Returns the closed store."""
    with contextlib.closing(opened(first, second)) as store:
        finish_catching_up(store)
        if files:
            commit(store, files)
    return store


def filled():
    disks = SimulatedDisk(), SimulatedDisk()
    session(*disks, FILES)
    return disks


def copy(disk):
    return SimulatedDisk(disk.image())


def states(store):
    return [side["state"] for side in keeper.report(store.mirror)]


def assert_holds(disk, files):
    """Alone, and without damage."""
    store = reopened(disk.image())
    assert {name: read(store.tree, name) for name in files} == files
    assert check(store).problems == []


def damaged(disk, name, pages):
    """A copy with noise in these pages of one file."""
    image = disk.image()
    index = dict(image.names)[name]
    contents = image.files[index].cached()
    for page in pages:
        if page not in contents.holes:
            contents.apply(Write(page, noise(PAGE, page)))
    return SimulatedDisk(
        image._replace(files=(*image.files[:index], File(contents), *image.files[index + 1 :]))
    )


def remove(store, *names):
    """Their pages are free afterwards."""
    commit(store, dict.fromkeys(names))
    on_volume(store, lambda volume: volume.reclaim())
    store.force()


def scrub(store):
    return on_volume(store, lambda volume: Scrubber(volume).run())


def assert_refused(disks, match, **options):
    copies = [disk and copy(disk) for disk in disks]
    with pytest.raises(TxfsError, match=match):
        opened(*copies, **options)
    assert [disk and disk.image() for disk in copies] == [disk and disk.image() for disk in disks]


def page_of(tree, name, page=0):
    file = paths.resolve(Fixed(tree), SYSTEM, name).file
    return Extent.unpack(pagetable.entry(tree, file, page)).start
