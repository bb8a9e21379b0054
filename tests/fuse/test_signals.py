"""Ctrl-C frees every kind of waiter, and only that one."""

import os
import signal
import time

import pytest

from tests.support.mounts import has_exited
from tests.support.waiting import PATIENT, finish, opened, python, wait_for_waiters

# Each runs in a view, or at the mount's root if it starts with "plain".
WAITS = {
    "lookup": "os.stat('d/new')",
    "lookup in the root": "os.stat('new')",
    "listing": "os.listdir('d')",
    "read": "os.read(os.open('file', os.O_RDONLY), 1)",
    "write": "os.write(os.open('file', os.O_WRONLY), b'x')",
    "cached write": "os.write(os.open('file', os.O_RDWR), b'x')",
    "truncate": "os.truncate('file', 0)",
    "ctl": "os.write(os.open('.txfs/ctl', os.O_RDWR), b'lock file')",
    "xattr": "os.setxattr('.', 'user.txfs.ctl', b'lock file')",
    "plain create": "os.mkdir('d/new')",
    "plain write": "os.write(os.open('file', os.O_WRONLY), b'x')",
    "plain commit_files": "os.write(os.open('.txfs/ctl', os.O_RDWR), b'commit_files delete new')",
}


@pytest.fixture
def held(make_mount):
    mount = make_mount(PATIENT + ",concurrency=locking")
    mount.shell("mkdir d; echo old > file")
    holder = mount.begin("holder")
    (holder / "new").touch()
    (holder / "d/new").touch()
    with opened(holder / "file", os.O_WRONLY) as file:
        os.write(file, b"new")
    return mount


def interrupt(pid, number=signal.SIGINT):
    """The daemon looks five times a second. The rest of the allowance is for a busy machine."""
    os.kill(pid, number)
    assert has_exited(pid, 10)


@pytest.mark.parametrize("handler", ["signal.default_int_handler", "signal.SIG_DFL"])
def test_ctrl_c_frees_a_waiter(held, handler):
    for kind, call in WAITS.items():
        plain = kind.startswith("plain")
        root = held.path if plain else held.begin()
        program = f"import os, signal; signal.signal(signal.SIGINT, {handler}); {call}"
        waiter = python(held, program, cwd=root)
        wait_for_waiters(held)
        started = time.monotonic()
        interrupt(waiter.pid)
        print(f"{kind}: {time.monotonic() - started:.2f} s")
        assert waiter.wait() == -signal.SIGINT, kind
        if not plain:
            held.abort(root)
        wait_for_waiters(held, 0)


@pytest.mark.parametrize("name", ["file", ".txfs/ctl"])
def test_a_descriptor_whose_opener_has_gone(held, name):
    program = f"""if True:
        import os
        file = os.open("{name}", os.O_WRONLY)
        if heir := os.fork():
            print(heir, flush=True)
        else:
            os.write(file, b"lock file")
    """
    opener = python(held, program, cwd=held.begin())
    heir = int(opener.stdout.readline())
    opener.wait()
    wait_for_waiters(held)
    interrupt(heir, signal.SIGKILL)


def test_a_commit_that_waits_for_a_write_back(make_mount):
    mount = make_mount(PATIENT + ",concurrency=locking")
    (mount.path / "file").write_text("old")
    (mount.begin() / "file").read_text()
    view = mount.begin("t")
    program = """if True:
        import mmap, os, time
        mapping = mmap.mmap(os.open("file", os.O_RDWR), 0)
        mapping[0] = 0
        print(flush=True)
        time.sleep(100)
    """
    python(mount, program, cwd=view).stdout.readline()
    committer = mount.start("sh", "-c", "echo commit > .txfs/ctl", cwd=view)
    wait_for_waiters(mount)
    interrupt(committer.pid)
    assert mount.transactions()["t"]["state"] == "waiting"


def test_other_waiters_and_other_signals_are_left_alone(held):
    program = """if True:
        import os, signal
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
        os.link("d/new", "d/second")
        signal.setitimer(signal.ITIMER_REAL, 0)
    """
    view = held.begin()
    ticking = python(held, program, cwd=view)
    with opened(held.path / "file", os.O_WRONLY) as file:
        innocent = held.start("printf", "X", stdout=file)
        wait_for_waiters(held, 2)
        # This one queues in the kernel, behind the innocent write.
        queued = held.start("printf", "Y", stdout=file).pid
        victim = held.start("sh", "-c", "echo lock file > .txfs/ctl", cwd=held.begin())
        wait_for_waiters(held, 3)
        os.kill(queued, signal.SIGINT)
        interrupt(victim.pid)
        time.sleep(0.5)
    held.commit("holder")
    finish(innocent)
    finish(ticking)
