"""`add` and `append` beside readers, savepoints and each other."""

import errno

import pytest

from tests.txn.engine import running, simulated
from txfs.errors import ConflictError, TxfsError


@simulated
async def test_a_reader_never_sees_a_total_that_misses_a_predecessor():
    """`reader` precedes one adder only. No stored version has the other's amount alone."""
    async with running(read_wait=0) as engine:
        await engine.put(n=b"0", x=b"old", y=b"old")
        reader, first, second = engine.begin(), engine.begin(), engine.begin()
        await engine.read(b"x", reader)
        for tx, name, amount in ((first, b"x", 1), (second, b"y", 10)):
            await engine.edit(tx).put(name, b"new")
            await engine.edit(tx).add(b"n", amount)
        await engine.commit(first)
        await engine.commit(second)
        seen = await engine.read(b"y", reader), await engine.read(b"n", reader)
        assert seen == (b"old", b"0")
        assert await engine.read(b"n") == b"11\n"


@simulated
async def test_a_reader_loses_if_an_adder_that_it_follows_has_overtaken():
    async with running(read_wait=0) as engine:
        await engine.put(n=b"0", x=b"old")
        reader, first, second = engine.begin(), engine.begin(), engine.begin()
        for tx in (reader, second):
            await engine.read(b"x", tx)
        await engine.edit(first).put(b"x", b"new")
        for tx, amount in ((first, 1), (second, 10)):
            await engine.edit(tx).add(b"n", amount)
            await engine.commit(tx)
        with pytest.raises(ConflictError, match="conflict on n"):
            await engine.read(b"n", reader)
        assert await engine.read(b"n") == b"11\n"


@simulated
async def test_operations_mix_with_reads_and_savepoints():
    async with running() as engine:
        await engine.put(n=b" 100 \r\n")
        edit = engine.edit(tx := engine.begin())
        await edit.add(b"n", -95)
        tx.savepoint(b"s")
        await edit.append(b"n", b"more")
        assert await engine.read(b"n", tx) == b"5\nmore"
        with pytest.raises(TxfsError) as refused:
            await edit.add(b"n", 1)
        assert refused.value.errno == errno.EINVAL
        tx.rollback(b"s")
        await edit.add(b"n", 2)
        await engine.commit(tx)
        assert await engine.read(b"n") == b"7\n"


@simulated
async def test_an_accepted_add_commits_even_if_another_makes_the_number_longer():
    async with running() as engine:
        await engine.put(n=b"9" * 256)
        adders = engine.begin(), engine.begin()
        for tx in adders:
            await engine.edit(tx).add(b"n", 1)
            await engine.manager.prepare(tx)
        for tx in adders:
            await engine.commit(tx)
        assert int(await engine.read(b"n")) == 10**256 + 1


@pytest.mark.parametrize("size", [0, 1, 4095, 4096, 5000])
@simulated
async def test_long_appends_land_whole_in_the_order_of_commits(size):
    async with running() as engine:
        await engine.put(log=b"." * size)
        texts = {engine.begin(): bytes(range(1, 250)) * times for times in (1, 50, 17)}
        for tx, text in texts.items():
            await engine.edit(tx).append(b"log", text)
        for tx in reversed(texts):
            await engine.commit(tx)
        assert await engine.read(b"log") == b"." * size + b"".join(reversed(texts.values()))
