"""Which syncs the loop stands by for."""

import errno
import threading
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from tests.store.support import edited, new_store, put
from txfs.errors import TxfsError
from txfs.fs.volume import Volume
from txfs.store import writer
from txfs.store.layout import SAFE_FILE


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [
        ([0.0] * 4 + [0.01] * 3 + [0.0] * 4, "---++-----+"),
        ([0.0] * 20 + [0.001] * 5, "---" + "+" * 17 + "+++--"),
        ([0.0] * 20 + [0.01] * 2, "---" + "+" * 17 + "+-"),
    ],
)
def test_the_loop_stands_by_only_for_a_disk_that_has_been_quick(monkeypatch, seconds, expected):
    store, clock, stood_by = new_store(safe_size=1 << 20), SimpleNamespace(now=0.0), []
    durations = iter(seconds)
    sync = store.disk.sync

    def timed_sync(name):
        if name == SAFE_FILE:
            stood_by.append(threading.current_thread().name.startswith("batch"))
            clock.now += next(durations)
        sync(name)

    async def main():
        async with Volume(store).running() as volume:
            monkeypatch.setattr(store.disk, "sync", timed_sync)
            for number in range(len(seconds)):
                await put(volume, {b"f": b"%d" % number})

    monkeypatch.setattr(writer, "time", SimpleNamespace(monotonic=lambda: clock.now))
    trio.run(main)
    assert stood_by == [one == "+" for one in expected]


@pytest.fixture
def quick(monkeypatch):
    """Runs `script(volume)` once the disk is known to be quick, however long a sync takes."""
    monkeypatch.setattr(writer, "time", SimpleNamespace(monotonic=lambda: 0.0))

    def run(script, patience=10):
        async def main():
            async with Volume(new_store(safe_size=1 << 20)).running() as volume:
                for number in range(4):
                    await put(volume, {b"f": b"%d" % number})
                volume.writer.is_alone = lambda: True
                with trio.fail_after(10):
                    await script(volume)

        monkeypatch.setattr(writer, "_QUICK_PATIENCE", patience)
        trio.run(main)

    return run


async def installed(volume, name):
    await volume.manager.freeze(tx := await edited(volume, {name: b"new"}))
    return await volume.manager.install(tx)


def test_only_a_lone_committer_syncs_without_giving_others_a_turn(quick):
    async def script(volume):
        number = await installed(volume, b"f")
        with trio.testing.assert_no_checkpoints():
            await volume.writer.sync(number)
        assert volume.store.durable == number
        volume.writer.is_alone = lambda: False
        number = await installed(volume, b"f")
        with trio.testing.assert_checkpoints():
            await volume.writer.sync(number)

    quick(script)


def test_a_lone_committer_learns_that_its_sync_failed(quick):
    def fail(name):
        raise OSError(errno.EIO, "broken")

    async def script(volume):
        number, volume.store.disk.sync = await installed(volume, b"f"), fail
        with pytest.raises(TxfsError):
            await volume.writer.sync(number)
        assert volume.store.durable < number

    quick(script)


def test_a_late_sync_is_awaited_and_the_next_batch_comes_after_it(quick):
    async def script(volume):
        go, begun = threading.Event(), []
        volume.store.disk.sync = lambda name: begun.append(name) or go.wait(10)
        durable = volume.store.durable
        for name in b"f", b"g":
            with trio.move_on_after(0.02) as waiting:
                await volume.writer.sync(number := await installed(volume, name))
            assert waiting.cancelled_caught and volume.store.durable == durable
        go.set()
        await volume.writer.sync(number)
        assert len(begun) == 2

    quick(script, patience=0.001)
