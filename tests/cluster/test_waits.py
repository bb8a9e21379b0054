"""Scenes in which an operation has to wait for another host."""

from functools import partial

import pytest
import trio

from tools.history.engine import read, write
from tools.history.model import Op
from tools.hosts import pauses, rounds
from txfs.fs import keys


def test_a_plain_call_that_no_longer_needs_a_busy_lock_goes_on_without_it():
    async def work(cluster):
        def plainly(machine, operation):
            return cluster.call_on(machine, lambda one: one.volume.manager.perform_plain(operation))

        def chmod(file, mode=0o600):
            return partial(write, Op("chmod", file, (mode,)))

        async def hold(host):
            manager = host.volume.manager
            await manager.start(tx := manager.begin())
            await manager.perform(tx, chmod(locked))

        locked, free = [
            await plainly(0, partial(write, Op("create", keys.ROOT, (name,)))) for name in "ab"
        ]
        await plainly(1, chmod(free, 0o700))
        await cluster.call_on(0, lambda host: host.volume.read(partial(read, Op("mode", free))))
        await cluster.call_on(0, hold)
        target = [locked]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(plainly, 1, lambda tx: chmod(target[-1])(tx))
            await trio.sleep(0.1)
            target.append(free)
            cluster.daemons[1].host.volume.manager.locks.queue[0].wake()
        return await cluster.call_on(
            0, lambda host: host.volume.read(partial(read, Op("mode", free)))
        )

    assert rounds.without_faults(pauses.quiet("fast"), 2, work) == 0o600


@pytest.mark.parametrize("end", ["commit", "abort"])
def test_a_host_that_has_no_pages_waits_for_a_grant_to_prepare_and_to_resolve(end):
    def take_all_pages(host):
        pool = host.volume.store.space.pool
        pool.take(pool.free.pages)
        pool.take_holes(pool.holes.pages)

    async def resolve(host):
        manager = host.volume.manager
        await manager.start(tx := manager.begin())
        await manager.perform(tx, partial(write, Op("create", keys.ROOT, ("a",))))
        take_all_pages(host)
        await manager.prepare(tx)
        take_all_pages(host)
        await getattr(manager, end)(tx)
        return dict(await host.volume.read(partial(read, Op("list", keys.ROOT))))

    names = rounds.without_faults(pauses.quiet("fast"), 2, lambda all: all.call_on(1, resolve))
    assert ("a" in names) == (end == "commit")
