"""Programs on two hosts that would each work under their own copy of a mutex in a mapped file."""

import errno
import fcntl
import itertools
import mmap
import os

import pytest

from tests.cluster.mounted.hosts import new_cluster, paused
from tests.support.mounts import wait_until
from tests.support.waiting import finish, opened, promptly, python
from txfs.text import show

_numbers = itertools.count()

# As LMDB does: a shared lock for as long as it runs, and then only the mutex.
LATECOMER = """if True:
    import errno, fcntl, mmap, os, sys
    home, opening, change = sys.argv[1:]
    os.chdir(home)
    data = os.open("data", os.O_RDWR)
    pages = mmap.mmap(data, 3)
    if opening == "locks first":
        fcntl.flock(os.open("lock", os.O_RDONLY), fcntl.LOCK_SH)
    lock = os.open("lock", os.O_RDWR)
    if opening != "locks first":
        fcntl.lockf(lock, fcntl.LOCK_SH)
    if opening == "has a child":
        from subprocess import Popen
        writer = f"import os; input(); os.pwrite({lock}, b'bad', 4)"
        child = Popen([sys.executable, "-Sc", writer], stdin=-1, stderr=-1, pass_fds=[lock])
    mutex = mmap.mmap(lock, 8)
    print(flush=True)
    input()
    mutex[1] = ord("!")
    print(flush=True)
    input()
    try:
        exec(change)
        print("done", flush=True)
    except OSError as error:
        print(errno.errorcode[error.errno], flush=True)
    os._exit(0)
"""
WRITE, STORE = "os.pwrite(data, b'bad', 0)", "pages[:] = b'bad'; pages.flush()"
IN_THE_CHILD = """if b"Errno 5" in child.communicate(b"go")[1]: raise OSError(errno.EIO, "")"""
COMMIT = """if True:
    command = f"commit_files put {home}/data bad"
    os.write(os.open("../.txfs/ctl", os.O_RDWR), command.encode())
"""


@pytest.fixture(scope="module")
def cluster():
    with new_cluster("lease=2", size=2) as cluster:
        for host in cluster.hosts:
            host.expect_log(" WARNING ")
        yield cluster


@pytest.fixture
def hosts(cluster):
    with cluster.guarded() as hosts:
        yield hosts


@pytest.fixture
def d(hosts):
    (hosts[0].path / (name := f"test{next(_numbers)}")).mkdir()
    hosts[0].ctl(f"commit_files put {name}/lock ........ put {name}/data old")
    return name


def latecomer(host, *arguments):
    program = python(host, LATECOMER, *arguments, stdin=-1)
    assert program.stdout.readline() == "\n"
    return program


def step(program):
    print(file=program.stdin, flush=True)
    return program.stdout.readline().strip()


@pytest.mark.parametrize(
    ("opening", "change"),
    [
        ("opens first", WRITE),
        ("opens first", STORE),
        ("opens first", "os.unlink('data')"),
        ("opens first", "os.pwrite(lock, b'bad', 4)"),
        ("opens first", "mutex.flush()"),
        ("has a child", IN_THE_CHILD),
        ("opens first", COMMIT),
        ("locks first", WRITE),
    ],
)
def test_the_host_that_locked_later_is_refused_once_it_has_stored(hosts, d, opening, change):
    a, b = hosts
    with opened(a.path / d / "lock", os.O_RDWR) as lock, mmap.mmap(lock, 8) as mutex:
        for take in fcntl.lockf, fcntl.flock:
            take(lock, fcntl.LOCK_SH)
        program = latecomer(b, d, opening, change)
        step(program)
        mutex[0] = ord("a")
        (b.path / d / "bystander").write_text("goes on")
        assert step(program) == "EIO"
        finish(program)
        mutex.flush()
    for host in hosts:
        assert (host.path / d / "lock").read_text() == "a......."
        assert (host.path / d / "data").read_text() == "old"
    assert (
        f"has mapped {show(d + '/lock')}, but another host had locked it first" in b.log.read_text()
    )


def test_it_is_refused_in_a_branch_too(hosts, d):
    a, b = hosts
    a.ctl(f"branch create {d}")
    home = f".txfs/branches/{d}/{d}"
    with opened(a.path / home / "lock", os.O_RDWR) as lock:
        fcntl.lockf(lock, fcntl.LOCK_SH)
        program = latecomer(b, home, "opens first", "os.pwrite(lock, b'bad', 4)")
        step(program)
        assert step(program) == "EIO"
        finish(program)
    assert (a.path / home / "lock").read_text() == "........"


def test_it_changes_nothing_in_another_tree(hosts, d):
    a, b = hosts
    a.ctl(f"branch create {d}")
    homes = [d, f".txfs/branches/{d}/{d}"]
    for home, other in homes, homes[::-1]:
        with opened(a.path / home / "lock", os.O_RDWR) as lock:
            fcntl.lockf(lock, fcntl.LOCK_SH)
            change = f"os.unlink({str(b.path / other / 'data')!r})"
            program = latecomer(b, home, "opens first", change)
            step(program)
            assert step(program) == "EIO"
            finish(program)
        assert (a.path / other / "data").read_text() == "old"


def test_a_lock_hands_over_what_was_stored_in_another_tree(hosts, d):
    a, b = hosts
    a.ctl(f"branch create {d}")
    data = f".txfs/branches/{d}/{d}/data"
    with opened(a.path / data, os.O_RDWR) as file, mmap.mmap(file, 3) as pages:
        for name in "lock", "data":
            with opened(a.path / d / name) as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                pages[:] = b"new"
                fcntl.flock(lock, fcntl.LOCK_UN)
        with opened(b.path / d / "lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            assert (b.path / data).read_text() == "new"


def test_it_is_refused_even_if_the_first_host_has_left_meanwhile(hosts, d):
    a, b = hosts
    with opened(a.path / d / "lock", os.O_RDWR) as lock:
        fcntl.lockf(lock, fcntl.LOCK_SH)
        program = latecomer(b, d, "opens first", WRITE)
        step(program)
        (a.path / d / "data").write_text("new")
    assert step(program) == "EIO"
    assert (b.path / d / "data").read_text() == "new"


def test_it_may_map_the_file_once_it_has_it_to_itself(hosts, d):
    a, b = hosts
    with opened(b.path / d / "lock", os.O_RDWR) as later:
        with opened(a.path / d / "lock", os.O_RDWR) as first:
            for file in first, later:
                fcntl.lockf(file, fcntl.LOCK_SH)
            os.pwrite(later, b"w", 7)
            (b.path / d / "data").write_text("new")
        fcntl.lockf(later, fcntl.LOCK_EX)
        with mmap.mmap(later, 8) as mutex:
            mutex[0] = ord("b")
            mutex.flush()
    assert [(a.path / d / name).read_text() for name in ("lock", "data")] == ["b......w", "new"]


def test_a_program_that_held_a_mutex_while_its_host_was_out_changes_nothing(hosts, d):
    def is_back():
        try:
            return (b.path / d / "data").read_text()
        except OSError as error:
            assert error.errno == errno.EIO

    a, b = hosts
    programs = [latecomer(b, d, "opens first", change) for change in (WRITE, STORE)]
    for program in programs:
        step(program)
    b.ctl("sync")
    with paused(b), opened(a.path / d / "lock", os.O_RDWR) as lock:
        promptly(fcntl.lockf, lock, fcntl.LOCK_EX)
        (a.path / d / "data").write_text("new")
    wait_until(is_back)
    assert list(map(step, programs)) == ["EIO", "EIO"]
    assert [(host.path / d / "data").read_text() for host in hosts] == ["new", "new"]
