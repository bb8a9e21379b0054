"""A compaction leaves a short page file and contiguous files, and changes nothing else."""

import errno
import itertools
import random
from functools import partial

import pytest
import trio

from tests.store.support import assert_sound, fill, new_store, on_writer, pages_of, purge
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from tools.crashsim.miniature import miniature
from txfs.errors import DamageError, TxfsError
from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS, Tree
from txfs.store.compaction.compactor import compact
from txfs.store.compaction.survey import END, survey
from txfs.store.compare import differences
from txfs.store.draft import Draft
from txfs.store.layout import PAGE, PAGE_FILE, Extent
from txfs.store.pagefile import lay_out_blob
from txfs.store.records import Prepare
from txfs.store.steps import at_once
from txfs.store.store import NewSnapshot

pytestmark = pytest.mark.uncompiled  # `small_nodes` replaces a method.

FILES = range(1, 5)


@pytest.fixture(autouse=True)
def small_thresholds():
    with miniature():
        yield


def small_nodes(store):
    """Makes a tall tree of a few hundred pages."""
    store.draft = lambda: Draft(Tree(store.nodes, store.tree.root, store.tree.number + 1, 400))
    return store


def scatter(store, rng, count, pages=100):
    for _ in range(count):
        file, first = rng.choice(FILES), rng.randrange(pages)
        fill(store, file, rng.choice((1, 1, 1, 5)), first, label=rng.random() * 1e9)


def fragmented(seed=0, pages=100, **options):
    store, rng = small_nodes(new_store(**options)), random.Random(seed)
    fill(store, 9, 300)
    for file in FILES:
        fill(store, file, pages + 5)
    scatter(store, rng, pages, pages)
    purge(store, 9)
    return store, rng


def contents(tree):
    return {file: pages_of(tree, file) for file in FILES}


def extents(tree, file):
    return [Extent.unpack(value) for _, value in pagetable.entries(tree, file)]


def births(tree):
    return [one.born for file in FILES for one in extents(tree, file) for _ in range(one.pages)]


def pieces(store, file):
    """In how many pieces the file lies on the disk."""
    pairs = itertools.pairwise(extents(store.tree, file))
    return 1 + sum(sum(one.run()) != other.start for one, other in pairs)


def run(store, **options):
    return on_writer(store, partial(compact, **options))


def snapshot(store, name):
    store.force(NewSnapshot(name, bytes(16), 0))
    return store.snapshot_tree(store.snapshot(name))


def test_files_become_contiguous_and_the_page_file_short():
    store, _ = fragmented()
    before, born, length = contents(store.tree), births(store.tree), store.space.total
    assert len(extents(store.tree, 1)) > 30
    done = run(store)
    assert [pieces(store, file) for file in FILES] == [1] * len(FILES)
    calls = store.disk.calls
    assert pages_of(store.tree, 1) == before[1] and store.disk.calls == calls + 1
    assert (done.length_before, done.pinned) == (length * PAGE, 0) and done.moved >= 420 * PAGE
    assert done.length == store.disk.size(PAGE_FILE) < 1.2 * store.usage()[0]
    again = reopened(store.disk.image()).tree
    assert contents(again) == before and births(again) == born
    assert run(store).moved == 0
    assert_sound(store)


def test_gaps_between_small_files_are_closed_for_a_large_one():
    store = new_store()
    for file in range(10, 110):
        fill(store, file, 3)
    store.force()
    large = fill(store, 1, 300)
    for file in range(10, 110, 2):
        purge(store, file)
    assert run(store).length < 1.12 * store.usage()[0]
    assert pages_of(store.tree, 1) == large and pieces(store, 1) <= 3
    assert_sound(store)


@pytest.mark.parametrize(("seed", "step_pages"), [(0, 4096), (1, 100), (2, 37)])
def test_snapshots_keep_their_contents_births_and_sharing(seed, step_pages):
    store, rng, trees = small_nodes(new_store()), random.Random(seed), []
    fill(store, 9, 200)
    for file in FILES:
        fill(store, file, 65)
    purge(store, 9)
    for name in (b"a", b"b", b"c"):
        trees.append(snapshot(store, name))
        scatter(store, rng, 25, 60)
    trees.append(snapshot(store, b"same"))
    before = [(contents(tree), births(tree)) for tree in trees]
    done = run(store, step_pages=step_pages)
    assert done.length < 1.3 * store.usage()[0]
    assert sum(pieces(store, file) for file in FILES) <= (6 if step_pages > 1000 else 45)
    assert [(contents(tree), births(tree)) for tree in trees] == before
    again = reopened(store.disk.image())
    stored = [again.snapshot_tree(one) for one in again.snapshots]
    assert [(contents(tree), births(tree)) for tree in stored] == before
    assert again.snapshots[-1].tree == again.root.tree
    for one in rng.sample([*store.snapshots], 4):
        assert_sound(store)
        on_writer(store, lambda writer, one=one: writer.delete_snapshot(one))
    assert_sound(store)
    assert contents(store.tree) == before[-1][0]


