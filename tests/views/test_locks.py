"""flock and fcntl locks across the mount and its transactions."""

import errno
import fcntl
import mmap
import os
import signal
import sqlite3
import struct
from contextlib import closing

import pytest

from tests.support.mounts import execute, has_exited
from tests.support.waiting import (
    PATIENT,
    Background,
    fails_with,
    finish,
    opened,
    python,
    wait_for_waiters,
)

NOW = fcntl.LOCK_EX | fcntl.LOCK_NB
FLOCK_STRUCT = struct.Struct("hhqqi4x")
LOCKS = pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])


@pytest.fixture
def mount(make_mount):
    mount = make_mount(PATIENT)
    mount.shell("echo old > a; echo old > b")
    return mount


def holder(mount, root, *names, call="flock", mode="LOCK_EX"):
    """A process that locks the first file, and each further one when it is sent a line."""
    program = f"""if True:
        import fcntl, os, sys
        for name in sys.argv[1:]:
            try:
                fcntl.{call}(os.open(name, os.O_RDWR), fcntl.{mode})
                print("locked", flush=True)
            except OSError as error:
                print(error.errno, flush=True)
            sys.stdin.readline()
    """
    process = python(mount, program, *names, cwd=root, stdin=-1)
    assert process.stdout.readline() == "locked\n"
    return process


def go_on(process):
    process.stdin.write("\n")
    process.stdin.flush()


def is_free(path, call="flock", mode="LOCK_EX"):
    program = f"import fcntl as f; f.{call}(open({str(path)!r}, 'r+'), f.{mode} | f.LOCK_NB)"
    result = execute("python3", "-S", "-c", program, check=False)
    assert not result.returncode or "BlockingIOError" in result.stderr, result.stderr
    return not result.returncode


def doom_of(mount, view):
    return mount.status(view)["doomed"]["error"]


@pytest.mark.parametrize("call", ["flock", "lockf"])
def test_one_table_with_the_usual_modes(mount, call):
    view = mount.begin()
    plain = holder(mount, mount.path, "a", call=call, mode="LOCK_SH")
    assert not is_free(view / "a", call) and not is_free(mount.path / "a", call)
    assert is_free(view / "a", call, "LOCK_SH")
    assert is_free(mount.path / "a", "lockf" if call == "flock" else "flock")
    finish(plain)
    assert is_free(view / "a", call)


def test_flock_beside_run(mount):
    plain = holder(mount, mount.path, "a")
    assert mount.txfs("run", "--", "flock", "-n", "a", "true", check=False).returncode == 1
    finish(plain)
    mount.shell("flock a txfs run -- sh -c 'echo new > a'")
    assert (mount.path / "a").read_text() == "new\n"


@LOCKS
@pytest.mark.parametrize("end", ["commit", "abort"])
def test_a_transaction_keeps_its_locks_toward_outsiders_only(mount, lock, end):
    view, other, call = mount.begin(), mount.begin(), lock.__name__
    with opened(view / "a", os.O_RDWR) as file:
        lock(file, NOW)
        assert not is_free(view / "a", call)
    assert is_free(view / "a", call)
    assert not is_free(mount.path / "a", call, "LOCK_SH") and not is_free(other / "a", call)
    getattr(mount, end)(view)
    assert is_free(mount.path / "a", call)


def test_a_waiter_gets_the_lock_with_the_commit_and_sees_it(mount):
    view = mount.begin("t")
    execute("flock", "a", "sh", "-c", "echo new > b", cwd=view)
    assert (mount.path / "b").read_text() == "old\n"
    waiter = mount.start("flock", "a", "cat", "b")
    wait_for_waiters(mount)
    [wait] = mount.status()["lock_waits"]
    assert (wait["pid"], wait["path"], wait["lock"]) == (waiter.pid, "a", "flock")
    assert [one["transaction"] for one in wait["holders"]] == ["t"]
    mount.commit(view)
    assert finish(waiter) == "new\n"


def test_read_only_views_keep_to_themselves(mount):
    mount.ctl("snapshot create s")
    holder(mount, mount.path, "a")
    for root in mount.begin("--read-only"), mount.path / ".txfs/snapshots/s":
        with opened(root / "a") as one, opened(root / "a") as two, opened(root / "b") as three:
            fcntl.flock(one, NOW)
            fcntl.flock(three, NOW)
            with fails_with(errno.EAGAIN):
                fcntl.flock(two, NOW)
            assert is_free(mount.path / "b")


