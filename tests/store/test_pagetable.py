"""The pages of a file against a dictionary, as written, as replayed and as forced."""

import random

import pytest

from tests.store.support import assert_sound, new_store, on_writer
from tools.crashsim.life import reopened
from txfs.store import pagetable
from txfs.store.layout import PAGE

PAGES = 24


def assert_same(tree, model, rng):
    whole = b"".join(model.get(page, b"").ljust(PAGE, b"\0") for page in range(PAGES + 9))
    assert pagetable.read(tree, 2, 0, len(whole)) == whole
    for _ in range(4):
        at = rng.randrange(PAGES * PAGE) & -rng.choice((1, PAGE))
        length = rng.choice((1, PAGE - at % PAGE, PAGE, rng.randrange(8 * PAGE)))
        assert pagetable.read(tree, 2, at, length) == whole[at : at + length]
    assert pagetable.read(tree, 1, 0, 2 * PAGE).strip(b"\0") == b"before"
    assert pagetable.read(tree, 3, 0, 2 * PAGE).strip(b"\0") == b"after"


def change(store, draft, model, rng):
    """Returns the pages gained."""
    kind, page, count = rng.randrange(5), rng.randrange(PAGES), rng.randrange(1, 8)
    if kind == 0:
        for gone in range(page, page + count):
            model.pop(gone, None)
        return draft.punch(2, page, page + count)
    if kind == 1:
        old, at = model.get(page, b"").ljust(PAGE, b"\0"), rng.randrange(PAGE - 8)
        model[page] = old[:at] + (data := rng.choice((bytes(8), rng.randbytes(8)))) + old[at + 8 :]
        return draft.write(2, page * PAGE + at, data)
    if kind == 2:
        model[page] = rng.randbytes(rng.choice((5, 1024, 1025, PAGE)))
        return draft.write_page(2, page, model[page])
    gained, data = 0, rng.randbytes(count * PAGE)
    parts = [one.part(at, at + 1) for one in store.write_bulk(data) for at in range(one.pages)]
    order = list(range(count))
    if kind == 3 and count > 3:
        order[1], order[2] = 2, 1  # The ends are in a row, and the middle is not.
    for index, part in zip(order, parts, strict=True):
        model[page + index], data = data[:PAGE], data[PAGE:]
        gained += draft.map(2, page + index, part.start, part.checksums)
    return gained


@pytest.mark.parametrize("seed", range(3))
def test_writes_holes_and_extents_agree_with_a_model(seed):
    rng, model = random.Random(seed), {}
    store = new_store(safe_size=64 * PAGE, whole_pages=seed == 2)
    draft = store.draft()
    draft.write_page(1, 0, b"before")
    draft.write_page(3, 0, b"after")
    store.commit(draft)
    for round in range(12):
        for _ in range(4):
            draft, pages = store.draft(), len(model)
            gained = sum(change(store, draft, model, rng) for _ in range(2))
            assert gained == len(model) - pages
            store.commit(draft)
            assert_same(store.tree, model, rng)
        on_writer(store, lambda writer: writer.sync(store.tree.number))
        assert_same(reopened(store.disk.image()).tree, model, rng)
        if round % 2:
            assert_sound(store)
