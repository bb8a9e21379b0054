"""A run meets the commit of another, which is under way or was interrupted."""

import os
import signal
import time
from contextlib import contextmanager
from unittest import mock

import pytest

from tests.support.mounts import PATIENCE
from txfs.inplace.commit import committing, redo
from txfs.inplace.commit.exclusion import exclusively
from txfs.inplace.commit.plan import Contents, File, Plan, Seen
from txfs.inplace.view import reading, ticks


@contextmanager
def under_way(directory, visible=True):
    with exclusively(str(directory), print):
        if visible:
            (directory / ".txfs-commit").mkdir(0o700)
        yield
        if visible:
            (directory / ".txfs-commit").rmdir()


def interrupt(directory, name, **changes):
    found = os.stat(directory / name)
    file = File(kind=found.st_mode & 0o170000, seen=Seen.of(found), origin=name.encode(), **changes)
    with mock.patch.object(redo, "finish", side_effect=SystemExit), pytest.raises(SystemExit):
        committing.commit(Plan(str(directory), [file]))


MOMENTS = {"start": (".", True), "look": ("sub", True), "commit": (".", False)}


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_timeout_ends_the_wait(project, moment):
    project.shell("mkdir sub")
    place, visible = MOMENTS[moment]
    with under_way(project.path / place, visible):
        result = project.run("touch sub/f", "--timeout", "0.5", check=False)
    assert result.returncode == 1 and "timed out" in result.stderr
    assert os.listdir(project.path / "sub") == []


@pytest.mark.parametrize("moment", MOMENTS)
def test_ctrl_c_ends_the_wait(project, moment):
    project.shell("mkdir sub")
    place, visible = MOMENTS[moment]
    with under_way(project.path / place, visible):
        run = project.start("txfs", "run", "--dir", ".", "--", "sh", "-c", "echo; touch sub/f")
        deadline = time.monotonic() + PATIENCE
        while not project.leftovers() and time.monotonic() < deadline:
            time.sleep(0.01)
        if moment != "start":
            run.stdout.readline()
        time.sleep(0.3)
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait(PATIENCE) == 130
    assert os.listdir(project.path / "sub") == []


def test_a_commit_below_is_finished_before_its_directory_is_shown(served):
    served.shell("mkdir -m 755 -p a/b")
    interrupt(served.path / "a/b", "", mode=0o750)
    with served.begin() as tx:
        assert (tx.path / "a/b").stat().st_mode & 0o777 == 0o750


def test_a_record_that_is_not_obeyed_stops_only_those_who_enter(project):
    project.shell("mkdir -p -m 755 sub/.txfs-commit; touch sub/f")
    result = project.run("ls; ! cat sub/f")
    assert result.stdout == "sub\n" and "is not obeyed" in result.stderr


def test_a_file_that_was_torn_since_the_run_began_is_not_read_torn(served):
    served.shell("head -c 1024 /dev/zero | tr '\\0' a > f; echo > earlier")
    with served.begin() as tx:
        (tx.path / "earlier").read_bytes()  # That found no commit in this directory.
        ticks.wait_out(time.time_ns())
        whole = Contents(size=1024, read=lambda _, length: b"b" * length, written=[(0, 1024)])
        interrupt(served.path, "f", contents=whole)
        with open(served.path / "f", "r+b") as file:
            file.write(b"b" * 512)
        time.sleep(reading._RECENT_NS / 1e9)
        assert (tx.path / "f").read_bytes() == b"b" * 1024


def test_a_dry_run_works_on_any_filesystem(project):
    project.shell("mount -t ramfs none .")
    assert project.run("touch f", "--dry-run").stdout == "A f\n"
    assert "--dry-run" in project.run("touch f", check=False).stderr
