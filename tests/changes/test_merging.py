"""Merges, case by case, on the engine."""

import errno
import random
from functools import partial

import pytest
import trio

from tests.changes.support import Pair, do, inode, listing, number, on_a_volume
from tests.store.support import overwrite, put
from tests.txn.engine import refuses
from txfs.changes import merging
from txfs.changes.merging import MergeConflicts
from txfs.errors import ConflictError
from txfs.fs import acls, contents, xattrs
from txfs.fs.access import SYSTEM, Caller
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.layout import PAGE
from txfs.txn.atoms import ANY

BASE = "put a 1; mkdir d; put d/f 2; mkdir e"
USER = Caller(1000, 1000)


@pytest.mark.parametrize(
    ("in_branch", "on_mount", "shown", "result"),
    [
        ("put a 3", "put d/f 4", "M a", "a=3 d/ d/f=4 e/"),
        ("put a 3", "put a 3", "", "a=3 d/ d/f=2 e/"),
        ("touch a; save d/f 2", "put a 3; put d/f 4", "", "a=3 d/ d/f=4 e/"),
        ("put a 3", "save a 1", "M a", "a=3 d/ d/f=2 e/"),
        ("save a 3", "mv a b", "M a", "b=3 d/ d/f=2 e/"),
        ("mv a b", "put a 3", "R b", "b=3 d/ d/f=2 e/"),
        ("mv d e/d", "put d/g 3", "R e/d", "a=1 e/ e/d/ e/d/f=2 e/d/g=3"),
        ("rm d; mkdir d; put d/g 3", "put d/h 4", "D d/f, A d/g", "a=1 d/ d/g=3 d/h=4 e/"),
        ("mkdir n; put n/x 3", "mkdir n; put n/y 4", "A n/x", "a=1 d/ d/f=2 e/ n/ n/x=3 n/y=4"),
        ("rm d; put d 3", "rm a", "D d, A d, D d/f", "d=3 e/"),
        ("mv d t; mv e d; mv t e", "", "R d, R e", "a=1 d/ e/ e/f=2"),
        ("rm a", "rm a", "", "d/ d/f=2 e/"),
    ],
)
@on_a_volume
async def test_changes_that_fit_together(volume, in_branch, on_mount, shown, result):
    pair = await Pair.after(volume, BASE, in_branch, on_mount)
    assert await pair.diff() == shown
    for _ in range(2):
        assert (await pair.merge()).left == 0
        assert (pair.files, await pair.diff()) == (result, "")


@pytest.mark.parametrize("prefer", ["branch", "mount"])
@pytest.mark.parametrize(
    ("in_branch", "on_mount", "path", "why", "if_branch"),
    [
        ("put a 3", "put a 4", "a", "both sides changed", "a=3 d/ d/f=2 e/"),
        ("chmod a 600", "save a 4", "a", "both sides changed", "a=1 d/ d/f=2 e/"),
        ("put e/n 3", "put e/n 4", "e/n", "both sides made", "a=1 d/ d/f=2 e/ e/n=3"),
        ("put e/n 3", "mkdir e/n; put e/n/x 4", "e/n", "another file", "a=1 d/ d/f=2 e/ e/n=3"),
        ("put d/f 3", "rm d", "d/f", "mount removed it", "a=1 d/ d/f=3 e/"),
        ("rm a", "put a 4", "a", "mount changed it", "d/ d/f=2 e/"),
        ("rm a", "mv a b", "a", "mount moved it", "d/ d/f=2 e/"),
        ("mv a b", "rm a", "b", "mount removed it", "b=1 d/ d/f=2 e/"),
        ("mv a b", "mv a c", "a", "moved it elsewhere", "b=1 d/ d/f=2 e/"),
        ("put e/n 3", "rm e", "e/n", "that the mount removed", "a=1 d/ d/f=2 e/ e/n=3"),
        ("rm e", "put e/n 4", "e/n", "that the branch removed", "a=1 d/ d/f=2"),
        ("mv d e/d", "mv e d/e", "e/d", "inside itself", "a=1 e/ e/d/ e/d/f=2"),
        ("put a 3", "mv a b; put a 4", "a", "in its place", "a=3 b=1 d/ d/f=2 e/"),
    ],
)
@on_a_volume
async def test_conflicts(volume, in_branch, on_mount, path, why, if_branch, prefer):
    pair = await Pair.after(volume, BASE, in_branch, on_mount)
    before, branch = volume.store.tree, listing(pair.branch.latest)
    files = pair.files
    assert "!" in await pair.diff()
    with pytest.raises(MergeConflicts) as refusal:
        await pair.merge()
    [(named, reason)] = refusal.value.conflicts
    assert named == path.encode() and why in reason
    assert volume.store.tree is before
    await pair.merge(prefer=prefer)
    assert pair.files == (if_branch if prefer == "branch" else files)
    assert (listing(pair.branch.latest), await pair.diff()) == (branch, "")


