"""Queries that read only below one path."""

import errno
import os
import random
import stat

import pytest

from tests.txn.engine import running, simulated
from txfs.errors import TxfsError
from txfs.fs import namespace
from txfs.fs.access import SYSTEM
from txfs.store.layout import PAGE
from txfs.txn.transaction import Options


def version(number):
    """Ten directories, each with short files that live in the tree's nodes, and long ones."""
    draw = random.Random(number)
    sizes = [900] * 40 + [3 * PAGE] * 8 + [20 * PAGE]
    return {
        f"top/{directory}/{name}": draw.randbytes(size)
        for directory in range(10)
        for name, size in enumerate(sizes)
    }


async def pinned_by_a_query(within):
    async with running(cache_size=1 << 20) as engine:
        await engine.put(**version(0))
        query = engine.begin(options=Options(read_only=True, within=within))
        await engine.manager.start(query)
        for number in (1, 2, 3):
            await engine.put(**version(number))
            pinned = await engine.pinned_pages()
        for path, data in version(0).items():
            if path.startswith("top/4/"):
                assert await engine.read(path.encode(), query) == data
        await engine.commit(query)
        assert await engine.pinned_pages() == 0
        return pinned


@simulated
async def test_a_query_within_a_tenth_pins_at_most_a_fifth():
    assert 0 < 5 * await pinned_by_a_query(b"top/4") <= await pinned_by_a_query(None)


@pytest.mark.parametrize("within", [b"a/b", b"a/b/f", b"link/f", b"a", b"."])
@simulated
async def test_it_reads_nothing_else(within):
    async with running() as engine:
        await engine.put(**{"a/b/f": b"inside", "a/g": b"beside", "h": b"above"})
        await engine.manager.perform_plain(
            lambda tx: namespace.create(tx, SYSTEM, 1, b"link", stat.S_IFLNK, target=b"a/b")
        )
        query = engine.begin(options=Options(read_only=True, within=within))
        await engine.manager.start(query)
        assert await engine.read(b"a/b/f", query) == b"inside"
        outside = {b".": [], b"a": [b"h"]}.get(within, [b"h", b"a/g", b"a/missing"])
        for path in outside:
            with pytest.raises(TxfsError, match="reads only within") as refused:
                await engine.read(path, query)
            assert refused.value.errno == errno.EACCES
        await engine.commit(query)


def test_on_a_mount(mount):
    mount.ctl("commit_files put a/b/f old put a/g beside")
    for request, code in (("--within a", errno.EINVAL), ("--read-only --within z", errno.ENOENT)):
        with pytest.raises(OSError, match="--within") as refused:
            mount.begin(request)
        assert refused.value.errno == code and not mount.transactions()
    view = mount.begin("--read-only --within a/b")
    (mount.path / "a/b/f").write_text("new")
    assert os.listdir(view / "a/b") == ["f"] and (view / "a/b/f").read_text() == "old"
    assert (view / "a").is_dir()
    for attempt in ((view / "a/g").read_text, lambda: os.listdir(view / "a")):
        with pytest.raises(PermissionError):
            attempt()
    assert mount.status(view)["within"] == "a/b"
    mount.commit(view)
