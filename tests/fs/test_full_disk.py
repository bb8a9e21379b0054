"""Making room on a full disk, on the engine."""

import errno

import pytest

from tests.store.support import edited, new_store, on_volume, put, read
from txfs.errors import TxfsError
from txfs.fs import contents, paths
from txfs.fs.access import SYSTEM
from txfs.store.layout import PAGE_FILE

MIB = 1 << 20


def small_store(monkeypatch):
    store = new_store()
    resize = store.disk.resize

    def limited(name, size):
        if name == PAGE_FILE and size > 6 * MIB:
            raise OSError(errno.ENOSPC, "full")
        resize(name, size)

    monkeypatch.setattr(store.disk, "resize", limited)
    return store


def test_a_new_file_gets_the_room_that_a_deletion_has_just_made(monkeypatch):
    store = small_store(monkeypatch)

    async def script(volume):
        await put(volume, {b"a": b"x" * 4 * MIB})
        await put(volume, {b"a": None})
        await put(volume, {b"b": b"y" * 3 * MIB})

    on_volume(store, script)
    assert read(store.tree, b"b") == b"y" * 3 * MIB


def test_a_write_dooms_its_transaction_even_if_making_room_fails_too(monkeypatch):
    store = small_store(monkeypatch)

    async def fail():
        raise TxfsError(errno.ENOSPC)

    def write(tx):
        contents.write(tx, SYSTEM, paths.resolve(tx, SYSTEM, b"a").file, 0, b"x" * 7 * MIB)

    async def script(volume):
        tx = await edited(volume, {b"a": b"small"})
        monkeypatch.setattr(volume, "reclaim", fail)
        with pytest.raises(TxfsError):
            await volume.manager.perform(tx, write)
        with pytest.raises(TxfsError, match="no space"):
            await volume.manager.commit(tx)

    on_volume(store, script)
    assert read(store.tree, b"a") is None