@on_a_volume
async def test_all_conflicts_are_named_and_a_selection_avoids_them(volume):
    pair = await Pair.after(volume, BASE, "put a 3; put d/f 3; put n 3", "put a 4; rm d/f")
    with pytest.raises(MergeConflicts) as refusal:
        await pair.merge()
    assert [path for path, _ in refusal.value.conflicts] == [b"a", b"d/f"]
    assert (await pair.merge(only="n")).left == 2
    assert (pair.files, await pair.diff()) == ("a=4 d/ e/ n=3", "M! a, M! d/f")


@on_a_volume
async def test_what_was_merged_is_the_new_base(volume):
    pair = await Pair.after(volume, BASE, "put a 3; put n 3; rm d/f; put m 3")
    await pair.merge()
    await do(volume, "put a 1; rm n; put d/f 2")
    await do(pair.branch, "mv m e/m; put e/m 4")
    assert await pair.diff() == "R e/m, M e/m"
    assert "-3\n\\ No newline at end of file\n+4" in (await pair.changes(patch=True))[1]["patch"]
    await pair.merge()
    await volume.delete_branch(b"b")
    assert pair.files == "a=1 d/ d/f=2 e/ e/m=4"


@on_a_volume
async def test_going_back_to_the_base_after_a_merge_is_a_change(volume):
    pair = await Pair.after(volume, BASE, "put a 3; put n 3")
    await pair.merge()
    await do(pair.branch, "put a 1; rm n")
    assert await pair.diff() == "M a, D n"
    await pair.merge()
    assert pair.files == "a=1 d/ d/f=2 e/"


@on_a_volume
async def test_selections_bring_and_keep_directories_and_refuse_half_a_move(volume):
    pair = await Pair.after(volume, BASE, "mkdir n; put n/x 3; put n/y 3; rm d; mv a e/a")
    with refuses(errno.EINVAL, "a was moved to e/a, and only half"):
        await pair.merge(only="e")
    await pair.merge(only="x d", exclude="f")
    assert pair.files == "a=1 d/ d/f=2 e/ n/ n/x=3"
    assert await pair.diff() == "D d, D d/f, R e/a, A n/y"


@on_a_volume
async def test_one_selected_name_of_a_file_brings_its_contents_but_no_other_name(volume):
    pair = await Pair.after(volume, "put a 1; ln a b", "put a 2; ln a c; put x 3; ln x y")
    await pair.merge(only="a x")
    assert pair.files == "a=2 b=2 x=3"
    await pair.merge()
    assert [inode(volume.latest, path).links for path in "cy"] == [3, 2]


@on_a_volume
async def test_a_token_stands_for_what_was_shown(volume):
    pair = await Pair.after(volume, BASE, "put a 3; rm d")
    await pair.changes()
    await pair.branch.reclaim()
    await pair.merge(only="a", expect=(token := pair.token))
    await pair.changes()
    await do(pair.branch, "put a 4")
    with refuses(errno.EDEADLK, "has changed since"):
        await pair.merge(expect=pair.token)
    assert token and "a=3" in pair.files


