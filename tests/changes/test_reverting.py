"""`revert` and the commit of a selection, on the engine."""

import errno
from functools import partial

import pytest

from tests.changes.support import Pair, do, inode, keep_only, listing, number, on_a_volume
from tests.txn.engine import refuses
from txfs.changes import reverting
from txfs.fs import commuting, xattrs
from txfs.fs.access import SYSTEM, Caller

BASE = "put a 1; mkdir d; put d/f 2; put d/g 3; xattr d/g user.k v"


async def working(volume, script):
    await do(volume, BASE)
    tx = volume.manager.begin()
    await do(volume, script, tx=tx)
    return tx, partial(volume.manager.perform, tx)


def facts(reader, *paths):
    files = [number(reader, path) for path in paths]
    return files, [inode(reader, path) for path in paths], [xattrs.peek(reader, f) for f in files]


@pytest.mark.parametrize(
    "rest",
    [
        "put d/f 9; chmod d/g 600; xattr d/g user.k w; touch d",
        "save d/f 9; put d/new 9; ln d/g d/link",
        "rm d",
        "rm d; mkdir d; put d/f 2",
        "mv d/f d/t; mv d/g d/f; mv d/t d/g; mv d e",
    ],
)
@on_a_volume
async def test_what_is_not_selected_keeps_no_trace(volume, rest):
    tx, perform = await working(volume, "put a 5; " + rest)
    before = facts(volume.latest, ".", "d", "d/f", "d/g")
    await keep_only(perform, "/a")
    await volume.manager.commit(tx)
    assert listing(volume.latest) == "a=5 d/ d/f=2 d/g=3"
    assert facts(volume.latest, ".", "d", "d/f", "d/g") == before


@on_a_volume
async def test_a_part_of_a_directory_that_was_made_anew(volume):
    tx, perform = await working(volume, "rm d; mkdir d; put d/x 4; put d/y 5")
    before = number(volume.latest, "d")
    await keep_only(perform, "x f")
    await volume.manager.commit(tx)
    assert (listing(volume.latest), number(volume.latest, "d")) == ("a=1 d/ d/g=3 d/x=4", before)


@on_a_volume
async def test_a_refusal_leaves_the_transaction_whole(volume):
    tx, perform = await working(volume, "mv a b; put d/f 9")
    with refuses(errno.EINVAL, "a was moved to b"):
        await keep_only(perform, "b")
    with refuses(errno.ENOENT, "matches none"):
        await keep_only(perform, "typo")
    with refuses(errno.ENOENT, "typo does not exist"):
        await reverting.revert(perform, SYSTEM, [b"d", b"typo"])
    await volume.manager.commit(tx)
    assert listing(volume.latest) == "b=1 d/ d/f=9 d/g=3"


@on_a_volume
async def test_a_revert_brings_back_directories_and_can_be_rolled_back(volume):
    tx, perform = await working(volume, "rm d")
    await perform(lambda tx: commuting.add(tx, number(tx, "a"), 5))
    tx.savepoint(b"s")
    await reverting.revert(perform, SYSTEM, [b"d/f", b"a"])
    assert listing(tx) == "a=1 d/ d/f=2"
    tx.rollback(b"s")
    await volume.manager.commit(tx)
    assert listing(volume.latest) == "a=6\n"


@on_a_volume
async def test_a_branch_goes_back_to_what_was_last_merged(volume):
    pair = await Pair.after(volume, BASE, "put a 5")
    await pair.merge()
    await do(pair.branch, "put a 6; rm d; put new 7")
    await pair.revert("a", "d/g")
    assert (listing(pair.branch.latest), await pair.diff()) == (
        "a=5 d/ d/g=3 new=7",
        "D d/f, A new",
    )
    await do(pair.branch, "put a 6")
    await do(volume, "put a 7")
    with refuses(errno.ENOENT, "a was merged and has changed on the mount"):
        await pair.revert(".")


@on_a_volume
async def test_a_selection_of_all_that_changed_leaves_nothing_out(volume):
    _, perform = await working(volume, "put d/new 4")
    assert not await keep_only(perform, "new")


@on_a_volume
async def test_a_selection_puts_nothing_into_a_directory_that_is_closed_to_the_user(volume):
    await do(volume, "chmod . 777; mkdir d")
    tx, user = volume.manager.begin(uid=1000), Caller(1000, 1000)
    await do(volume, "rm d; mkdir d; put d/x 1", user, tx)
    await keep_only(partial(volume.manager.perform, tx), "x", user)
    await volume.manager.commit(tx)
    assert (listing(volume.latest), inode(volume.latest, "d").uid) == ("d/ d/x=1", 1000)
