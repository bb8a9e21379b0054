"""Commits keep out of each other's way, and out of the way of programs that lock files."""

import fcntl
import os
import sqlite3
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from unittest import mock

import pytest

from txfs.errors import ConflictError
from txfs.inplace.commit import committing, exclusion, redo
from txfs.inplace.commit.plan import Contents, File, Plan, Seen


class Waits(Exception):
    pass


def would_wait(directory):
    with (
        suppress(Waits),
        exclusion.exclusively(str(directory), print, mock.Mock(side_effect=Waits)),
    ):
        return False
    return True


def test_a_commit_excludes_those_on_above_and_below_it_and_no_others(scratch):
    for name in "a/b/c", "a/beside":
        (scratch / name).mkdir(parents=True)
    with exclusion.exclusively(str(scratch / "a/b"), print):
        waiting = {
            name: would_wait(scratch / name) for name in (".", "a", "a/b", "a/b/c", "a/beside")
        }
    assert waiting == {".": True, "a": True, "a/b": True, "a/b/c": True, "a/beside": False}
    assert not would_wait(scratch)


def test_a_flock_on_the_directory_is_no_obstacle(scratch):
    with holding("flock", scratch):
        assert not would_wait(scratch)


def _part(data, offset, length):
    return data[offset : offset + length]


def test_increments_from_three_levels_add_up(memory):
    os.makedirs(f"{memory}/a/b")
    with open(counter := f"{memory}/a/b/counter", "w") as file:
        file.write("0")

    def increment(directory):
        while True:
            seen = Seen.of(os.lstat(counter))
            time.sleep(0.011)  # past the tick of the clock
            with open(counter, "rb") as file:
                new = b"%d" % (int(file.read()) + 1)
            contents = Contents(size=len(new), read=partial(_part, new), written=[(0, len(new))])
            origin = os.fsencode(os.path.relpath(counter, directory))
            change = File(kind=stat.S_IFREG, seen=seen, origin=origin, contents=contents)
            with suppress(ConflictError):
                return committing.commit(Plan(directory, [change]))

    with ThreadPoolExecutor(8) as pool:
        assert not any(pool.map(increment, [memory, f"{memory}/a", f"{memory}/a/b"] * 15))
    with open(counter) as file:
        assert file.read() == "45"


HOLD = """import fcntl, os, sys
getattr(fcntl, sys.argv[1])(os.open(sys.argv[2], os.O_RDONLY), fcntl.LOCK_SH)
print(flush=True); sys.stdin.read()"""


@contextmanager
def holding(kind, path):
    command = [sys.executable, "-S", "-c", HOLD, kind, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        yield holder


@pytest.mark.parametrize("kind", ["flock", "lockf"])
@pytest.mark.parametrize("ours", ["echo 2 > f", "mv g f", "chmod 600 f; echo 2 > f; chmod 400 f"])
def test_a_lock_on_a_changed_file_is_awaited_and_then_a_conflict(project, kind, ours):
    made = project("echo 1 > f; touch g" + "; chmod 400 f" * ("chmod" in ours), ours)
    with holding(kind, made.path / "f") as holder:
        assert made.refusal(wait=0.02).conflicts == {"f": f"process {holder.pid} has it locked"}
        made.commit(check=holder.stdin.close)
    assert made.differences() == []


def test_a_lock_on_another_file_is_no_obstacle(project):
    made = project("touch f g", "echo 2 > f; chmod 600 g")
    with holding("flock", made.path / "g"):
        made.commit(wait=0)
    assert made.differences() == []


@pytest.mark.parametrize("kind", ["tmpfs", "btrfs"])
def test_the_callers_flock_is_no_obstacle_but_that_of_others_beside_it_is(project, disk, kind):
    made = project("touch f", "echo 2 > f", user=0, on=disk(kind))
    with open(made.path / "f") as file:
        subprocess.run(["flock", "--shared", "0"], stdin=file, check=True)
        with holding("flock", made.path / "f") as holder:
            assert str(holder.pid) in made.refusal(wait=0).conflicts["f"]
        made.commit(wait=0)
    assert made.differences() == []


def test_a_database_that_the_caller_has_open_is_left_alone(project):
    made = project("sqlite3 db 'pragma journal_mode=wal; create table t(x)' >&2", "rm db", user=0)
    with closing(sqlite3.connect(made.path / "db")) as connection:
        connection.execute("select * from t")
        with pytest.raises(ConflictError) as raised:
            made.commit(wait=0)
    assert "has it locked" in raised.value.conflicts["db"]


def test_no_program_gets_a_lock_while_its_file_is_written(project):
    made = project("touch f", "echo 2 > f")

    def finish(*arguments, real=redo.finish, **options):
        for lock in fcntl.flock, fcntl.lockf:
            with open(made.path / "f") as file, pytest.raises(BlockingIOError):
                lock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return real(*arguments, **options)

    with mock.patch.object(redo, "finish", side_effect=finish) as called:
        made.commit()
    assert called.call_count == 1


def test_recovery_heeds_locks_too(project):
    made = project("echo 1 > f", "echo 2 > f")
    made.stop_after_commit_point()
    with holding("lockf", made.path / "f"), pytest.raises(committing.Unfinished, match="locked"):
        made.recover(wait=0)
    assert (made.path / "f").read_text() == "1\n"
    assert made.recover() and made.differences() == []


def test_many_files_are_locked_to_the_end_and_then_all_closed(project):
    made = project("touch $(seq 200)", "rm *")

    def finish(*arguments, real=redo.finish, **options):
        for path in made.path.glob("[0-9]*"):
            with open(path) as file, pytest.raises(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return real(*arguments, **options)

    before = len(os.listdir("/proc/self/fd"))
    with mock.patch.object(redo, "finish", side_effect=finish) as called:
        made.commit()
    assert called.call_count == 1 and not made.differences()
    assert len(os.listdir("/proc/self/fd")) == before