@on_a_volume
async def test_line_counts(volume):
    pair = await Pair.after(volume, "put a 1,2,3,; put b 1,", "put a 1,4,5,3,; rm b; mkdir c")
    counts = [(one["added"], one["removed"]) for one in await pair.changes(stat=True)]
    assert counts == [(2, 1), (0, 1), (None, None)]


@on_a_volume
async def test_attributes_and_holes_are_kept(volume):
    pair = await Pair.after(volume, BASE, "put n 3; chown n 7; chmod n 4710; xattr n user.k v")
    rules = [
        acls.Rule(1, 7),
        acls.Rule(2, 4, 5),
        acls.Rule(4, 0),
        acls.Rule(16, 4),
        acls.Rule(32, 0),
    ]
    for path, name in (("n", acls.ACCESS_NAME), ("d", acls.DEFAULT_NAME)):
        file, value = number(pair.branch.latest, path), acls.value_of(rules)
        await pair.branch.manager.perform_plain(
            partial(xattrs.put, caller=SYSTEM, file=file, name=name, value=value)
        )
    await overwrite(pair.branch, b"n", 1 << 40, b"end")
    await pair.merge()

    def facts(reader, path):
        found = inode(reader, path)
        return found.mode, found.uid, found.pages, xattrs.peek(reader, number(reader, path))

    assert [facts(volume.latest, p) for p in "nd"] == [facts(pair.branch.latest, p) for p in "nd"]


@pytest.mark.parametrize("is_open", [False, True])
@on_a_volume
async def test_a_file_in_use_is_replaced_and_any_other_is_written_in_place(volume, is_open):
    pair = await Pair.after(volume, "put a 1; ln a b; put run #!1", "put a 2; put run #!2")
    before = [number(volume.latest, path) for path in ("a", "run")]
    pair.open.update(before * is_open)
    await pair.merge()
    after = [number(volume.latest, path) for path in ("a", "run")]
    assert (after[0] != before[0], after[1] != before[1]) == (is_open, True)
    await do(pair.branch, "put a 3")
    await pair.merge()
    assert pair.files == "a=3 b=3 run=#!2"


@on_a_volume
async def test_times(volume):
    built = "put src 2; put same 1; put out 2; put old 2; touch old 5"
    pair = await Pair.after(volume, "put src 1; put same 1; put idle 1", "touch idle; " + built)
    await do(volume, "put made-on-mount 1")
    idle = inode(volume.latest, "idle")
    await pair.merge()
    order = "old", "made-on-mount", "src", "same", "out"
    times = [inode(volume.latest, path).mtime for path in order]
    assert times == sorted(set(times)) and times[0] == 5
    assert inode(volume.latest, "idle") == idle


@on_a_volume
async def test_the_cost_is_that_of_the_change(volume):
    async def cost(name):
        pair = Pair(volume, await volume.create_branch(name, 0))
        await overwrite(pair.branch, b"big", 77 * PAGE, name)
        calls, real = [], (Tree.get, pagetable.read, contents.write)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Tree, "get", lambda *all: (calls.append(0), real[0](*all))[1])
            patch.setattr(pagetable, "read", lambda *all: (read.append(all[3]), real[1](*all))[1])
            patch.setattr(contents, "write", lambda *all: (written.append(all[4]), real[2](*all)))
            await pair.merge()
        return len(calls)

    read, written = [], []
    await put(volume, {b"big": random.Random(0).randbytes(16 << 20)})
    few = await cost(b"x")
    assert sum(map(len, written)) == PAGE and sum(read) < 5 << 20
    await put(volume, {b"%d" % n: b"" for n in range(2000)})
    assert await cost(b"y") <= few + 10


