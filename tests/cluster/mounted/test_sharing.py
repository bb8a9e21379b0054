"""What is done on one host holds on all."""

import errno
import fcntl
import itertools
import mmap
import os

import pytest

from tests.cluster.mounted.hosts import increment, new_cluster
from tests.support.commands import tree
from tests.support.mounts import execute, txfs, wait_until
from tests.support.waiting import Background, fails_with, finish, opened, python
from tests.views.test_inotify import Watcher

_numbers = itertools.count()


@pytest.fixture(scope="module")
def cluster():
    with new_cluster("plain_wait=1") as cluster:
        yield cluster


@pytest.fixture
def hosts(cluster):
    with cluster.guarded() as hosts:
        yield hosts
        for host in hosts:
            for name in host.transactions():
                host.abort(name)


@pytest.fixture
def d(hosts):
    """The name of a new directory."""
    name = f"test{next(_numbers)}"
    (hosts[0].path / name).mkdir()
    return name


def test_a_commit_shows_at_once_through_warm_caches(hosts, d):
    def seen(host):
        home = host.path / d
        names = [name for name in ("0", "1") if (home / name).exists()]
        status = (home / "f").stat()
        return tree(home), names, status.st_mode & 0o777, os.getxattr(home / "f", "user.turn")

    for turn in range(9):
        writer, text = hosts[turn % 3], b"%d" % turn * (3000 * (turn % 4) + 1)
        view = writer.begin() if turn % 2 else writer.path
        (view / d / "f").write_bytes(text)
        (view / d / "f").chmod(0o600 + turn)
        os.setxattr(view / d / "f", "user.turn", b"%d" % turn)
        (view / d / str(1 - turn % 2)).unlink(missing_ok=True)
        (view / d / (name := str(turn % 2))).write_bytes(text)
        if turn % 2:
            writer.commit(view)
        for host in hosts:
            assert seen(host) == ({"f": text, name: text}, [name], 0o600 + turn, b"%d" % turn)


def test_open_files_and_mappings_follow_another_host(hosts, d):
    a, b, _ = hosts
    (a.path / d / "f").write_bytes(b"old")
    with opened(b.path / d / "f") as file, mmap.mmap(file, 3, prot=mmap.PROT_READ) as mapped:
        assert (os.pread(file, 9, 0), mapped[:]) == (b"old", b"old")
        a.ctl(f"commit_files put {d}/f newer")
        assert (mapped[:], os.pread(file, 9, 0)) == (b"new", b"newer")


def test_three_hosts_increment_one_counter(hosts, d):
    (hosts[0].path / d / "n").write_text("0")

    def work(host):
        for _ in range(15):
            increment(host, f"{d}/n")
            view = host.begin()
            host.ctl(f"add {d}/sum 1", view)
            host.commit(view)

    for worker in [Background(work, host) for host in hosts]:
        worker.result(100)
    for host in hosts:
        assert [int((host.path / d / name).read_text()) for name in ("n", "sum")] == [45, 45]


def test_plain_appends_from_all_hosts_overwrite_nothing(hosts, d):
    def work(number, host):
        with opened(host.path / d / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT) as log:
            for line in range(20):
                os.write(log, b"%d %d\n" % (number, line))

    for worker in [Background(work, *numbered) for numbered in enumerate(hosts)]:
        worker.result()
    lines = (hosts[0].path / d / "log").read_text().splitlines()
    assert sorted(lines) == sorted(f"{number} {line}" for number in range(3) for line in range(20))


def test_different_names_and_pages_do_not_conflict(hosts, d):
    (hosts[0].path / d / "f").write_bytes(bytes(3 << 12))
    views = [host.begin() for host in hosts]
    for number, view in enumerate(views):
        (view / d / str(number)).write_text("mine")
        with opened(view / d / "f", os.O_WRONLY) as file:
            os.pwrite(file, b"%d" % number * 4096, number << 12)
    for host, view in zip(hosts, views, strict=True):
        host.commit(view)
    pages = b"".join(digit * 4096 for digit in (b"0", b"1", b"2"))
    assert tree(hosts[0].path / d) == {"0": b"mine", "1": b"mine", "2": b"mine", "f": pages}


