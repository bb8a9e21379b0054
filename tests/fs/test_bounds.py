"""Limits that take too long to reach on a mount. They are lowered here."""

import contextlib
import errno
import stat

import pytest
import trio

from txfs.changes import patching
from txfs.changes.patching import Patcher, Version
from txfs.fs import contents, inodes, keys, namespace
from txfs.fs.access import SYSTEM
from txfs.fs.volume import Volume
from txfs.store.disk import HostDisk
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions


@pytest.fixture
def tx(tmp_path):
    async def begin():
        return Volume(store).manager.begin()

    disk = HostDisk(str(tmp_path / "store"), create=True, read_only=False)
    with contextlib.closing(open_store(disk, StoreOptions(), create=True)) as store:
        yield trio.run(begin)


def create(tx, name, data):
    file, _ = namespace.create(tx, SYSTEM, keys.ROOT, name, stat.S_IFREG | 0o644)
    contents.write(tx, SYSTEM, file, 0, data)
    return file


def test_the_number_of_links(tx, monkeypatch):
    monkeypatch.setattr(inodes, "MAX_LINKS", 2)
    file = create(tx, b"a", b"")
    namespace.link(tx, SYSTEM, file, keys.ROOT, b"b")
    with pytest.raises(OSError) as caught:
        namespace.link(tx, SYSTEM, file, keys.ROOT, b"c")
    assert caught.value.errno == errno.EMLINK and inodes.peek(tx, file).links == 2


def test_the_size_of_a_whole_patch(tx, monkeypatch):
    monkeypatch.setattr(patching, "MAX_PATCH_BYTES", 2500)
    patcher = Patcher(tx, tx, SYSTEM)
    versions = [Version(name, create(tx, name, b"x" * 1000)) for name in (b"a", b"b", b"c")]
    first, second, third = (trio.run(patcher.patch, None, one, True) for one in versions)
    assert "x" * 1000 in first and "x" * 1000 in second and third == "Too large to show: c\n"