@on_a_volume
async def test_a_save_during_the_merge_is_not_overwritten(volume):
    pair, tx = await Pair.after(volume, BASE, "put a 3"), volume.manager.begin()
    saved = []

    async def perform(operation):
        is_locked = number(volume.latest, "a") in tx.locker.files(ANY)
        if not saved and tx.touched == set() and is_locked:
            saved.append(await do(volume, "put a 4"))
        return await volume.manager.perform(tx, operation)

    with pytest.raises(ConflictError):
        await merging.merge(perform, pair.branch, SYSTEM, lambda _: False)
    await volume.manager.abort(tx)
    assert saved and await pair.diff() == "M! a"


@on_a_volume
async def test_two_merges_of_one_branch_at_once(volume):
    pair = await Pair.after(volume, BASE, "; ".join(f"put n{n} 3" for n in range(60)))
    async with trio.open_nursery() as nursery:
        for _ in range(2):
            nursery.start_soon(pair.merge)
    assert pair.files == listing(pair.branch.latest)


SHARED = (
    "chmod . 777; mkdir d; chmod d 777; put d/f 1; chmod d/f 666; put d/own 1; chown d/own 1000"
)


@pytest.mark.parametrize(
    ("as_user", "as_root", "on_mount", "why"),
    [
        ("put d/n 2", "", "chmod d 755", "change the names"),
        ("put d/own 2", "", "chmod d 700", "reach it"),
        ("put d/f 2", "", "chmod d/f 644", "another user's file|write to"),
        ("rm d/f", "", "chmod d 1777", "sticky"),
        ("save d/f 2", "", "chmod d 1777", "sticky"),
        ("ln d/f g", "", "chmod d/f 600", "link to"),
        ("chmod d/own 4755", "", "chown d/own 0", "owner"),
        ("rm d", "", "mkdir d/private; put d/private/x 1", "change the names"),
        ("", "put n 2", "", "belongs to user 0"),
        ("put n 2", "chgrp n 5", "", "of group 5"),
        ("", "chmod d/f 4777", "", "another user's file"),
        ("", "xattr d/own security.capability x", "", "security.capability"),
    ],
)
@pytest.mark.parametrize("asker", [USER, SYSTEM], ids=["owner", "root"])
@on_a_volume
async def test_a_merge_does_only_what_the_owner_could(
    volume, as_user, as_root, on_mount, why, asker
):
    pair = await Pair.after(volume, SHARED, as_user, on_mount, USER)
    await do(pair.branch, as_root)
    pair.caller, before = asker, volume.store.tree
    with refuses(errno.EACCES, why):
        await pair.merge(prefer="branch")
    assert volume.store.tree is before


@on_a_volume
async def test_a_user_merges_what_they_could_do_by_hand(volume):
    work = "put d/f 2; mkdir ro; put ro/x 2; chmod ro 555; mv d/own mine; put setuid 2"
    pair = await Pair.after(volume, SHARED + "; put setuid 1; chmod setuid 4777", work, "", USER)
    pair.open.add(number(volume.latest, "d/f"))
    await pair.merge()
    assert pair.files == "d/ d/f=2 mine=1 ro/ ro/x=2 setuid=2"
    assert (inode(volume.latest, "d/f").uid, inode(volume.latest, "setuid").mode) == (0, 0o100777)


@pytest.mark.parametrize("secret", ["guess", "other"])
@on_a_volume
async def test_a_diff_reveals_nothing_that_the_owner_cannot_read(volume, secret):
    hide = f"put n {secret}; chmod n 600; put d/{secret} 1; chmod d 733"
    pair = await Pair.after(volume, SHARED, "put n guess; chmod n 600; rm d", hide, USER)
    changes = await pair.changes(patch=True)
    assert await pair.diff() == "D! d, D d/f, D d/own, A! n"
    with pytest.raises(MergeConflicts) as refusal:
        await pair.merge()
    assert [path for path, _ in refusal.value.conflicts] == [b"d", b"n"]
    assert "other" not in str(changes)
