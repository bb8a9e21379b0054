"""Selections and backups of directories, where a merge could touch what nobody meant."""

import errno
from functools import partial

import pytest

from tests.changes.support import Pair, do, keep_only, on_a_volume, selecting
from tests.txn.engine import refuses
from txfs.changes import merging
from txfs.fs.access import SYSTEM

BASE = "put a 1; mkdir d; mkdir d/s; put d/s/f 2"


@pytest.mark.parametrize(
    ("change", "only"),
    [("put a 3", "a"), ("put n 3", "n"), ("rm d", "d/"), ("rm d", "d/s/f"), ("mv a b", "a b")],
)
@on_a_volume
async def test_a_mistyped_selection_is_refused_and_a_repeated_one_is_not(volume, change, only):
    pair = await Pair.after(volume, BASE, change + "; put rest 3")
    for _ in range(2):
        before = volume.store.tree
        with refuses(errno.ENOENT, "matches none"):
            await pair.merge(only="typo")
        assert volume.store.tree is before
        assert (await pair.merge(only=only)).left


@pytest.mark.parametrize("prefer", [None, "branch"])
@pytest.mark.parametrize(
    ("in_branch", "on_mount", "exclude", "result"),
    [
        ("rm d", "mkdir d/.git", ".git", "a=1 d/ d/.git/"),
        ("rm d", "mkdir d/s/n; put d/s/n/x 4", "d/s/n/x", "a=1 d/ d/s/ d/s/n/ d/s/n/x=4"),
        ("put a 3", "mkdir p; mv a p/a", "p", "d/ d/s/ d/s/f=2 p/ p/a=1"),
        ("rm a", "mkdir p; mv a p/a", "p", "d/ d/s/ d/s/f=2 p/ p/a=1"),
        ("mv a b", "mv a p", "p", "d/ d/s/ d/s/f=2 p=1"),
        ("put d/s/f 3; mkdir d/n; put d/n/x 3", "mv d p", "p", "a=1 p/ p/s/ p/s/f=2"),
    ],
)
@on_a_volume
async def test_excluded_paths_of_the_mount_stay(
    volume, in_branch, on_mount, exclude, result, prefer
):
    pair = await Pair.after(volume, BASE, in_branch, on_mount)
    assert "!" not in await pair.diff(exclude=exclude)
    assert (await pair.merge(exclude=exclude, prefer=prefer)).left
    assert (pair.files, await pair.diff(exclude=exclude)) == (result, "")


@pytest.mark.parametrize(
    ("in_branch", "on_mount"),
    [("rm d; put d 3", "put d/.git 4"), ("put n 3", "mkdir n; put n/.git 4")],
)
@on_a_volume
async def test_a_directory_with_an_excluded_path_is_not_replaced(volume, in_branch, on_mount):
    pair = await Pair.after(volume, BASE, in_branch, on_mount)
    assert "removes all that the mount has put" in str(await pair.changes())
    with refuses(errno.EINVAL, ".git is excluded"):
        await pair.merge(exclude=".git", prefer="branch")
    assert ".git=4" in pair.files


BACK_UP = "mv d k; mkdir d; mkdir d/s; put d/s/f 2"


@pytest.mark.parametrize("prefer", ["branch", "mount"])
@pytest.mark.parametrize("mover", ["branch", "mount"])
@pytest.mark.parametrize(
    ("change", "changed"),
    [("put d/s/f 3", "d/ d/s/ d/s/f=3"), ("put d/n 3", "d/ d/n=3 d/s/ d/s/f=2"), ("rm d/s", "d/")],
)
@on_a_volume
async def test_a_change_does_not_slip_into_a_backup(volume, change, changed, mover, prefer):
    scripts = (BACK_UP, change) if mover == "branch" else (change, BACK_UP)
    pair = await Pair.after(volume, BASE, *scripts)
    expected = pair.files
    with refuses(errno.EDEADLK, f"the {mover} moved the directory d away"):
        await pair.merge()
    await pair.merge(prefer=prefer)
    if prefer == "branch":
        same = "d/ d/s/ d/s/f=2"
        live, backup = (same, changed) if mover == "branch" else (changed, same)
        expected = f"a=1 {live} {backup.replace('d/', 'k/')}"
    assert (pair.files, await pair.diff()) == (expected, "")


@pytest.mark.parametrize("verb", ["put", "save"])
@pytest.mark.parametrize("meanwhile", ["", "put n 5", "mv n m"])
@on_a_volume
async def test_the_committed_part_of_a_kept_transaction_counts_as_merged(volume, verb, meanwhile):
    await do(volume, BASE)
    tx = volume.manager.begin()
    tx.keep_as(b"k")
    perform = partial(volume.manager.perform, tx)
    await do(volume, f"put n 3; {verb} a 3; rm d; put rest 3", tx=tx)
    await volume.manager.keep_copy(tx)
    pair = Pair(volume, volume.branches[b"k"])
    await do(pair.branch, meanwhile)
    await keep_only(perform, "n a d")
    await merging.record_as_merged(perform, pair.branch, SYSTEM, selecting("n a d"))
    await volume.manager.commit(tx)
    assert pair.files == "a=3 n=3"
    if meanwhile:
        assert await pair.diff() in ("A! n, A rest", "A m, A rest")
    else:
        await do(volume, "rm n; put a 4; mkdir d")
        await pair.merge()
        assert pair.files == "a=4 d/ rest=3"


@on_a_volume
async def test_an_edit_conflicts_if_the_two_sides_leave_the_file_no_name(volume):
    pair = await Pair.after(volume, "put a 1; ln a b", "put a 2; rm b", "rm a")
    with refuses(errno.EDEADLK, "removed the link"):
        await pair.merge()
    await pair.merge(prefer="branch")
    assert pair.files == "a=2"