def test_an_extent_that_reaches_past_the_bound_of_its_leaf_can_be_split():
    store = small_nodes(new_store())
    fill(store, 9, 300)
    for page in range(0, 200, 2):
        fill(store, 1, 1, page)
    draft = store.draft()
    for page in range(2, 200, 2):
        if page % 14:
            draft.punch(1, page, page + 1)
    store.commit(draft)
    for page in range(0, 196, 14):
        fill(store, 1, 13, page + 1)
    old = snapshot(store, b"s")
    for page in range(0, 196, 3):
        fill(store, 1, 1, page, label=1)
    purge(store, 9)
    before = pages_of(old, 1), pages_of(store.tree, 1)
    run(store)
    assert (pages_of(old, 1), pages_of(store.tree, 1)) == before
    assert all(old.get(key) == value for key, value in old.scan(*ALL_KEYS))
    assert_sound(store)


@pytest.mark.parametrize("seed", range(2))
def test_commits_and_readers_go_on_meanwhile(seed):
    store, rng = fragmented(seed, pages=40)
    model, commits = contents(store.tree), 0

    async def work(writer):
        nonlocal commits
        while True:
            await writer.wait_ready()
            file, page, commits = rng.choice(FILES), rng.randrange(40), commits + 1
            data = fill(store, file, 1, page, label=commits)
            writer.committed()
            model[file] = model[file][: page * PAGE] + data + model[file][(page + 1) * PAGE :]
            with store.space.keeping(store.tree.number):
                tree, expected = store.tree, model[file]
                await trio.sleep(rng.choice((0.001, 0.004, 0.012)))
                assert pages_of(tree, file) == expected

    async def script(writer):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(work, writer)
            assert (await compact(writer, step_pages=64)).moved > 100 * PAGE
            nursery.cancel_scope.cancel()

    on_writer(store, script)
    assert commits > 10 and contents(store.tree) == model
    assert_sound(store)


def test_what_a_kept_version_reads_stays_and_is_reported():
    store, _ = fragmented()
    kept, before = store.tree, contents(store.tree)
    store.force()
    with store.space.keeping(kept.number):
        done = run(store)
        assert done.moved == 0 and done.pinned == 420 * PAGE
        assert contents(kept) == before and not any(differences(kept, store.tree))
    assert run(store).pinned == 0 and pieces(store, 1) == 1


def test_a_prepared_transaction_keeps_its_data_and_its_state_moves():
    store, _ = fragmented()
    store.force()
    store.space.give_back(store.budget.allocate(2000))
    last = store.space.total - 3
    store.budget.allocate_run(last, 3)
    store.budget.allocate_run(last - 4, 4)
    state, writes = lay_out_blob(b"state" * 1000, [(last - 4, 4)], 0)
    store.pages.write(writes)
    draft = store.draft()
    draft.prepare(Prepare(b"t", state, [(last, 3)], 10, 1))
    store.commit(draft)
    assert run(store).pinned == 3 * PAGE
    record = reopened(store.disk.image()).prepared[b"t"]
    assert record.runs == [(last, 3)] and max(record.state.runs) < (1000, 0) < min(state.runs)
    assert store.pages.read_blob(record.state) == b"state" * 1000
    assert store.disk.used_bytes() < 1000 * PAGE
    assert_sound(store)


@pytest.mark.parametrize("limit", ["host", "max_size"])
def test_it_takes_smaller_steps_where_there_is_little_room(limit):
    disk = SimulatedDisk()
    disk.capacity = 2800 << 10 if limit == "host" else 1 << 30
    store, _ = fragmented(pages=40, disk=disk, max_size=2800 << 10 if limit == "max_size" else None)
    store.force()
    before = contents(store.tree)
    fill(store, 8, store.usage()[1] // PAGE - 130)
    most = 0

    def note():
        nonlocal most
        most = max(most, store.disk.used_bytes())

    store.disk.on_change = note
    run(store)
    assert most <= 2800 << 10 and contents(store.tree) == before
    assert sum(pieces(store, file) for file in FILES) < 20
    assert_sound(store)


def test_damaged_data_is_not_copied():
    store, _ = fragmented()
    store.force()
    store.disk.write(PAGE_FILE, extents(store.tree, 2)[3].start * PAGE, bytes(PAGE))
    with pytest.raises(DamageError, match=r"cannot compact the store: .* `txfs check` names"):
        run(store)
    purge(store, 2)
    assert run(store).moved
    assert_sound(store)


def test_it_can_be_stopped_between_steps():
    store, _ = fragmented()
    before, scattered, allowed = contents(store.tree), pieces(store, 1), [None] * 2

    def check():
        if not allowed:
            raise TxfsError(errno.EINTR)
        allowed.pop()

    with pytest.raises(TxfsError, match="Interrupted"):
        run(store, check=check, step_pages=110)
    assert pieces(store, 1) < scattered and contents(store.tree) == before
    assert_sound(store)


@pytest.mark.parametrize("pages", [7, 1000])
def test_the_windows_of_a_survey_hold_every_page_once(pages):
    store = new_store()
    fill(store, 1, 40), fill(store, 2, 10)
    old = snapshot(store, b"s")
    for page in (3, 20, 21, 39):
        fill(store, 1, 1, page)
    purge(store, 2)

    def numbers(found):
        return [page for one in found for page in range(one.start, one.start + one.pages)]

    low, present, older = b"", [], []
    while low != END:
        window = at_once(survey(store.tree, [store.snapshots[0].tree], low, pages))
        found = numbers(itertools.chain(*window.present)), numbers(window.older)
        assert len(found[0] + found[1]) <= pages
        low, present, older = window.high, present + found[0], older + found[1]
    assert present == numbers(extents(store.tree, 1))
    assert sorted(older) == sorted({*numbers(extents(old, 1) + extents(old, 2))} - {*present})
