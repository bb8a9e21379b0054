"""A sample of what `python -m tools.dircrash` tries."""

import os
import sys

import pytest

from tests.support.mounts import CHECKOUT, execute, txfs
from tools.dircrash import ext4, scripts, syncs, trees


def tally(*words):
    output = execute(
        sys.executable, "-m", "tools.dircrash", *words, cwd=CHECKOUT, timeout=110
    ).stdout
    return {what: int(count) for what, count in (line.split(": ") for line in output.splitlines())}


@pytest.mark.parametrize(
    ("mode", "seeds"), [("kills", "1"), ("cuts", "2"), ("ext4", "0"), ("overlay", "0")]
)
def test_a_crash_leaves_the_old_tree_or_the_new(mode, seeds):
    counts = tally(mode, "--quick", "--seeds", seeds)
    assert [what.split()[-1] for what in counts] == ["commit", "recovery", "cases"]


def test_the_removal_of_each_sync_is_caught():
    assert tally("syncs")["syncs whose removal was caught"] == len(syncs.sites()) > 10


def test_a_killed_adopt_or_eject_leaves_the_files_or_a_note_on_them():
    counts = tally("adopt", "--quick", "--seeds", "0")
    assert {what[:14] for what in counts} >= {"kills of adopt", "kills of eject"}


def test_a_power_cut_right_after_run_has_exited_with_0(disk, scratch):
    point, (setup, change) = disk("ext4", "-I 256"), scripts.EVERY_STEP
    execute("sh", "-ec", f"{setup} sync -f .", cwd=point)
    txfs("run", "--dir", point, "--", "sh", "-ec", change)
    ext4.copy_image(scratch / "ext4.image", scratch / "cut.image")
    (after := scratch / "after").mkdir()
    execute("mount", "-o", "loop", scratch / "cut.image", after)
    txfs("recover", after)
    expected, found = (trees.picture(trees.read(os.fsencode(top))) for top in (point, after))
    assert b"moved" in found and trees.differences(expected, found) == []
