"""Each sync of the mirror and of repair is removed in turn, and a power cut has to show it."""

import ast
import contextlib
import functools
import inspect
import random
import traceback
from pathlib import Path

import pytest

from tests.store.mirror.support import (
    FILES,
    assert_holds,
    copy,
    damaged,
    filled,
    opened,
    page_of,
    scrub,
    session,
)
from tests.store.support import commit
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.image import File, Image
from tools.crashsim.life import reopened
from tools.crashsim.mirrors import MirrorSimulation
from tools.crashsim.model import Violation
from txfs.errors import TxfsError
from txfs.store import mirror, repair
from txfs.store.layout import PAGE, PAGE_FILE, SAFE_FILE
from txfs.store.mirror import catchup, opening
from txfs.store.mirror.record import Mark, Record, RecordFile
from txfs.store.root import read_roots

pair = functools.cache(filled)


def after_a_cut(disk):
    image = disk.image()
    return SimulatedDisk(Image(tuple(File(file.durable) for file in image.files), image.names))


def moments_of(disk):
    moments = []
    disk.on_change = lambda: moments.append(disk.image())
    return moments


def cuts_of(moments):
    return (SimulatedDisk(one.cut(random.Random(seed))) for one in moments for seed in range(40))


def simulated_lives():
    MirrorSimulation(0, share=0.02, steps=6).run()


def a_resumed_catch_up():
    first, second = copy(pair()[0]), SimulatedDisk()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(opening, "AT_ONCE_PAGES", 0)
        store = opened(first, second)
    work = catchup.CatchUp(store, store.mirror, store.mirror.catching_up)
    work.step()
    work.save_progress()
    session(after_a_cut(first), second := after_a_cut(second))
    assert_holds(second, FILES)


def a_safe_that_was_cut_short():
    first, second = map(copy, pair())
    second.resize(SAFE_FILE, 4 * PAGE)
    second.sync(SAFE_FILE)
    opened(first, second)
    assert_holds(after_a_cut(second), FILES)


def a_side_with_one_old_root():
    first, second = map(copy, pair())
    store = opened(first, second)
    commit(store, {b"new": b"1"})
    both = []
    first.on_change = lambda: both.append((first.image(), second.image()))
    store.force()
    # The kill comes when the first side has both new roots, and the second only one.
    new = read_roots(first)
    first, second = next(one for one in both if read_roots(SimulatedDisk(one[0])) == new)
    moments = moments_of(second := damaged(SimulatedDisk(second), PAGE_FILE, [0]))
    opened(SimulatedDisk(first), second)
    for cut in cuts_of(moments):
        read_roots(cut)


def a_record_that_a_kill_left_in_the_cache():
    def record(identity):
        return Record(bytes(16), b"/other", [], Mark(identity * 3000, True, (0, 0), []))

    records = RecordFile(disk := SimulatedDisk())
    records.write(record(b"a"))
    moments = moments_of(disk)
    records.write(record(b"b"))
    moments = moments_of(killed := SimulatedDisk(moments[0]))
    RecordFile(killed).write(record(b"c"))
    assert all(RecordFile(cut).record for cut in cuts_of(moments))


def a_new_record():
    RecordFile(disk := SimulatedDisk()).write(record := Record(bytes(16), b"/other", []))
    assert RecordFile(after_a_cut(disk)).record == record


def a_scrub():
    first, second = map(copy, pair())
    second = damaged(second, PAGE_FILE, [page_of(reopened(first.image()).tree, b"big")])
    scrub(opened(first, second))
    assert_holds(after_a_cut(second), FILES)


SHOWN_BY = {
    "catchup._copy_fixed_parts 1": simulated_lives,
    "catchup._copy_fixed_parts 2": simulated_lives,
    "catchup.save_progress 1": a_resumed_catch_up,
    "catchup._finish 1": simulated_lives,
    "lockstep._settle_files 1": a_safe_that_was_cut_short,
    "lockstep._settle_roots 1": a_side_with_one_old_root,
    "record.write 1": simulated_lives,
    "record._settle 1": a_record_that_a_kill_left_in_the_cache,
    "record._create 1": a_new_record,
    "record._create 2": a_new_record,
    "scrub._sync 1": a_scrub,
}
HARMLESS = {
    "catchup._copy_fixed_parts 3": "the side is incomplete until `_finish` has synced this file",
    "lockstep._settle_files 2": "recovery writes and syncs the root before it builds on it",
    "record._settle 2": "recovery, or `_copy_fixed_parts`, syncs the directory next",
}


@functools.cache
def syncs():
    """The file and line of each. `MirroredDisk` only passes on those of its callers."""
    found = {}
    for package in mirror, repair:
        for path in Path(inspect.getfile(package)).parent.glob("*.py"):
            for function in ast.walk(ast.parse(path.read_text())) if path.stem != "disk" else ():
                lines = sorted(
                    node.lineno
                    for node in (ast.walk(function) if type(function) is ast.FunctionDef else ())
                    if type(node) is ast.Call and getattr(node.func, "attr", "").startswith("sync")
                )
                for count, line in enumerate(lines, 1):
                    found[f"{path.stem}.{function.name} {count}"] = str(path), line
    return found


@contextlib.contextmanager
def without(*names):
    places, reached = {syncs()[name] for name in names}, set()

    def is_removed(disk):
        stack = traceback.walk_stack(inspect.currentframe())
        here = places & {(frame.f_code.co_filename, line) for frame, line in stack}
        reached.update(here)
        return bool(here)

    pair()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SimulatedDisk, "_is_removed", is_removed)
        yield
    assert reached == places


def test_no_sync_is_left_out():
    assert syncs().keys() == SHOWN_BY.keys() | HARMLESS.keys()


@pytest.mark.parametrize("name", SHOWN_BY)
def test_a_cut_shows_that_a_sync_is_missing(name):
    with without(name), pytest.raises((AssertionError, TxfsError, Violation)):
        SHOWN_BY[name]()


@pytest.mark.parametrize("removed", [(), HARMLESS], ids=["all", "without the harmless"])
def test_the_other_syncs_are_enough(removed):
    with without(*removed):
        for case in dict.fromkeys(SHOWN_BY.values()):
            case()
