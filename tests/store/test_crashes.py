"""The quick part of the crash simulator. `python -m tools.crashsim` runs more of it."""

import functools
import itertools
import random
import re
from collections import Counter
from pathlib import Path

import pytest

import txfs.store
from tests.store.support import commit, new_store
from tools.crashsim.crashes import STATES, Simulation, seed_that_misses
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.faults import FAILED, fail_every_call
from tools.crashsim.fuzzing import fuzz
from tools.crashsim.image import File
from tools.crashsim.life import reopened
from tools.crashsim.model import Violation
from txfs.errors import DamageError
from txfs.store.layout import PAGE_FILE
from txfs.store.recovery import open_store
from txfs.store.root import read_roots
from txfs.store.safe import Safe
from txfs.store.store import NewSnapshot, StoreOptions

pytestmark = pytest.mark.timeout(600)


WANTED = {
    *("laps", "loads", "prepares", "snapshots", "relaxed commits", "plain commits"),
    *("pages given back", "pages moved", "kept versions read"),
    *("branches", "branches deleted", "actions in branches", "transactions kept", "merges"),
    *("cuts during recovery", "kills, then cuts", "cuts during an upgrade"),
    *(f"edits: {kind}" for kind in ("mkdir", "move", "link", "xattr", "add", "append", "rollback")),
}


@functools.cache
def simulated():
    """What a few seeds have covered, and their syncs. It takes no more of them than it needs."""
    covered, syncs = Counter(), set()
    for seed in (1, 9, 7, *range(10, 20)):
        simulation = Simulation(seed, share=0.07)
        simulation.run()
        covered += simulation.covered
        syncs |= simulation.syncs
        if covered.keys() >= WANTED and covered[STATES] > 200:
            break
    return covered, syncs


def test_every_power_cut_leaves_an_allowed_state():
    covered, _ = simulated()
    assert covered[STATES] > 200 and WANTED - covered.keys() == set()


@pytest.mark.uncompiled
def test_the_simulator_misses_each_sync_that_is_removed():
    files = Path(txfs.store.__file__).parent.rglob("*.py")
    elsewhere = "mirror", "repair", "shared"  # One host on one sound disk never reaches these.
    # Those of the first two are removed in mirror/test_syncs.py.
    source = "".join(f.read_text() for f in files if f.parent.name not in elsewhere)
    calls = re.findall(r"(?:disk|pages)\.sync\w*\(|(?<!def )write_root\(", source)
    _, syncs = simulated()
    # `PageFile.sync`, `write_root` and the two of `PromptDisk` only pass them on.
    assert len(syncs) == len(calls) - 4
    # Chance takes minutes to show the two syncs of `settle_roots`. The next test does it.
    quick = [sync for sync in syncs if "settle_roots" not in sync]
    assert [sync for sync in quick if not seed_that_misses(sync, range(20))] == []


def test_recovery_needs_both_of_its_syncs_of_a_root():
    """A kill leaves a new snapshot's root in the cache alone. Once shown, it has to stay."""
    store, images = new_store(), []
    commit(store, {b"file": b"data"})
    store.disk.on_change = lambda: images.append(store.disk.image())
    store.force(NewSnapshot(b"new", bytes(16), 0))
    killed = next(image for image in images if reopened(image).snapshots)

    def losses(without):
        disk, moments, found = SimulatedDisk(killed, without=without), [], set()
        disk.on_change = lambda: moments.append(disk.image())
        open_store(disk, StoreOptions())
        for moment, seed in itertools.product(moments, range(200)):
            try:
                read_roots(SimulatedDisk(moment.cut(random.Random(seed))))
            except DamageError:
                found.add("both roots")
        durable = disk.image()
        durable = durable._replace(files=tuple(File(file.durable) for file in durable.files))
        if not reopened(durable.flipped(PAGE_FILE, 20)).snapshots:
            found.add("the snapshot, when one root rots")
        return found, [sync for sync in disk.syncs if "settle_roots" in sync]

    found, (first, second) = losses(None)
    assert found == set()
    assert losses(first)[0] == {"both roots"}
    assert losses(second)[0] == {"the snapshot, when one root rots"}


@pytest.mark.parametrize("seed", range(3))
def test_no_failed_call_leads_to_a_false_success(seed):
    covered = fail_every_call(seed, steps=8, stride=2 if seed == 2 else 3)  # A load is short.
    assert covered[FAILED] > 20 and covered["failures reported"] > covered[FAILED] / 2


def test_the_simulator_catches_a_store_that_retries_a_failed_sync(monkeypatch):
    write = Safe.write

    def retry(safe, batch):
        try:
            write(safe, batch)
        except OSError:
            safe._disk.sync("safe.0")

    monkeypatch.setattr(Safe, "write", retry)
    with pytest.raises(Violation):
        fail_every_call(0, stride=2)


def test_mutated_dumps_and_safes_crash_nothing():
    covered = fuzz(seed=0, rounds=60)
    assert all(covered[f"{a} {b}"] for a in ("dumps", "safes") for b in ("accepted", "refused"))
