"""Diffs that are longer than what is sorted, listed or held in one piece."""

import errno
import json
import random

import pytest

from tests.changes.test_restoring import link, move, write
from tests.store.support import new_store, on_volume, put
from txfs.changes import pacing, packed
from txfs.changes.diff import Diff
from txfs.changes.listing import write_changes
from txfs.errors import TxfsError
from txfs.fs.access import SYSTEM
from txfs.store.compare import differences
from txfs.txn.versions import Fixed

NAMES = sorted(f"f{number}" for number in range(50))


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    for name, value in ("_RUN", 8), ("_BLOCK", 4), ("_PIECE_BYTES", 100):
        monkeypatch.setattr(packed, name, value)
    monkeypatch.setattr(pacing, "_AT_ONCE", 7)


def diff_of(before, after):
    """The pieces of the patch from what the steps `before` make to what those `after` do."""

    async def run(volume):
        await put(volume, {f"d/{name}".encode(): b"text\n" for name in NAMES})
        trees = []
        for name, steps in (b"old", before), (b"new", after):
            for step in steps:
                await volume.manager.perform_plain(step)
            await volume.create_snapshot(name)
            trees.append(volume.store.tree)
        text, keys = packed.Text(), (key for key, _, _ in differences(*trees))
        await write_changes(text, Diff(*map(Fixed, trees), SYSTEM), keys, patch=True)
        return list(text)

    return on_volume(new_store(), run)


def test_every_name_of_a_changed_file_is_listed_in_order():
    links = [link(b"d/f0", name.encode()) for name in random.Random(0).sample(NAMES, 50)]
    pieces = diff_of(links, [write(b"d/f0", 0, b"T")])
    changes = json.loads(b"".join(pieces))
    assert len(pieces) > 10 and all(pieces)
    assert [change["path"] for change in changes] == ["d/f0", *NAMES]
    assert all(change["patch"].endswith("-text\n+Text\n") for change in changes)


def test_the_patch_of_a_moved_directory_moves_each_file_once():
    changes = json.loads(b"".join(diff_of([], [move(b"d", b"e"), write(b"e/f7", 0, b"T")])))
    lines = "".join(change["patch"] for change in changes).splitlines()
    moved = [line.removeprefix("rename to e/") for line in lines if line.startswith("rename to")]
    assert moved == [*(name for name in NAMES if name != "f7"), "f7"]


def test_a_list_that_outgrows_its_memory_is_refused(monkeypatch):
    monkeypatch.setattr(packed, "MAX_PACKED_BYTES", 500)
    with pytest.raises(TxfsError, match="too many to list") as refusal:
        diff_of([], [write(f"d/{name}".encode(), 0, b"T") for name in NAMES])
    assert refusal.value.errno == errno.E2BIG