def test_an_open_transaction_is_unseen_and_holds_its_files(hosts, d):
    a, b, c = hosts
    (a.path / d / "f").write_text("old")
    instant = c.begin("--read-only")
    view = a.begin()
    (view / d / "f").write_text("new")
    with fails_with(errno.EBUSY):
        (b.path / d / "f").write_text("plain")
    assert (b.path / d / "f").read_text() == "old"
    a.commit(view)
    assert ((b.path / d / "f").read_text(), (instant / d / "f").read_text()) == ("new", "old")


def test_a_deadlock_across_hosts_has_one_victim(hosts, d):
    def finish_with(host, view, name):
        try:
            (view / d / name).write_text(view.name)
            return bool(host.commit(view))
        except OSError as error:
            assert error.errno == errno.EDEADLK
            return False

    _, b, c = hosts
    left, right = b.begin("left"), c.begin("right")
    (left / d / "x").write_text("left")
    (right / d / "y").write_text("right")
    ends = Background(finish_with, b, left, "y"), Background(finish_with, c, right, "x")
    won = [end.result() for end in ends]
    assert sorted(won) == [False, True]
    assert set(tree(hosts[0].path / d).values()) == {b"left" if won[0] else b"right"}


def test_a_file_open_on_one_host_outlives_its_removal_on_another(hosts, d):
    a, b, c = hosts
    data = os.urandom(300_000)
    (a.path / d / "f").write_bytes(data)
    with opened(b.path / d / "f", os.O_RDWR) as file:
        (c.path / d / "f").unlink()
        for host in a, c:
            (host.path / d / "other").write_bytes(os.urandom(2 << 20))
        os.pwrite(file, b"more", len(data))
        assert os.pread(file, 1 << 20, 0) == data + b"more" and os.fstat(file).st_nlink == 0
    assert os.listdir(b.path / d) == ["other"]


def test_snapshots_and_dumps_belong_to_the_store(hosts, d, scratch):
    a, b, c = hosts
    (a.path / d / "f").write_text("monday")
    assert os.listdir(c.path / ".txfs/snapshots") == []
    b.ctl("snapshot create monday")
    (a.path / d / "f").write_text("tuesday")
    assert (c.path / ".txfs/snapshots/monday" / d / "f").read_text() == "monday"
    dump = c.txfs("dump", "monday", text=False).stdout
    txfs("load", scratch / "copy", input=dump, text=False)
    txfs("export", scratch / "copy", scratch / "tree")
    assert tree(scratch / "tree" / d) == {"f": b"monday"}
    c.ctl(f"snapshot restore monday {d}")
    a.ctl("snapshot delete monday")
    assert tree(b.path / d) == {"f": b"monday"}
    assert not (c.path / ".txfs/snapshots/monday").exists()


def test_branches_belong_to_the_store(hosts, d):
    a, b, c = hosts
    a.ctl("branch create work")
    for host in b, c, a:
        with (host.path / ".txfs/branches/work" / d / "f").open("a") as file:
            file.write("x")
    assert tree(b.path / ".txfs/branches/work" / d) == {"f": b"xxx"} and tree(a.path / d) == {}
    c.ctl("branch merge work --delete")
    assert tree(b.path / d) == {"f": b"xxx"} and a.ctl("branch list")["branches"] == []


@pytest.mark.parametrize("command", ["branch delete busy", "branch merge busy --delete"])
def test_a_branch_stays_while_another_host_works_in_it(hosts, d, command):
    a, b, _ = hosts
    a.ctl("branch create busy")
    there = b.path / ".txfs/branches/busy"
    with opened(there / d / "f", os.O_WRONLY | os.O_CREAT) as file:
        with pytest.raises(OSError, match=r"on host \d+ .* still at work"):
            a.ctl(command)
        os.write(file, b"work")
    (there / ".txfs/tx/open").mkdir()
    with pytest.raises(OSError, match=r"on host \d+ .* is open in the branch"):
        a.ctl(command)
    (there / ".txfs/tx/open").rmdir()
    (there / d / "g").write_text("more")
    b.ctl("sync")  # The kernel tells of a close later.
    a.ctl(command)
    assert tree(b.path / d) == ({"f": b"work", "g": b"more"} if "merge" in command else {})


