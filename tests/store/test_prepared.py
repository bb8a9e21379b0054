"""A prepared transaction outlives power cuts and laps of the safe."""

import errno
import random

import pytest

from tests.store.support import commit, edited, new_store, on_volume, problems, put, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.backup.check import check
from txfs.errors import TxfsError
from txfs.store.layout import PAGE, PAGE_FILE
from txfs.store.space.ledger import Retired

OLD = {b"changed": b"old" * 2000, b"deleted": b"old", b"bulk": None}
NEW = {b"changed": b"new" * 2000, b"deleted": None, b"bulk": random.Random(0).randbytes(300_000)}


def with_prepared(disk=None):
    async def prepare(volume):
        await put(volume, OLD)
        await volume.manager.prepare(await edited(volume, NEW, b"t"))

    store = new_store(disk)
    on_volume(store, prepare)
    return store


def files(store):
    return {name: read(store.tree, name) for name in NEW}


@pytest.mark.parametrize(("ending", "result"), [("commit", NEW), ("abort", OLD)])
def test_it_survives_crashes_and_laps_with_its_locks(ending, result):
    rng, store = random.Random(0), with_prepared()

    async def laps(volume):
        for _ in range(60):
            await put(volume, {b"other": rng.randbytes(rng.choice((5000, 5000, 100_000)))})
        with pytest.raises(TxfsError, match="conflict on changed with transaction t"):
            await put(volume, {b"changed": b"third"})

    for _ in range(5):
        store = new_store(SimulatedDisk(store.disk.image().cut(rng)))
        on_volume(store, laps)
        assert files(store) == OLD and problems(store) == []
    assert store.safe.head // store.safe.size > 20
    on_volume(store, lambda v: getattr(v.manager, ending)(v.manager.transactions[b"t"]))
    store = new_store(SimulatedDisk(store.disk.image().cut(rng)))
    assert files(store) == result and not store.prepared and problems(store) == []


def test_it_commits_on_a_full_disk():
    disk = SimulatedDisk()
    disk.capacity = 3 << 20
    store = with_prepared(disk)
    for length in (100_000, 2000):
        with pytest.raises(TxfsError) as refusal:
            for number in range(1000):
                commit(store, {b"%d-%d" % (length, number): b"x" * length})
        assert refusal.value.errno == errno.ENOSPC
    on_volume(store, lambda volume: volume.manager.commit(volume.manager.transactions[b"t"]))
    store.close()
    assert files(reopened(disk.image())) == NEW and problems(store) == []


def test_check_finds_damage_in_its_bulk_data():
    store = with_prepared()
    start, _ = store.prepared[b"t"].runs[0]
    damaged = reopened(store.disk.image().flipped(PAGE_FILE, start * PAGE))
    assert check(damaged).problems == ["the prepared transaction t is damaged"]


def test_check_finds_bulk_data_that_it_does_not_own():
    store = with_prepared()
    record = store.prepared[b"t"]
    store.space.disown([Retired(*record.runs.pop())])
    store.force()
    assert problems(store) == ["the prepared transaction t is damaged"]
