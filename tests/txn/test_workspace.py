"""Private copies against a byte string: as read in the transaction, and as installed."""

import random

import pytest

from tools.history.memory import MemoryDisk
from txfs.store import pagetable
from txfs.store.layout import EXTENT, PAGE, value_pages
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
            list(workspace.changes.install_pages(draft, FILE, False))
            store.commit(draft)
            do_all(workspace.discard(draft.mapped))
            store.force()
            committed = model
        assert original(0, 48 * PAGE) == committed.ljust(48 * PAGE, b"\0")
