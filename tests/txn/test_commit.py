"""Early release, batching and relaxed durability, on a mount whose syncs can be held up."""

import os
import sys

import pytest

from tests.support.mounts import PATIENCE, wait_until
from tests.txn.support import PATIENT, counter, fill


@pytest.fixture
def gate(scratch):
    return scratch / "gate"


@pytest.fixture
def gated(either, gate, scratch):
    mount = either(PATIENT, mounted=False)
    places = mount.store, mount.path, "--log", mount.log, "-o", mount.options
    daemon = mount.start(
        sys.executable, "-m", "tests.txn.gated", gate, "mount", "-f", *places, cwd=scratch
    )
    wait_until(lambda: os.path.ismount(mount.path))
    mount.pid = daemon.pid
    fill(mount.path, f="0")
    mount.ctl("sync")
    return mount


def test_locks_go_before_the_sync_and_commits_share_it(gated, gate, later):
    syncs, commits = counter(gated, "syncs"), []
    gate.touch()
    for number in range(1, 7):
        view = gated.begin()
        assert (view / "f").read_text() == str(number - 1)
        if number < 6:  # The last one only reads, and must not be answered either.
            fill(view, f=str(number))
        commits.append(later(gated.commit, view))
        wait_until(lambda: counter(gated, "commits") == len(commits))
    assert not any(commit.done() for commit in commits)
    gate.unlink()
    for commit in commits:
        commit.result(PATIENCE)
    assert counter(gated, "syncs") <= syncs + 2
    gated.kill()
    gated.remount()
    assert (gated.path / "f").read_text() == "5"


def test_relaxed_answers_before_the_sync_which_still_follows(gated, gate):
    syncs = counter(gated, "syncs")
    gate.touch()
    gated.run("printf 1 > f", "--durability", "relaxed")
    assert (gated.path / "f").read_text() == "1"
    assert counter(gated, "syncs") == syncs
    gate.unlink()
    wait_until(lambda: counter(gated, "syncs") > syncs)
    gated.kill()
    gated.remount()
    assert (gated.path / "f").read_text() == "1"


def test_whole_pages_log_more_and_recover_alike(make_mount):
    logged = {}
    for records in ("diffs", "pages"):
        mount = make_mount(f"safe_records={records}")
        fill(mount.path, f="a" * 4096)
        before = counter(mount, "logged_bytes")
        mount.run("printf b | dd of=f conv=notrunc")
        logged[records] = counter(mount, "logged_bytes") - before
        mount.kill()
        mount.remount()
        assert (mount.path / "f").read_text() == "b".ljust(4096, "a")
    assert logged["diffs"] <= 256 and logged["pages"] > 4096
