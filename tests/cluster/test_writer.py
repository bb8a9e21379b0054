"""A host that syncs a batch without waiting for its writer's task still needs the lease."""

from types import SimpleNamespace

import pytest
import trio

from tests.store.support import new_store
from txfs.cluster.replica.writer import SharedWriter
from txfs.cluster.standing import Standing
from txfs.store import writer as plain_writer


@pytest.mark.uncompiled
@pytest.mark.parametrize("lease_runs_out", [False, True])
def test_a_batch_counts_at_once_only_under_the_lease(monkeypatch, lease_runs_out):
    monkeypatch.setattr(plain_writer, "time", SimpleNamespace(monotonic=lambda: 0.0))
    monkeypatch.setattr(plain_writer, "_QUICK_PATIENCE", 10)
    clock, store = SimpleNamespace(now=0), new_store(safe_size=1 << 20)
    store.is_blank = False

    def commit(writer):
        draft = store.draft()
        draft.write(7, 0, b"%d" % store.number)
        number = store.commit(draft)
        writer.committed()
        return number

    async def main():
        standing = Standing(lambda: clock.now, 10)
        standing.note_leased(10)
        standing.resume()
        writer = SharedWriter(store, standing, None)
        writer.is_alone = lambda: True
        async with trio.open_nursery() as nursery:
            nursery.start_soon(writer.run_for_a_life)
            for _ in range(4):
                await writer.sync(commit(writer))
            store.disk.sync = lambda name: setattr(clock, "now", 11 * lease_runs_out)
            with trio.move_on_after(0.05) as waiting:
                await writer.sync(number := commit(writer))
            assert waiting.cancelled_caught == (store.durable < number) == lease_runs_out
            standing.note_leased(20)
            await writer.sync(number)
            nursery.cancel_scope.cancel()

    trio.run(main)
