"""Commits go on while a force that is due places the changed pages."""

import random

import pytest

from tests.store.support import assert_sound, new_store, pages_of
from tools.crashsim.life import reopened
from txfs.store.durability import forces
from txfs.store.layout import PAGE

FILES, PAGES = range(2, 42), 20


def write(store, model, draw, file, page):
    draft, data = store.draft(), draw.randbytes(draw.choice([300, PAGE]) - 1) + b"."
    draft.write_page(file, page, data)
    store.commit(draft)
    model.setdefault(file, {})[page] = data.ljust(PAGE, b"\0")


def assert_holds(tree, model):
    for file, pages in model.items():
        assert pages_of(tree, file) == b"".join(pages[page] for page in sorted(pages))


@pytest.mark.parametrize("settled_after", [0, 1 << 30])
def test_commits_between_the_leaves_lose_no_data_and_no_space(monkeypatch, settled_after):
    monkeypatch.setattr(forces, "_SETTLED_AFTER", settled_after)
    store, draw, model = new_store(safe_size=1 << 20), random.Random(0), {}
    for file in FILES:
        for page in range(PAGES):
            write(store, model, draw, file, page)
    old, old_model = store.tree, {file: dict(pages) for file, pages in model.items()}
    debt, key = store.budget.debt, b""
    with store.space.keeping(old.number):
        while (key := store.roots.place_early(store.tree, key)) is not None:
            write(store, model, draw, draw.choice(FILES), draw.randrange(PAGES))
        assert store.budget.debt < debt - len(FILES) * PAGES // 3
        assert_holds(store.tree, model)
        store.force()
        assert_holds(reopened(store.disk.image()).tree, model)
        for file in FILES:
            write(store, model, draw, file, 0)
        store.force()
        assert_holds(old, old_model)
    assert_sound(store)
