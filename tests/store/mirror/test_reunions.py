"""A side that has missed a commit does not take the place of one that has it."""

import contextlib
import errno
import os

import pytest
import trio

from tests.store.mirror.support import (
    FILES,
    assert_holds,
    assert_refused,
    copy,
    damaged,
    filled,
    noise,
    opened,
    page_of,
    session,
    states,
)
from tests.store.support import commit, on_volume, overwrite, read
from tests.support.commands import tree
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.backup.exporting import export_tree
from txfs.backup.scrubbing import Scrubber
from txfs.errors import TxfsError
from txfs.store.layout import PAGE, PAGE_FILE, SAFE_FILE
from txfs.store.mirror import keeper, opening
from txfs.store.mirror.host import Mirroring, open_at
from txfs.store.store import StoreOptions

LAST = {b"last": noise(20 * PAGE, 1)}
BIG = FILES[b"big"]


def crashed_with_damage(kind):
    """The first side alone cannot recover the last commit, which was answered."""
    first, second = filled()
    store = opened(first, second)
    at = 1 + store.safe.head % store.safe.size // PAGE
    original = page_of(store.tree, b"big")
    if kind == "original":
        on_volume(store, lambda volume: overwrite(volume, b"big", 0, b"!"))
        return damaged(first, PAGE_FILE, [original]), second, {b"big": b"!" + BIG[1:]}
    commit(store, files := LAST)
    if kind == "noise":
        return damaged(first, SAFE_FILE, [at]), second, files
    page = first.read(SAFE_FILE, at * PAGE, PAGE)
    first.write(
        SAFE_FILE, at * PAGE, bytes(PAGE) if kind == "zeros" else page[:30] + noise(PAGE - 30)
    )
    return first, second, files


@pytest.mark.parametrize("kind", ["noise", "zeros", "as if torn", "original"])
def test_a_commit_that_damage_took_from_a_side_alone_survives_on_the_other(kind):
    first, second, files = crashed_with_damage(kind)
    session(first, None)
    session(changed := copy(first), None, {b"later": b"1"})
    for order in 1, -1:
        assert_refused((changed, second)[::order], "could not recover all of the last commits")
    session(None, looked_at := copy(second))
    assert_refused((changed, looked_at), "could not recover")
    session(first, second)
    assert_holds(first, files)


@pytest.mark.parametrize("mounted_alone", [False, True])
def test_a_failed_side_keeps_a_commit_that_damage_takes_from_the_other(mounted_alone):
    first, second = filled()
    store = opened(first, second)
    at = 1 + store.safe.head % store.safe.size // PAGE
    commit(store, LAST)
    store.mirror.drop(store.mirror.sides[1], OSError(errno.EIO, "Input/output error"))
    first = damaged(first, SAFE_FILE, [at])
    if mounted_alone:
        session(first, None)
    assert_refused((first, second), "could not recover all of the last commits")


def test_an_old_copy_from_before_the_last_commits_that_went_on_alone_is_refused():
    first, second = filled()
    store, old = opened(first, second), copy(first)
    commit(store, {b"one": b"1"})
    commit(store, {b"two": b"2"})
    session(old, None, LAST)
    assert_refused((old, second), "diverged")


def test_a_side_that_never_got_a_batch_leads_on_any_lap_of_the_safe():
    first, second = filled()
    store = opened(first, second)
    while store.safe.head < 2 * store.safe.size:
        commit(store, {b"small": noise(3000, store.number)})
    cut = copy(first)
    commit(store, {b"unanswered": b"x"})
    session(cut, None, LAST)
    session(cut, second := copy(second))
    assert_holds(second, LAST | {b"unanswered": None})


def test_an_old_side_is_not_copied_over_an_incomplete_one_with_later_commits(monkeypatch):
    first, second = filled()
    monkeypatch.setattr(opening, "AT_ONCE_PAGES", 0)
    commit(opened(first, third := SimulatedDisk()), LAST)
    assert_refused((second, third), "incomplete, but has the later commits")


def test_an_old_side_is_not_copied_over_a_newer_one_that_has_lost_its_safe():
    first, second = filled()
    store, old = opened(first, second), copy(first)
    commit(store, LAST)
    store.close()
    second.remove(SAFE_FILE)
    assert_refused((old, second), "safe.0 is missing")


def test_an_old_copy_that_passes_for_a_crashed_side_is_made_whole():
    first, second = filled()
    store = opened(first, second)
    old = copy(second)
    commit(store, LAST)
    store = opened(copy(first), old)
    assert states(store) == ["current"] * 2

    async def keep(volume):
        async def scrub():
            await Scrubber(volume).repair()
            scope.cancel()

        with trio.fail_after(20), trio.CancelScope() as scope:
            await keeper.keep(store, scrub)

    on_volume(store, keep)
    assert read(reopened(old.image()).tree, b"last") == LAST[b"last"]


def mounted(path, /, **mirroring):
    options = StoreOptions(safe_size=32 * PAGE)
    return contextlib.closing(open_at(str(path), options, Mirroring(**mirroring), lambda d: d))


@pytest.fixture
def outdated(tmp_path):
    """The paths of a side that has missed a commit, and of the other."""
    old, new = tmp_path / "old", tmp_path / "new"
    with mounted(old, path=str(new)) as store:
        commit(store, {b"first": BIG})
    with mounted(new, degraded=True) as store:
        commit(store, {b"second": b"2"})
    return old, new


@pytest.mark.parametrize("how", ["degraded", "give_up", "path"])
def test_an_outdated_side_is_not_written_while_the_newer_is_within_reach(outdated, how):
    old, new = outdated
    before = tree(old.parent)
    mirroring = {how: str(old.with_name("third")) if how == "path" else True}
    with pytest.raises(TxfsError, match=f"behind its other side.*mirror={new}"):
        mounted(old, **mirroring)
    assert tree(old.parent) == before
    new.rename(new.with_name("away"))
    with mounted(old, **mirroring) as store:
        assert read(store.tree, b"first") == BIG


def test_a_side_that_cannot_be_recovered_does_not_give_its_mirror_up(tmp_path):
    with mounted(first := tmp_path / "first", path=str(second := tmp_path / "second")) as store:
        commit(store, LAST)
    os.truncate(first / PAGE_FILE, 2 * PAGE)
    with pytest.raises(TxfsError, match="damaged"):
        mounted(first, give_up=True)
    with mounted(first, path=str(second)) as store:
        assert read(store.tree, b"last") == LAST[b"last"]


def test_export_reads_the_newer_side_and_around_damage_or_says_that_it_cannot(outdated, tmp_path):
    (old, new), notes = outdated, []
    pages = new / PAGE_FILE
    pages.write_bytes(pages.read_bytes().replace(BIG[:16], bytes(16)))
    export_tree(str(old), str(tmp_path / "both"), note=notes.append)
    assert tree(tmp_path / "both") == {"first": BIG, "second": b"2"} and not notes
    new.rename(away := tmp_path / "away")
    with mounted(old, degraded=True) as store:
        commit(store, {b"third": b"3"})
    away.rename(new)
    export_tree(str(old), str(tmp_path / "one"), note=notes.append)
    assert tree(tmp_path / "one") == {"first": BIG, "third": b"3"}
    assert "without its other side, which may be newer" in notes[0]
