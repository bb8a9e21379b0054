"""The B+-tree against a dictionary."""

import random

import pytest

from tests.store.support import new_store
from tools.crashsim.life import reopened
from txfs.store.btree import ALL_KEYS, Tree
from txfs.store.compare import added_bytes, differences
from txfs.store.draft import Draft
from txfs.store.node import Node
from txfs.store.verify import verify


def random_key(rng):
    return b"\0" * 5 + bytes([rng.randrange(2, 30), 3]) + b"k" * rng.randrange(20)


def assert_same(tree, model, rng):
    assert list(tree.scan(*ALL_KEYS)) == sorted(model.items())
    for _ in range(10):
        low, high = sorted((random_key(rng), random_key(rng)))
        inside = [item for item in sorted(model.items()) if low <= item[0] <= high]
        assert tree.get(low) == model.get(low)
        assert tree.floor(high, low) == (inside[-1] if inside else None)
        assert list(tree.scan(low, high)) == [item for item in inside if item[0] != high]


def assert_well_formed(tree):
    """Weights are exact, only a single item makes a leaf too heavy, and `widths` is a bound."""
    nodes = [tree.root]
    for level, width in reversed([*enumerate(tree.widths())]):
        assert len(nodes) <= width and (len(nodes) == width or not level)
        for node in nodes:
            assert node.weight == Node(level, node.keys, node.values, 0).reweigh().weight
            assert node.keys or node is tree.root
            assert level or len(node.keys) <= 1 or node.weight <= tree.max_weight
        if level:
            nodes = [tree.child(node, at) for node in nodes for at in range(len(node.keys))]


def length_of(model):
    return sum(len(key) + len(value) for key, value in model.items())


def model_differences(old, new):
    every = ((key, old.get(key), new.get(key)) for key in sorted(old | new))
    return [(key, was, value) for key, was, value in every if was != value]


@pytest.mark.parametrize("seed", range(3))
def test_forks_forces_and_reloads_agree_with_a_model(seed):
    rng = random.Random(seed)
    # With no cache, a forced node is read from the disk every time.
    store = new_store(cache_size=rng.choice((0, 1 << 20)))
    model, kept, tallest = {}, [], 0
    for round in range(120):
        growing = round % 60 < 35
        draft = Draft(Tree(store.nodes, store.tree.root, store.tree.number + 1, max_weight=400))
        changed = model.copy()
        for _ in range(rng.randrange(1, 30)):
            key = random_key(rng)
            if rng.random() < (0.8 if growing else 0.02):
                changed[key] = rng.randbytes(rng.choice((1, 20, 20, 500)))
                draft.put(key, changed[key])
            else:
                key = rng.choice(sorted(changed)) if changed and not growing else key
                changed.pop(key, None)
                draft.delete(key)
        assert_same(draft.tree, changed, rng)
        assert_well_formed(draft.tree)
        if rng.random() < 0.9:  # else the fork is dropped, and must have left no trace
            store.commit(draft)
            model = changed
        tallest = max(tallest, store.tree.root.level)
        if rng.random() < 0.3:
            store.force()
            again = reopened(store.disk.image())
            assert_same(again.tree, model, rng)
            assert verify(again).problems == []
        store.space.keep(store.tree.number)
        kept.append((store.tree, model))
        old, old_model = rng.choice(kept)
        assert_same(old, old_model, rng)
        assert list(differences(old, store.tree)) == model_differences(old_model, model)
        assert list(differences(store.tree, old)) == model_differences(model, old_model)
        growth = length_of(model) - length_of(old_model)
        assert added_bytes(old, store.tree) == growth == -added_bytes(store.tree, old)
        if len(kept) > 6:
            store.space.let_go(kept.pop(rng.randrange(6))[0].number)
    assert tallest >= 3


def test_a_comparison_reads_only_what_changed():
    store = new_store(cache_size=0)
    draft = store.draft()
    for number in range(20000):
        draft.put(number.to_bytes(6) + b"\3", b"value" * 10)
    store.commit(draft)
    store.force()
    old, draft = store.tree, store.draft()
    key = (12345).to_bytes(6) + b"\3"
    draft.put(key, b"new")
    before = store.disk.bytes_read
    assert list(differences(old, draft.tree)) == [(key, b"value" * 10, b"new")]
    assert store.disk.bytes_read - before < 50_000


def test_ranges_are_deleted_as_in_a_model_and_leave_the_older_version_whole():
    rng, nodes = random.Random(0), new_store().nodes
    for _ in range(40):
        older = Tree(nodes, max_weight=400)
        model = {random_key(rng): rng.randbytes(rng.choice((1, 20, 500))) for _ in range(200)}
        for key, value in model.items():
            older.put(key, value)
        tree, (low, high) = older.fork(), sorted((random_key(rng), random_key(rng)))
        inside = {key: value for key, value in model.items() if low <= key < high}
        assert tree.delete_range(low, high) == sorted(inside.items())
        assert_same(tree, {key: model[key] for key in model.keys() - inside.keys()}, rng)
        assert_well_formed(tree)
        assert_same(older, model, rng)
