"""The quick part of the simulator for two disks. `python -m tools.crashsim mirrors` runs more."""

from collections import Counter

import pytest

from tools.crashsim.mirrors import CURRENT, MirrorSimulation
from tools.crashsim.model import Violation
from txfs.store.mirror.catchup import CatchUp
from txfs.store.mirror.disk import MirroredDisk

pytestmark = pytest.mark.timeout(600)

WANTED = {
    *("mirrors added to a store", "sides replaced", "lives on one side"),
    *("sides that failed while serving", "catch-ups finished while serving"),
    *("pages given back", "pages moved", "snapshots", "prepares", "branches"),
}


def test_every_power_cut_leaves_both_sides_and_each_alone_in_an_allowed_state():
    covered = Counter()
    for seed in range(20):
        simulation = MirrorSimulation(seed, share=0.08)
        simulation.run()
        covered += simulation.covered
        if covered.keys() >= WANTED and covered[CURRENT] > 500:
            return
    pytest.fail(f"too little was covered: {covered}")


@pytest.mark.parametrize(
    ("owner", "name", "bug"),
    [
        (MirroredDisk, "_sync", lambda self, name: self.leader.disk.sync(name)),
        (MirroredDisk, "mark", lambda self, changed: None),
        (MirroredDisk, "_note_lacking", lambda self, runs: None),
        (CatchUp, "_copy", lambda self, *run: self._mirror.note_written(run)),
    ],
    ids=["one sync", "no mark", "no list of pages", "no copy"],
)
def test_the_simulator_catches_a_broken_mirror(owner, name, bug, monkeypatch):
    monkeypatch.setattr(owner, name, bug)
    with pytest.raises(Violation):
        for seed in range(20):
            MirrorSimulation(seed, share=0.02, steps=8).run()
