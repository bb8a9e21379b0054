"""However deep its paths are, a command lets other tasks run, and needs little memory."""

import stat
import tracemalloc

import pytest
import trio

from tests.txn.engine import running, simulated
from txfs.fs import directories, keys, namespace
from txfs.fs.access import SYSTEM
from txfs.fs.paths import Paths

DEEP = b"d/" * 2000 + b"f"
LONG_WAY = b"d/../" * 800


def add_links(tx):
    """`0` leads to `f` through thirty links and 48,000 names."""
    namespace.create(tx, SYSTEM, keys.ROOT, b"d", stat.S_IFDIR | 0o755)
    for number in range(30):
        target = LONG_WAY + (b"%d" % (number + 1) if number < 29 else b"f")
        namespace.create(tx, SYSTEM, keys.ROOT, b"%d" % number, stat.S_IFLNK, target=target)


@pytest.mark.uncompiled
@pytest.mark.parametrize(("path", "real"), [(DEEP, DEEP), (b"0", b"f")], ids=["deep", "links"])
@simulated
async def test_others_run_between_every_few_hundred_lookups(monkeypatch, path, real):
    lookup, counts = directories.lookup, [0]

    def counted(*arguments):
        counts[-1] += 1
        return lookup(*arguments)

    async def other_task():
        while True:
            counts.append(0)
            await trio.lowlevel.checkpoint()

    async with running() as engine:
        await engine.manager.perform_plain(add_links)
        tx = engine.begin()
        monkeypatch.setattr(directories, "lookup", counted)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(other_task)
            await engine.edit(tx).apply([(path, b"a"), (path, b"b")])
            await engine.edit(tx).append(path, b"c")
            nursery.cancel_scope.cancel()
        assert sum(counts) > 6000 and max(counts) <= 1024
        await engine.commit(tx)
        assert await engine.read(real) == b"bc"


@simulated
async def test_the_path_of_a_deep_file_takes_memory_in_proportion():
    def dig(tx):
        directory = keys.ROOT
        for _ in range(2000):
            directory, _ = namespace.create(tx, SYSTEM, directory, b"n" * 99, stat.S_IFDIR | 0o755)
        return directory

    async with running() as engine:
        bottom = await engine.manager.perform_plain(dig)
        tracemalloc.start()
        [path] = Paths(engine.volume.latest).of(bottom)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert path == b"/".join([b"n" * 99] * 2000) and peak < 20 * len(path)


@pytest.mark.uncompiled
@simulated
async def test_files_of_one_command_share_the_way_until_a_name_is_removed(monkeypatch):
    lookup, looked_up = directories.lookup, []

    def noted(reader, directory, name, *mode):
        looked_up.append(name)
        return lookup(reader, directory, name, *mode)

    async with running() as engine:
        await engine.put(**{"a/b/f": b"", "a/c/f": b""})
        editor = engine.edit(tx := engine.begin())
        monkeypatch.setattr(directories, "lookup", noted)
        files = {b"a/b/f": b"1", b"a/c/f": b"2", b"a/c/../b/g": b"3", b"a/b/h": b"4"}
        await editor.apply(list(files.items()))
        assert looked_up.count(b"a") == 1
        assert [await engine.read(path, tx) for path in files] == list(files.values())
        await editor.apply([(b"a/c/f", b"5"), (b"a/c/f", None), (b"a/c", None), (b"a/c/f", b"6")])
        assert await engine.read(b"a/c/f", tx) == b"6"
