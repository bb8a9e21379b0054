"""Holes, as the transaction that makes them and those beside it see them."""

import pytest

from tests.txn.engine import running, simulated
from tools.history.memory import MemoryDisk
from txfs.errors import ConflictError
from txfs.fs import contents, inodes, paths
from txfs.fs.access import SYSTEM
from txfs.store.layout import PAGE

SIZE = 8 * PAGE + 10
FULL = b"x" * SIZE


def punch(tx, file, low, high):
    tx.punch(file, low, high, SIZE)
    inodes.save(tx, file, inodes.edit(tx, file))


def boundaries(reader, file):
    """Where holes and data start, in turns."""
    found = [reader.seek(file, 0, SIZE, hole=True)]
    while found[-1] < SIZE:
        found.append(reader.seek(file, found[-1], SIZE, hole=len(found) % 2 == 0))
    return found


@pytest.mark.parametrize("restart", [False, True])
@simulated
async def test_whole_pages_become_holes_and_the_rest_zeros(restart):
    disk, expected = MemoryDisk(), [2 * PAGE, 4 * PAGE, 7 * PAGE, SIZE]
    async with running(disk=disk) as engine:
        await engine.put(f=FULL)
        tx, file = engine.begin(b"t"), engine.file(b"f")
        punch(tx, file, PAGE + 1, 4 * PAGE + 1)
        tx.savepoint(b"s")
        punch(tx, file, 0, SIZE)
        tx.rollback(b"s")
        punch(tx, file, 7 * PAGE, 1 << 60)
        assert boundaries(tx, file) == expected
        assert boundaries(engine.volume.latest, file) == [SIZE]
        await (engine.manager.prepare if restart else engine.commit)(tx)
    async with running(disk=disk) as engine:
        if restart:
            await engine.commit(engine.manager.transactions[b"t"])
        assert boundaries(engine.volume.latest, file) == expected
        data = b"x" * (PAGE + 1) + bytes(3 * PAGE) + b"x" * (3 * PAGE - 1) + bytes(PAGE + 10)
        assert await engine.read(b"f") == data


@simulated
async def test_a_search_for_holes_is_a_read():
    async with running() as engine:
        await engine.put(f=FULL)
        reader, writer, file = engine.begin(), engine.begin(), engine.file(b"f")
        assert boundaries(reader, file) == [SIZE]
        punch(writer, file, PAGE, 2 * PAGE)
        await engine.commit(writer)
        assert boundaries(reader, file) == [SIZE]
        assert boundaries(engine.begin(), file) == [PAGE, 2 * PAGE, SIZE]
        with pytest.raises(ConflictError):
            await engine.manager.perform(reader, lambda tx: punch(tx, file, PAGE, PAGE + 1))


@pytest.mark.parametrize("offset", [2 * PAGE + 5, SIZE])
@simulated
async def test_a_later_write_to_part_of_a_page_leaves_the_hole_that_was_seen(offset):
    async with running() as engine:
        await engine.put(f=FULL)
        file = engine.file(b"f")
        for hole in ((2 * PAGE, 3 * PAGE), (8 * PAGE, 9 * PAGE)):
            await engine.manager.perform_plain(lambda tx, hole=hole: punch(tx, file, *hole))
        seen = boundaries(reader := await engine.overtaken(), file)
        await engine.write(None, b"f", offset, b"later")
        assert boundaries(reader, file) == seen == [2 * PAGE, 3 * PAGE, 8 * PAGE, SIZE]


@pytest.mark.parametrize("committed", [False, True])
@simulated
async def test_a_copy_keeps_a_hole_however_often_the_other_pages_were_written(committed):
    async with running() as engine:
        await engine.put(source=b"", target=b"")
        tx = engine.begin()
        for offset in [0] * 10 + [SIZE - 10]:
            await engine.write(tx, b"source", offset, b"x" * 10)
        if committed:
            await engine.commit(tx)
            tx = engine.begin()
        source, target = (paths.resolve(tx, SYSTEM, name).file for name in (b"source", b"target"))
        done = 0
        while done < SIZE:
            done += contents.copy(tx, SYSTEM, tx, source, done, target, done, SIZE)
        assert boundaries(tx, target) == [PAGE, 8 * PAGE, SIZE]
