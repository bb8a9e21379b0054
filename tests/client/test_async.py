"""`async with txfs.transaction(...)`, under asyncio and trio."""

import asyncio
import contextlib
import errno
import threading

import pytest
import trio

import txfs
from tests.support.commands import tree
from tests.support.mounts import has_exited, wait_until
from tests.support.waiting import fails_with


class Asyncio:
    sleep, Event = staticmethod(asyncio.sleep), asyncio.Event

    def run(self, *functions):
        async def main():
            await asyncio.gather(*(function() for function in functions))

        asyncio.run(main())

    async def cancel_when(self, condition, function):
        task = asyncio.create_task(function())
        while not condition():
            await asyncio.sleep(0.01)
        while task.cancel():  # again and again, also during the clean-up
            await asyncio.sleep(0)
        assert task.cancelled()


class Trio:
    sleep, Event = staticmethod(trio.sleep), trio.Event

    def run(self, *functions):
        async def main():
            async with trio.open_nursery() as nursery:
                for function in functions:
                    nursery.start_soon(function)

        trio.run(main)

    async def cancel_when(self, condition, function):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(function)
            while not condition():
                await trio.sleep(0.01)
            nursery.cancel_scope.cancel()


@pytest.fixture(params=[Asyncio(), Trio()], ids=["asyncio", "trio"])
def loop(request, shared_mount):
    threads = threading.active_count()
    yield request.param
    assert shared_mount.transactions() == {}
    wait_until(lambda: threading.active_count() <= threads)


def test_it_commits_and_aborts(loop, home):
    async def main():
        async with txfs.transaction(home) as tx:
            await tx.add("count", 2)
            await tx.savepoint("s")
            await tx.append("undone", "text")
            await tx.rollback("s")
            await tx.run(["touch", home / "made"], check=True)
            assert len(await tx.diff()) == 2
        with pytest.raises(KeyError):
            async with txfs.transaction(home) as tx:
                await tx.add("count", 5)
                raise KeyError

    loop.run(main)
    assert tree(home) == {"count": b"2\n", "made": b""}


def test_more_tasks_wait_for_a_lock_than_a_pool_has_threads(loop, home):
    (home / "counter").write_text("0")

    async def increment():
        async with txfs.transaction(home) as tx:
            await tx.lock("counter")
            count = int((tx.path / "counter").read_text())
            await loop.sleep(0)
            (tx.path / "counter").write_text(str(count + 1))

    loop.run(*[increment] * 45)
    assert (home / "counter").read_text() == "45"


def test_of_two_tasks_that_wait_for_each_other_one_wins(loop, home):
    held = {"a": loop.Event(), "b": loop.Event()}

    async def cross(first, second):
        with contextlib.suppress(txfs.ConflictError):
            async with txfs.transaction(home) as tx:
                await tx.lock(first)
                held[first].set()
                await held[second].wait()
                await tx.lock(second)
                await tx.add("winners", 1)

    loop.run(lambda: cross("a", "b"), lambda: cross("b", "a"))
    assert tree(home) == {"winners": b"1\n"}


@pytest.mark.parametrize("wait", ["lock", "run", "sleep"])
def test_cancelling_leaves_nothing_open(loop, shared_mount, home, scratch, wait):
    pid, begun = scratch / "pid", []

    async def work():
        async with txfs.transaction(home) as tx:
            (tx.path / "dropped").touch()
            begun.append(tx)
            if wait == "lock":
                await tx.lock("held")
            elif wait == "run":
                await tx.run(["sh", "-c", f"echo $$ > {pid}; exec sleep 600"])
            await loop.sleep(600)

    is_waiting = {
        "lock": lambda: shared_mount.status()["counters"]["waiters"],
        "run": lambda: pid.exists() and pid.read_text(),
        "sleep": lambda: begun,
    }[wait]
    with txfs.transaction(home, name="holder") as holder:
        holder.lock("held")
        loop.run(lambda: loop.cancel_when(is_waiting, work))
        assert list(shared_mount.transactions()) == ["holder"]
    assert tree(home) == {}
    assert wait != "run" or has_exited(int(pid.read_text()))


def test_a_block_that_ends_in_a_cancelled_scope_does_not_commit(shared_mount, home):
    async def main():
        with trio.CancelScope() as scope:
            async with txfs.transaction(home) as tx:
                (tx.path / "dropped").touch()
                scope.cancel()
        with fails_with(errno.ESTALE):
            await tx.commit()

    trio.run(main)
    assert tree(home) == {} and shared_mount.transactions() == {}