def test_a_restore_does_not_write_into_a_file_that_another_host_has_open(hosts, d):
    a, b, _ = hosts
    (a.path / d / "f").write_text("secret")
    a.ctl("snapshot create before")
    (a.path / d / "f").write_text("public")
    with opened(b.path / d / "f") as file:
        a.ctl(f"snapshot restore before {d}")
        assert (os.read(file, 99), (b.path / d / "f").read_text()) == (b"public", "secret")
    a.ctl("snapshot delete before")


@pytest.mark.parametrize("verdict", ["commit", "abort"])
def test_a_transaction_prepared_on_one_host_is_resolved_on_another(hosts, d, verdict):
    a, b, c = hosts
    (a.path / d / "f").write_text("abort")
    (b.begin("payment") / d / "f").write_text("commit")
    b.ctl("prepare payment")
    with fails_with(errno.EBUSY):
        (a.path / d / "f").write_text("plain")
    assert c.transactions()["payment"]["state"] == "prepared"
    c.ctl(f"{verdict} payment")
    assert [(host.path / d / "f").read_text() for host in hosts] == [verdict] * 3
    assert b.transactions() == {}
    (a.path / d / "f").write_text("free again")


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_program_s_lock_holds_on_every_host(hosts, d, lock):
    _, b, c = hosts
    (b.path / d / "f").touch()
    with opened(b.path / d / "f", os.O_RDWR) as one, opened(c.path / d / "f", os.O_RDWR) as other:
        for file in one, other:
            lock(file, fcntl.LOCK_SH)
        lock(other, fcntl.LOCK_UN)
        with fails_with(errno.EAGAIN, errno.EACCES):
            lock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        waiter = Background(lock, other, fcntl.LOCK_EX)
        os.write(one, b"under the lock")
        assert waiter.is_alive()
        lock(one, fcntl.LOCK_UN)
        waiter.result()
        assert os.read(other, 99) == b"under the lock"


@pytest.mark.parametrize("command", ["snapshot restore {d} {d}", "branch merge {d} --delete"])
def test_a_restore_or_a_merge_waits_for_a_lock_on_another_host(hosts, d, command):
    a, b, c = hosts
    if "snapshot" in command:
        a.ctl(f"commit_files put {d}/f after")
        a.ctl(f"snapshot create {d}")
    (a.path / d / "f").write_text("before")
    if "branch" in command:
        a.ctl(f"branch create {d}")
        (a.path / ".txfs/branches" / d / d / "f").write_text("after")
    with opened(b.path / d / "f", os.O_RDWR) as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        change = Background(c.ctl, command.format(d=d))
        wait_until(lambda: c.status()["lock_waits"])
        assert os.pread(file, 9, 0) == b"before"
    change.result()
    assert (b.path / d / "f").read_text() == "after"
    if "snapshot" in command:
        b.ctl(f"snapshot delete {d}")


def test_stores_through_mappings_on_two_hosts_are_both_kept(hosts, d):
    a, b, c = hosts
    (a.path / d / "f").write_bytes(b"." * 16)
    with (
        opened(a.path / d / "f", os.O_RDWR) as one,
        opened(b.path / d / "f", os.O_RDWR) as other,
        mmap.mmap(one, 16) as first,
        mmap.mmap(other, 16) as second,
    ):
        first[6:8], second[8:10] = b"aa", b"bb"
        first.flush()
        second.flush()
    assert (c.path / d / "f").read_bytes() == b"......aabb......"


def test_a_file_that_is_used_by_mapping_is_one_host_s_from_its_lock_on(hosts, d):
    """As LMDB uses its lock file: a program that is not the first locks, and only then maps."""
    a, b, c = hosts
    (a.path / d / "f").write_bytes(b"mutex")
    with opened(a.path / d / "f", os.O_RDWR) as file, mmap.mmap(file, 5) as mapped:
        mapped[:] = b"ready"
    with opened(b.path / d / "f", os.O_RDWR) as one, opened(c.path / d / "f", os.O_RDWR) as other:
        fcntl.lockf(one, fcntl.LOCK_SH)
        with fails_with(errno.ENOLCK):
            fcntl.lockf(other, fcntl.LOCK_SH)
        fcntl.lockf(one, fcntl.LOCK_UN)
        fcntl.lockf(other, fcntl.LOCK_SH)


