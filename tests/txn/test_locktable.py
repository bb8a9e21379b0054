"""Lock words, vectors and trees together, against a list of ranges."""

import random

import pytest

from txfs.store.layout import PAGE
from txfs.txn.atoms import ADD, ANY, DATA, IMPLIED_BY, LENGTH, NAMES, READ, UPDATE, WRITE
from txfs.txn.locktable import FileLocks


def random_span(draw):
    if draw.random() < 0.1:
        return draw.choice([DATA, LENGTH, NAMES, (NAMES[0] + 5, NAMES[0] + 6)])
    ends = [draw.choice([0, 1, 2, 3, 4, 70]) * PAGE + draw.choice([0, 0, 1, 100]) for _ in "ab"]
    return min(ends), max(max(ends), min(ends) + 1)


def is_covered(low, high, spans):
    for start, end in sorted(spans):
        if start <= low < end:
            low = end
    return low >= high


@pytest.mark.parametrize("seed", range(25))
def test_the_table_agrees_with_a_list(seed):
    draw, table, model = random.Random(seed), FileLocks(), []
    for _ in range(150):
        holder, choice = draw.choice("abcd"), draw.random()
        if holder in table.holdings and choice < 0.25:
            table.release(holder)
            model = [lock for lock in model if lock[0] != holder]
        elif holder in table.holdings and choice < 0.3:
            region, mode = draw.choice([DATA, NAMES]), draw.choice([READ, WRITE])
            table.escalate(holder, region, mode)
            model = [
                (who, low, high, held)
                for who, low, high, held in model
                if not (who == holder and region[0] <= low < region[1] and held in (READ, mode))
            ] + [(holder, *region, mode)]
        else:
            lock = holder, *random_span(draw), draw.choice([READ, READ, WRITE, WRITE, UPDATE, ADD])
            table.grant(*lock)
            model.append(lock)

        (low, high), modes, expected = random_span(draw), draw.randint(1, ANY), {}
        for who, start, end, held in model:
            if start < high and low < end and held & modes:
                expected[who] = expected.get(who, 0) | held
        assert table.holders(low, high, modes) == expected
        for who, holding in table.holdings.items():
            assert any(holding.locks(low, high, modes)) == (who in expected)
            for mode, implying in IMPLIED_BY.items():
                mine = [lock[1:3] for lock in model if lock[0] == who and lock[3] & implying]
                assert not holding.covers(low, high, mode) or is_covered(low, high, mine)
    for holder in list(table.holdings):
        table.release(holder)
    assert not table.words and not table.tree


def test_whole_pages_take_lock_words_and_no_tree():
    table = FileLocks()
    holding = table.grant("a", 1 << 40, (1 << 40) + 2 * PAGE, WRITE)
    assert len(table.words) == len(holding.update) == 2 and not table.tree
    assert holding.covers((1 << 40) + 5, (1 << 40) + PAGE + 5, READ)