def test_who_owns_a_lock_and_when_it_goes(mount):
    def ofd(file, command, how, start=0, length=0):
        answer = fcntl.fcntl(file, command, FLOCK_STRUCT.pack(how, 0, start, length, 0))
        return FLOCK_STRUCT.unpack(answer)

    path = mount.path / "a"
    with opened(path, os.O_RDWR) as file:
        fcntl.lockf(file, NOW, 5, 10)
        with opened(path, os.O_RDWR) as second:
            found = ofd(second, fcntl.F_OFD_GETLK, fcntl.F_RDLCK)
            assert found[:4] == (fcntl.F_WRLCK, 0, 10, 5)
        assert is_free(path, "lockf"), "closing any descriptor ends a process's locks"
        ofd(file, fcntl.F_OFD_SETLK, fcntl.F_WRLCK)
        fcntl.flock(file, NOW)
        os.close(os.dup(file))
        assert not is_free(path, "lockf") and not is_free(path)
    assert is_free(path, "lockf") and is_free(path)


@pytest.mark.parametrize("where", ["plain", "view"])
def test_any_signal_ends_a_wait(mount, where):
    holder(mount, mount.path, "a")
    root = mount.path if where == "plain" else mount.begin("t")
    assert (
        execute("flock", "-w", "0.1", "-E", "7", "a", "true", cwd=root, check=False).returncode == 7
    )
    waiter = mount.start("flock", "a", "true", cwd=root)
    wait_for_waiters(mount)
    if where == "view":
        entry = mount.transactions()["t"]
        assert (entry["state"], entry["waiting_for"][0]["path"]) == ("waiting", "a")
    os.kill(waiter.pid, signal.SIGINT)
    assert has_exited(waiter.pid, 10)
    wait_for_waiters(mount, 0)


def test_a_transaction_waits_lock_wait_at_most_and_a_plain_program_longer(make_mount):
    mount = make_mount("lock_wait=0.3,plain_wait=0.1")
    (mount.path / "a").touch()
    plain = holder(mount, mount.path, "a")
    waiter = mount.start("flock", "a", "true")
    result = mount.txfs("run", "--", "flock", "a", "true", check=False)
    assert result.returncode == 75 and f"conflict on a with process {plain.pid}" in result.stderr
    finish(plain)
    finish(waiter)


@pytest.mark.parametrize("first", ["plain", "view"])
def test_a_deadlock_costs_a_transaction_at_once(mount, first):
    view = mount.begin()
    one = holder(mount, mount.path if first == "plain" else mount.begin(), "a", "b")
    two = holder(mount, view, "b", "a")
    go_on(one)
    wait_for_waiters(mount)
    go_on(two)
    assert two.stdout.readline() == f"{errno.EDEADLK}\n" and one.stdout.readline() == "locked\n"
    assert "conflict on a" in doom_of(mount, view)


def test_a_deadlock_of_a_lock_and_a_write(mount):
    first, second = mount.begin(), mount.begin()
    finish(holder(mount, first, "a"))
    with opened(first / "b", os.O_WRONLY) as file:
        (second / "b").write_text("second")
        waiter = mount.start("flock", "a", "true", cwd=second)
        wait_for_waiters(mount)
        with fails_with(errno.EDEADLK):
            os.write(file, b"first")
    finish(waiter)


def test_an_outsider_that_holds_the_lock_and_waits_to_write_wins(mount):
    view = mount.begin()
    (view / "b").write_text("transaction")
    with opened(mount.path / "a", os.O_RDWR) as file:
        fcntl.lockf(file, NOW)
        waiter = python(mount, "import fcntl; fcntl.lockf(open('a', 'r+'), 2)", cwd=view)
        wait_for_waiters(mount)
        Background((mount.path / "b").write_text, "plain").result()
    assert waiter.wait() and "waiting to write" in doom_of(mount, view)


def test_plain_programs_still_hear_of_their_deadlock(mount):
    one = holder(mount, mount.path, "a", "b", call="lockf")
    two = holder(mount, mount.path, "b", "a", call="lockf")
    go_on(one)
    wait_for_waiters(mount)
    go_on(two)
    assert two.stdout.readline() == f"{errno.EDEADLK}\n"
    finish(two)
    assert one.stdout.readline() == "locked\n"


@pytest.mark.parametrize("change", ["echo new > a", "rm a", "echo new > c; mv c a"])
def test_a_commit_waits_for_outsiders_locks_on_what_it_locked_and_changed(mount, change):
    view = mount.begin()
    plain = holder(mount, mount.path, "a", mode="LOCK_SH")
    execute("flock", "-s", "a", "sh", "-ec", change, cwd=view)
    commit = Background(mount.commit, view)
    wait_for_waiters(mount)
    assert (mount.path / "a").read_text() == "old\n"
    finish(plain)
    commit.result()
    assert not (mount.path / "a").exists() or (mount.path / "a").read_text() == "new\n"


def test_then_it_is_a_conflict_that_names_file_and_process(make_mount):
    mount = make_mount("lock_wait=0.2")
    mount.shell("echo old > a; txfs snapshot create s; echo now > a")
    plain = holder(mount, mount.path, "a", call="lockf", mode="LOCK_SH")
    for command in "run -- flock a sh -c 'echo new > a'", "snapshot restore s":
        result = mount.shell(f"txfs {command}", check=False)
        assert result.returncode == 75 and f"on a with process {plain.pid} (python" in result.stderr
    assert (mount.path / "a").read_text() == "now\n"
    finish(plain)
    mount.txfs("snapshot", "restore", "s")
    assert (mount.path / "a").read_text() == "old\n"