def test_a_transaction_gives_way_to_the_holder_of_the_lock_that_it_waits_for(hosts, d):
    """Else that program's write would fail in the middle of what the lock guards."""
    _, b, c = hosts
    b.ctl(f"commit_files put {d}/lock '' put {d}/data old")
    view = c.begin()
    (view / d / "data").read_text()
    with opened(b.path / d / "lock") as held, opened(view / d / "lock") as wanted:
        fcntl.flock(held, fcntl.LOCK_EX)
        waiter = Background(fcntl.flock, wanted, fcntl.LOCK_EX)
        wait_until(lambda: c.status()["lock_waits"])
        (b.path / d / "data").write_text("new")
        with fails_with(errno.EDEADLK):
            waiter.result()


def test_a_large_commit_reaches_the_others(hosts, d):
    a, b, c = hosts
    files = {str(number): os.urandom(900) for number in range(400)} | {"big": os.urandom(5 << 20)}
    view = a.begin()
    for name, data in files.items():
        (view / d / name).write_bytes(data)
    a.commit(view)
    (c.path / d / "big").write_bytes(files["big"])
    assert tree(b.path / d) == files


def test_git_works_from_every_host(hosts, d):
    git = f"git -C {d} -c user.name=x -c user.email=x@example.com"
    hosts[0].shell(f"{git} init -q")
    for host, run in zip(hosts, ("shell", "run", "shell"), strict=True):
        getattr(host, run)(f"echo line >> {d}/f; {git} add f; {git} commit -qm more")
    report = hosts[0].shell(f"{git} gc -q; {git} fsck; {git} status -s; {git} rev-list --count @")
    assert report.stdout == "3\n"


def test_watchers_hear_of_other_hosts(hosts, d):
    a, b, c = hosts
    (a.path / d / "old").touch()
    b.ctl("sync --events")
    watcher, heard = Watcher(b, d), set()
    try:
        a.ctl(f"commit_files put {d}/committed text delete {d}/old")
        (c.path / d / "plain").write_text("text")
        expected = {f"CREATE {d}/committed", f"DELETE {d}/old", f"CREATE {d}/plain"}
        wait_until(lambda: heard.update(watcher.events()) or heard >= expected, 20)
        (a.path / d / "last").mkdir()
        b.ctl("sync --events")
        assert any(event.endswith(f" {d}/last") for event in watcher.events())
    finally:
        os.close(watcher.descriptor)


INSERTING = """if True:
    import sqlite3, sys
    path, mode, name = sys.argv[1:]
    done = 0
    try:
        database = sqlite3.connect(path, timeout=60, isolation_level=None)
        database.execute(f"PRAGMA journal_mode = {mode}")
        database.execute("SELECT count(*) FROM rows").fetchall()
    except sqlite3.OperationalError:
        database = None
    print("open", flush=True)
    sys.stdin.readline()
    while database and done < 10:
        database.execute("INSERT INTO rows VALUES (?, randomblob(1500))", [name])
        done += 1
    print(done)
"""


@pytest.mark.parametrize("mode", ["delete", "truncate", "persist", "memory", "off", "wal"])
def test_sqlite_on_two_hosts_loses_nothing(hosts, d, mode):
    def query(host, sql):
        return execute("sqlite3", host.path / d / "db", sql).stdout.split()

    query(hosts[0], f"PRAGMA journal_mode = {mode}; CREATE TABLE rows (name, filler)")
    writers = []
    for name, host in zip("bc", hosts[1:], strict=True):
        writers.append(python(host, INSERTING, f"{d}/db", mode, name, stdin=-1))
        assert writers[-1].stdout.readline() == "open\n"
    for writer in writers:
        print(file=writer.stdin, flush=True)
    done = [int(finish(writer)) for writer in writers]
    assert done == ([10, 0] if mode == "wal" else [10, 10])
    counts = "SELECT sum(name = 'b'), sum(name = 'c') FROM rows; PRAGMA integrity_check"
    assert query(hosts[0], counts) == [f"{done[0]}|{done[1]}", "ok"]
    assert query(hosts[2], "INSERT INTO rows VALUES ('late', 0); SELECT changes()") == ["1"]
