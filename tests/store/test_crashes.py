"""The quick part of the crash simulator. `python -m tools.crashsim` runs more of it."""

import functools
import re
from collections import Counter
from pathlib import Path

import pytest

import txfs.store
from tools.crashsim.crashes import STATES, Simulation, seed_that_misses
from tools.crashsim.faults import FAILED, fail_every_call
from tools.crashsim.fuzzing import fuzz
from tools.crashsim.model import Violation
from txfs.store.safe import Safe

pytestmark = pytest.mark.timeout(600)


WANTED = {
    *("laps", "loads", "prepares", "snapshots", "relaxed commits", "plain commits"),
    *("pages given back", "pages moved", "kept versions read"),
    *("branches", "branches deleted", "actions in branches", "transactions kept"),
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


def test_the_simulator_misses_each_sync_that_is_removed():
    source = "".join(path.read_text() for path in Path(txfs.store.__file__).parent.rglob("*.py"))
    calls = re.findall(r"(?:disk|pages)\.sync\w*\(|(?<!def )write_root\(", source)
    _, syncs = simulated()
    assert len(syncs) == len(calls) - 2  # `PageFile.sync` and `write_root` only pass them on.
    # Showing the two syncs of `settle_roots` takes a rare cut, and minutes. `syncs` tries them.
    quick = [sync for sync in syncs if "settle_roots" not in sync]
    assert [sync for sync in quick if not seed_that_misses(sync, range(20))] == []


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
