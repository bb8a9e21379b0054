"""The binary lock tree against a dictionary of blocks."""

import random

import pytest

from txfs.txn.atoms import ADD, ANY, APPEND, EVERYTHING, EXCLUDING, READ, UPDATE, WRITE
from txfs.txn.locktree import LockTree, blocks

MODES = [READ, READ, UPDATE, WRITE, ADD, APPEND]


def random_span(draw):
    """Clusters at both ends and in the middle of the space, and now and then across them."""
    if draw.random() < 0.03:
        return EVERYTHING
    bases = [0, 1 << 20, (1 << 63) - 32, (1 << 64) - 65]
    base = draw.choice(bases)
    other = draw.choice(bases) if draw.random() < 0.05 else base
    low, high = sorted([base + draw.randrange(64), other + draw.randrange(64)])
    return low, high + 1


@pytest.mark.parametrize("seed", range(5))
def test_a_range_splits_into_the_fewest_aligned_blocks(seed):
    draw = random.Random(seed)
    for _ in range(200):
        low, high = random_span(draw)
        parts = list(blocks(low, high))
        assert [start for start, _ in parts] + [high] == [low] + [end for _, end in parts]
        for start, end in parts:
            size = end - start
            assert size.bit_count() == 1 and start % size == 0
            parent = start - start % (2 * size)
            assert parent < low or parent + 2 * size > high


def check_shape(block):
    """Returns the sublock counts that the block should have."""
    if block is None:
        return 0, 0
    assert block.holders or (block.left and block.right), "it should have collapsed"
    middle = (block.low + block.high) // 2
    assert not block.left or block.low <= block.left.low < block.left.high <= middle
    assert not block.right or middle <= block.right.low < block.right.high <= block.high
    own = [(bool(held & READ), bool(held & EXCLUDING)) for held in block.holders.values()]
    counts = tuple(
        map(sum, zip(*own, check_shape(block.left), check_shape(block.right), strict=True))
    )
    assert (block.readers, block.writers) == counts
    return counts


@pytest.mark.parametrize("seed", range(15))
def test_the_tree_agrees_with_a_dictionary(seed):
    draw, tree, model = random.Random(seed), LockTree(), {}
    for _ in range(150):
        if draw.random() < 0.3:
            holder, span, mode = draw.choice("abc"), random_span(draw), draw.choice(MODES)
            tree.lock(holder, *span, mode)
            for block in blocks(*span):
                model[*block, holder] = model.get((*block, holder), 0) | mode
        else:
            for low, high, holder in draw.sample(list(model), min(len(model), 3)):
                del model[low, high, holder]
                tree.unlock(holder, low, high)
        check_shape(tree._root)
        (low, high), modes, asker = random_span(draw), draw.randint(1, ANY), draw.choice("abc")
        found = [(*key, held & modes) for key, held in model.items() if held & modes]
        assert sorted(tree.overlapping(low, high, modes)) == sorted(
            lock for lock in found if lock[0] < high and low < lock[1]
        )
        assert tree.covers(asker, low, high, modes) == any(
            start <= low and high <= end and holder == asker for start, end, holder, _ in found
        )
    for low, high, holder in model:
        tree.unlock(holder, low, high)
    assert not tree
