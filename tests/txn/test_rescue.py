"""What a transaction does not commit can become a branch."""

import errno
from functools import partial

import pytest
import trio

from tests.store.support import assert_sound, edited, new_store, on_volume, problems, put, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from tools.crashsim.model import files_in
from txfs.errors import ConflictError, TxfsError
from txfs.fs import contents, paths
from txfs.fs.access import SYSTEM
from txfs.fs.bypath import Editor
from txfs.store.layout import PAGE

BIG = b"b" * 300 * PAGE
BEFORE = {b"old": b"old", b"gone": b"gone"}
WORK = {b"old": b"changed", b"gone": None, b"big": BIG}
AFTER = {b"old": b"changed", b"big": BIG}
TIMED_OUT = TxfsError(errno.ETIMEDOUT, "timed out")


def held(tree):
    return {path: data.contents for path, data in files_in(tree).items()}


def after_kill(store, branch):
    return held(reopened(store.disk.image()).branches[branch].tree)


async def marked(volume, work=WORK):
    await put(volume, BEFORE)
    tx = await edited(volume, work)
    volume.keep(tx, b"saved")
    return tx


def run(script, **options):
    on_volume(store := new_store(**options), script)
    assert problems(store) == []
    assert_sound(store)
    return store


@pytest.mark.parametrize("ending", ["doom", "abort", "careful abort", "prepared abort"])
def test_the_changes_go_to_the_branch_and_not_to_the_mount(ending):
    async def script(volume):
        tx, manager = await marked(volume), volume.manager
        if ending == "doom":
            manager.doom(tx, TIMED_OUT)
            with pytest.raises(TxfsError, match="timed out"):
                await manager.commit(tx)
        elif ending == "prepared abort":
            await manager.prepare(tx)
        await manager.abort(tx, unless_lost=ending == "careful abort")
        assert await manager.kept_as(tx) == b"saved"
        assert after_kill(volume.store, b"saved") == AFTER
        assert held(volume.store.tree) == held(volume.branches[b"saved"].branch.base) == BEFORE
        assert not manager.transactions and not manager.locks.files

    run(script)


def test_a_commit_or_no_change_makes_no_branch():
    async def script(volume):
        for work, end in (({}, volume.manager.abort), (WORK, volume.manager.commit)):
            await end(tx := await marked(volume, work))
            assert await volume.manager.kept_as(tx) is None and not volume.branches

    run(script)


def test_nobody_changes_what_it_wrote_before_the_fork():
    async def script(volume):
        volume.manager.doom(tx := await marked(volume), TIMED_OUT)
        await put(volume, {b"old": b"the winner's"})
        branch = volume.branches[await volume.manager.kept_as(tx)]
        assert (held(branch.branch.base), held(branch.store.tree)) == (BEFORE, AFTER)

    run(script)


def test_a_retry_that_outranks_it_still_wins():
    def write(path, tx):
        contents.write(tx, SYSTEM, paths.resolve(tx, SYSTEM, path).file, 0, b"x")

    async def script(volume):
        manager = volume.manager
        await manager.abort(first := manager.begin())
        await put(volume, {b"a": b"a", b"b": b"b"})
        retry, loser = manager.begin(retrying=first), manager.begin()
        volume.keep(loser, b"saved")
        await manager.perform(retry, partial(write, b"a"))
        await manager.perform(loser, partial(write, b"b"))

        async def lose():
            with pytest.raises(ConflictError):
                await manager.perform(loser, partial(write, b"a"))

        async with trio.open_nursery() as nursery:
            nursery.start_soon(lose)
            await trio.sleep(0.1)
            await manager.perform(retry, partial(write, b"b"))
        await manager.commit(retry)
        assert held(volume.store.tree) == {b"a": b"x", b"b": b"x"}
        assert after_kill(volume.store, await manager.kept_as(loser)) == {b"a": b"a", b"b": b"x"}

    run(script)


def test_a_copy_is_kept_and_the_transaction_goes_on():
    async def script(volume):
        tx, manager = await marked(volume), volume.manager
        await manager.keep_copy(tx)
        assert after_kill(volume.store, b"saved") == AFTER
        await Editor(partial(manager.perform, tx), SYSTEM).apply([(b"old", b"later")])
        await manager.commit(tx)
        assert held(volume.branches[await manager.kept_as(tx)].store.tree) == AFTER
        await volume.delete_branch(b"saved")
        assert held(volume.store.tree) == AFTER | {b"old": b"later"}

    run(script)


def test_a_name_that_was_taken_meanwhile_costs_nothing():
    async def script(volume):
        tx = await marked(volume)
        branch = await volume.create_branch(b"saved", 0)
        with pytest.raises(TxfsError, match="exists already"):
            volume.keep(tx, b"saved")
        with pytest.raises(TxfsError, match="commit it to this one"):
            branch.keep(branch.manager.begin(), b"nested")
        await volume.manager.abort(tx)
        assert await volume.manager.kept_as(tx) == b"saved-2"

    run(script)


def test_the_end_of_the_mount_keeps_it():
    assert after_kill(run(marked), b"saved") == AFTER


def test_a_prepared_one_is_still_kept_after_a_restart():
    async def prepare(volume):
        await volume.manager.prepare(await marked(volume))

    async def abort(volume):
        await volume.manager.abort(*volume.manager.transactions.values())

    on_volume(store := new_store(), prepare)
    on_volume(store := new_store(SimulatedDisk(store.disk.image())), abort)
    assert after_kill(store, b"saved") == AFTER and problems(store) == []


def test_work_that_fills_the_disk_is_kept():
    async def script(volume):
        tx = await marked(volume)
        with pytest.raises(TxfsError, match="no space"):
            for number in range(100):
                edits = [(b"%d" % number, BIG[: 16 * PAGE])]
                await Editor(partial(volume.manager.perform, tx), SYSTEM).apply(edits)
        branch = volume.branches[await volume.manager.kept_as(tx)]
        assert read(branch.store.tree, b"big") == BIG

    run(script, max_size=4 << 20)


def test_a_copy_without_room_leaves_the_transaction_open():
    async def script(volume):
        tx = await marked(volume, {b"big": BIG * 2})
        with pytest.raises(TxfsError, match=r"cannot keep.*stays open: no space"):
            await volume.manager.keep_copy(tx)
        assert not volume.branches
        await volume.manager.commit(tx)

    run(script, max_size=4 << 20)


def test_half_an_operation_is_not_kept_and_that_is_reported(caplog):
    def fail_halfway(tx):
        tx.workspace.put(b"\0" * 7, b"half")
        raise TxfsError(errno.EIO, "a read has failed")

    async def script(volume):
        tx = await marked(volume)
        with pytest.raises(TxfsError, match="a read has failed"):
            await volume.manager.perform(tx, fail_halfway)
        with pytest.raises(TxfsError, match=r"they are lost.*half done"):
            await volume.manager.kept_as(tx)
        assert not volume.branches and not volume.manager.locks.files

    run(script)
    assert "cannot keep" in caplog.text