def test_a_prepared_transaction_keeps_its_locks_through_a_kill(mount):
    view = mount.begin("t")
    execute("flock", "-s", "a", "flock", "-s", "b", "sh", "-c", "echo new > a", cwd=view)
    mount.ctl("prepare t")
    for _ in range(2):
        assert not is_free(mount.path / "a", "lockf", "LOCK_SH")
        assert is_free(mount.path / "b", mode="LOCK_SH") and not is_free(mount.path / "b")
        mount.kill()
        mount.remount()
    mount.commit("t")
    assert is_free(mount.path / "a", "lockf") and is_free(mount.path / "b")


def test_a_lock_brings_what_outsiders_stored_in_a_mapping_under_it(mount):
    with opened(mount.path / "b", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        with opened(mount.path / "a") as lock:
            fcntl.flock(lock, NOW)
            mapping[:3] = b"new"
        view = mount.begin()
        with opened(view / "a") as lock:
            fcntl.flock(lock, NOW)
            assert (view / "b").read_text() == "new\n"


@pytest.mark.parametrize("locks_first", [False, True])
def test_half_work_counts_also_when_it_is_seen_through_another_transaction(mount, locks_first):
    mount.shell("touch lock c")
    first, second = mount.begin(), mount.begin()
    (first / "c").read_text(), (second / "b").read_text()
    mount.shell("flock lock sh -c 'echo 2 > a; echo 2 > b'")
    if locks_first:
        execute("flock", "lock", "true", cwd=first)
    (second / "c").write_text("so the first comes before this, and before the change to b")
    mount.commit(second)
    execute("flock", "lock", "sh", "-c", "cat a b > out", cwd=first, check=False)
    with pytest.raises(OSError, match="conflict on lock"):
        mount.commit(first)


def test_a_lock_never_shows_half_of_what_an_outsider_did_under_it(mount):
    mount.shell("touch lock c")
    before = mount.begin()
    (before / "c").read_text()
    (mount.path / "c").write_text("from here on, it sees the past")
    (before / "a").read_text(), (before / "b").read_text()
    torn, whole = mount.begin(), mount.begin()
    (torn / "b").read_text()
    mount.shell("flock lock sh -c 'echo 2 > a; echo 2 > b'")
    assert execute("flock", "lock", "cat", "a", "b", cwd=torn, check=False).stdout == ""
    assert "conflict on lock" in doom_of(mount, torn)
    assert execute("flock", "-s", "lock", "cat", "a", "b", cwd=before).stdout == "old\nold\n"
    assert execute("flock", "-s", "lock", "cat", "a", "b", cwd=whole).stdout == "2\n2\n"


def sql(mount, statement, *options):
    return mount.txfs("run", *options, "--", "sqlite3", "db", statement, check=False)


@pytest.mark.parametrize("granularity", ["page", "byte"])
def test_a_job_beside_an_idle_user_of_a_write_ahead_log(mount, granularity):
    with closing(sqlite3.connect(mount.path / "db", isolation_level=None)) as plain:
        plain.executescript("PRAGMA journal_mode=wal; CREATE TABLE t(x); INSERT INTO t VALUES(1)")
        job = sql(mount, "INSERT INTO t VALUES(2)", "--granularity", granularity)
        assert job.returncode == 75 and f"db-shm with process {os.getpid()}" in job.stderr
        plain.execute("INSERT INTO t VALUES(3)")
    assert sql(mount, "INSERT INTO t VALUES(4)", "--granularity", granularity).returncode == 0
    assert sql(mount, "SELECT x FROM t; PRAGMA integrity_check").stdout == "1\n3\n4\nok\n"


def test_a_select_beside_a_half_done_write(mount):
    with closing(sqlite3.connect(mount.path / "db", isolation_level=None)) as plain:
        plain.executescript("CREATE TABLE t(x); PRAGMA cache_size=10; BEGIN")
        for _ in range(300):
            plain.execute("INSERT INTO t VALUES(randomblob(10000))")
        job = sql(mount, "SELECT count(*) FROM t")
        assert job.returncode and "locked" in job.stderr
        plain.execute("COMMIT")
    assert sql(mount, "SELECT count(*) FROM t; PRAGMA integrity_check").stdout == "300\nok\n"


def test_the_mount_stops_while_programs_wait(mount):
    holder(mount, mount.path, "a")
    waiter = mount.start("flock", "a", "true")
    wait_for_waiters(mount)
    os.kill(mount.pid, signal.SIGTERM)
    assert has_exited(mount.pid, 20) and waiter.wait(20)
