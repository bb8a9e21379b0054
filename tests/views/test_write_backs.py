"""A long write-back of a mapping is done in slices."""

import mmap
import random

import txfs
from txfs.store.layout import PAGE


def test_every_slice_reaches_the_store_plain_and_in_a_transaction(mount):
    def store(path, data):
        with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping.write(data)
            mapping.flush()

    length, snapshots = 600 * PAGE + 7, txfs.Snapshots(mount.path)
    first, second = (random.Random(seed).randbytes(length) for seed in range(2))
    (mount.path / "f").write_bytes(b"o" * length)
    store(mount.path / "f", first)
    snapshots.create("first")
    with txfs.transaction(mount.path) as tx:
        store(tx.path / "f", second)
    snapshots.create("second")
    assert (mount.path / ".txfs/snapshots/first/f").read_bytes() == first
    assert (mount.path / ".txfs/snapshots/second/f").read_bytes() == second
