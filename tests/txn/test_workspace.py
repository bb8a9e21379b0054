"""Private copies against a byte string: as read in the transaction, and as installed."""

import random

import pytest

from tools.history.memory import MemoryDisk
from txfs.errors import TxfsError
from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS
from txfs.store.layout import EXTENT, PAGE, encode, file_key, value_pages
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions
from txfs.txn.changes import PATCH
from txfs.txn.chores import do_all
from txfs.txn.workspace import Workspace

FILE = 5


def near_an_edge(draw, pages):
    return max(0, draw.randrange(pages) * PAGE + draw.choice([0, 0, -3, 3, draw.randrange(PAGE)]))


@pytest.mark.parametrize("seed", range(25))
def test_copies_agree_with_a_byte_string(seed):
    draw = random.Random(seed)
    store = open_store(MemoryDisk(), StoreOptions(safe_size=1 << 20), create=True)
    committed = b""

    def original(offset, length):
        return pagetable.read(store.tree, FILE, offset, length)

    for _ in range(10):
        workspace, model, marks = Workspace(store, set()), committed, []
        private = store.space.total - store.space.free.pages
        for _ in range(draw.randint(1, 40)):
            choice, offset = draw.random(), near_an_edge(draw, draw.choice([2, 6, 24]))
            if choice < 0.15:
                high = min(len(model), offset + draw.choice([1, 300, PAGE, 3 * PAGE + 5]))
                if offset < high:
                    workspace.punch(FILE, offset, high)
                    model = model[:offset] + bytes(high - offset) + model[high:]
            elif choice < 0.6:
                data = draw.randbytes(draw.choice([1, 5, 300, PAGE, PAGE + 7, 18 * PAGE]))
                workspace.write(FILE, offset, data, len(model))
                model = model[:offset].ljust(offset, b"\0") + data + model[offset + len(data) :]
            elif choice < 0.75:
                if offset < len(model):
                    workspace.cut(FILE, offset)
                model = model[:offset].ljust(offset, b"\0")
            elif choice < 0.82:
                workspace.spill()
            elif choice < 0.9:
                marks.append((workspace.mark(), model))
            elif marks:
                index = draw.randrange(len(marks))
                if choice < 0.95:
                    workspace.return_to(marks[index][0])
                    model, index = marks[index][1], slice(index + 1, None)
                else:
                    index = slice(index, index + 1)
                for mark, _ in marks[index]:
                    workspace.unmark(mark)
                del marks[index]
            for mark, earlier in marks:
                assert mark.changes.read(FILE, 0, len(earlier), original) == earlier
            if not marks:
                used = store.space.total - store.space.free.pages - private
                values = [value for _, value in pagetable.entries(workspace.changes.tree, FILE)]
                assert used == sum(value_pages(value) for value in values if value[0] == EXTENT)
                patches = [len(value) + 200 for value in values if value[0] == PATCH]
                assert workspace.fragment_bytes == sum(patches)
            assert workspace.changes.read(FILE, 0, len(model), original) == model
            part = model[offset : offset + draw.choice([3, PAGE])]
            assert workspace.changes.read(FILE, offset, len(part), original) == part
        if draw.random() < 0.2:
            do_all(workspace.discard())
            assert store.space.total - store.space.free.pages == private
        else:
            draft = store.draft()
            do_all(workspace.changes.install_holes(draft, FILE))
            for page, value in pagetable.entries(workspace.changes.tree, FILE):
                workspace.changes.install_copy(draft, FILE, page, value)
            store.commit(draft)
            do_all(workspace.discard(draft.mapped))
            store.force()
            committed = model
        assert original(0, 48 * PAGE) == committed.ljust(48 * PAGE, b"\0")


def new_store():
    return open_store(MemoryDisk(), StoreOptions(safe_size=1 << 20), create=True)


@pytest.mark.parametrize("seed", range(40))
def test_new_files_agree_with_byte_strings_however_seldom_they_are_read(seed):
    draw, store, files = random.Random(seed), new_store(), [5, 6, 7]
    scattered = [store.budget.allocate(3) for _ in range(40)]
    store.space.give_back(run for runs in scattered[::2] for run in runs)
    workspace, model = Workspace(store, set(files)), dict.fromkeys(files, b"")
    saved = workspace.mark(), model.copy()

    def read(changes, file):
        return changes.read(file, 0, len(model[file]) + PAGE, None)[:-PAGE]

    for _ in range(80):
        choice, file = draw.random(), draw.choice(files)
        old = model[file]
        offset = len(old) if draw.random() < 0.8 else draw.choice([0, near_an_edge(draw, 8)])
        if choice < 0.7:
            sizes = [1, 300, -offset % PAGE or PAGE, PAGE + 1024, 10240, 18 * PAGE]
            data = draw.randbytes(draw.choice(sizes))
            workspace.write(file, offset, data, len(old))
            model[file] = old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :]
        elif choice < 0.8:
            workspace.cut(file, length := draw.choice([0, draw.randint(0, len(old))]))
            model[file] = old[:length]
        elif choice < 0.9:
            workspace.spill()
            assert workspace.loose_bytes == workspace.held_bytes() == 0
        elif choice < 0.93:
            saved = workspace.mark(), model.copy()
        elif choice < 0.96:
            workspace.return_to(saved[0])
            model = saved[1].copy()
        else:
            assert read(workspace.changes_to(file), file) == old
    assert {file: read(workspace.changes, file) for file in files} == model


def test_a_tail_outlasts_a_spill_that_fails():
    store, data = new_store(), random.Random(0).randbytes(3 * PAGE)
    workspace = Workspace(store, {FILE})
    workspace.write(FILE, 0, data, 0)
    store.fail(OSError())
    with pytest.raises(TxfsError):
        workspace.spill()
    assert workspace.changes.read(FILE, 0, len(data), None) == data


def test_a_held_first_item_is_an_item_like_any_other():
    workspace, key = Workspace(new_store(), {FILE}), file_key(FILE) + b"\0"
    workspace.put_head(FILE, "held")
    assert workspace.get(key) == encode("held")
    workspace.put_head(FILE, "replaced")
    workspace.put(key, b"put")
    assert workspace.head(FILE) == b"put"
    mark = workspace.mark()
    workspace.put_head(FILE, "rolled back")
    workspace.return_to(mark)
    assert workspace.head(FILE) == b"put"
    for remove in (lambda: workspace.forget(key), lambda: workspace.drop(FILE)):
        workspace.put_head(FILE, "removed")
        remove()
        assert workspace.head(FILE) is None and not workspace.changes.tree.root.keys


@pytest.mark.parametrize("held", ["heads", "tails"])
def test_entering_what_is_held_does_not_disturb_a_scan(held):
    workspace = Workspace(new_store(), set(range(1, 100)))
    keys = [file_key(file) + b"\1name" for file in range(1, 100)]
    for file, key in enumerate(keys, 1):
        workspace.put(key, bytes(500))
        if held == "heads":
            workspace.put_head(file, bytes(900))
        else:
            workspace.write(file, 0, b"x" * 900 + bytes(200), 0)
    scan = workspace.changes_to(0).tree.scan(*ALL_KEYS)
    first = next(scan)
    assert len(list(workspace.changes.tree.scan(*ALL_KEYS))) == 2 * len(keys)
    assert [key for key, _ in [first, *scan]] == keys
