"""A request that waits holds locks in the kernel, which must not stop anyone else."""

import errno
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.mounts import execute, wait_until
from tests.support.waiting import (
    PATIENT,
    PROMPT,
    Background,
    fails_with,
    opened,
    promptly,
    wait_for_waiters,
    wait_until_blocked,
)

LOCKING = PATIENT + ",concurrency=locking"
PLAIN_CHANGES = {
    "create": lambda d: (d / "new").write_text("plain"),
    "mkdir": lambda d: (d / "new").mkdir(),
    "symlink": lambda d: (d / "new").symlink_to("x"),
    "link": lambda d: os.link(d / "other", d / "new"),
    "rename": lambda d: (d / "other").rename(d / "new"),
    "move": lambda d: (d.parent / "outside").rename(d / "new"),
    "unlink": lambda d: (d / "held").unlink(),
}


@pytest.fixture
def patient(make_mount):
    mount = make_mount(PATIENT)
    mount.shell("mkdir d; echo old | tee outside d/held d/other d/gone")
    return mount


def hold_names(mount):
    """A transaction with locks on d/new and d/held, whose commit needs the kernel's lock on d."""
    view = mount.begin()
    mount.ctl("lock d/new", view)
    (view / "d/temporary").write_text("new")
    (view / "d/temporary").rename(view / "d/held")
    (view / "d/gone").unlink()
    return view


def test_a_waiting_plain_change_stops_neither_readers_nor_the_commit(patient):
    d = patient.path / "d"
    for name, change in PLAIN_CHANGES.items():
        patient.shell("rm -rf d/*; echo old | tee outside d/held d/other d/gone")
        view = hold_names(patient)
        waiter = Background(change, d)
        wait_for_waiters(patient)
        assert sorted(promptly(os.listdir, d)) == ["gone", "held", "other"], name
        assert not promptly((d / "missing").exists)
        assert promptly((d / "held").read_text) == "old\n"
        promptly(patient.commit, view)
        waiter.result()
        assert os.path.lexists(d / "new") == (name != "unlink") == (d / "held").exists()
        assert not (d / "gone").exists()


def test_commit_and_abort_do_not_need_the_root_directory(make_mount):
    mount = make_mount(PATIENT)
    for ending in ("commit", "abort"):
        view = mount.begin()
        (view / ending).write_text("inside")
        # The kernel does not start bind again, so it waits with the directory locked.
        with socket.socket(socket.AF_UNIX) as server:
            waiter = Background(server.bind, str(mount.path / ending))
            wait_for_waiters(mount)
            promptly(mount.ctl, ending, view)
            if ending == "abort":
                waiter.result()
            else:
                with fails_with(errno.EADDRINUSE):
                    waiter.result()


def test_a_plain_change_that_cannot_leave_its_directory_gives_way(patient):
    view = hold_names(patient)
    (view / "d").chmod(0o700)
    waiter = Background((patient.path / "d").chmod, 0o711)
    wait_for_waiters(patient)
    promptly(patient.commit, view)
    with fails_with(errno.EBUSY):
        waiter.result()


def test_a_plain_write_gives_way_when_it_stops_the_commit_through_a_third_process(patient):
    view = hold_names(patient)
    (view / "d/other").write_text("new")
    with opened(patient.path / "d/other", os.O_WRONLY) as file:
        writer = Background(os.write, file, b"plain")
        wait_for_waiters(patient)
        remover = Background(os.unlink, patient.path / "d/other")
        wait_until_blocked(remover.native_id)
        promptly(patient.commit, view)
        with fails_with(errno.EBUSY):
            writer.result()
    remover.result()


@pytest.mark.parametrize("flags", [os.O_WRONLY, os.O_RDWR, os.O_WRONLY | os.O_APPEND])
def test_a_waiting_plain_write_stops_neither_readers_nor_the_commit(patient, flags):
    path, view = patient.path / "d/held", patient.begin()
    (view / "d/held").write_text("longer\n")
    with opened(path, flags) as file:
        writer = Background(os.write, file, b"X")
        wait_for_waiters(patient)
        if flags != os.O_RDWR:  # That write keeps its page locked.
            assert promptly(path.read_text) == "old\n"
        promptly(patient.commit, view)
        writer.result()
    assert path.read_text() == ("longer\nX" if flags & os.O_APPEND else "Xonger\n")


def test_plain_writers_give_up_with_ebusy(make_mount):
    mount = make_mount("plain_wait=0.1")
    mount.shell("mkdir d; echo old | tee outside d/held d/other d/gone")
    hold_names(mount)
    for change in PLAIN_CHANGES.values():
        for _ in range(2):
            with fails_with(errno.EBUSY):
                promptly(change, mount.path / "d")


@pytest.mark.parametrize("options", [PATIENT, LOCKING])
def test_a_move_does_not_keep_the_lock_of_the_whole_mount(make_mount, options):
    mount = make_mount(options)
    mount.shell("mkdir d e; touch d/a d/b")
    holder, mover = mount.begin("holder"), mount.begin("mover")
    (holder / "e/a").touch()
    waiter = Background(os.rename, mover / "d/a", mover / "e/a")
    promptly(os.rename, holder / "d/b", holder / "e/b")
    with fails_with(errno.EDEADLK):
        waiter.result()
    assert mount.transactions()["mover"]["state"] == "doomed"
    mount.commit(holder)


def test_waiting_readaheads_do_not_stop_plain_reads(make_mount):
    mount, count = make_mount(LOCKING), 40
    # When it is busy, the kernel reads a single page without any readahead.
    old = "old" * 8000
    for name in ("cold", *range(count)):
        mount.ctl(f"commit_files put {name} {old}")
    holder, reader = mount.begin(), mount.begin()
    for number in range(count):
        with opened(holder / str(number), os.O_WRONLY) as file:
            os.write(file, b"new")
    waiters = [Background((reader / str(number)).read_text) for number in range(count)]
    wait_for_waiters(mount, count)
    assert promptly((mount.path / "cold").read_text) == old
    mount.commit(holder)
    assert {waiter.result() for waiter in waiters} == {"new" + old[3:]}


def test_with_200_waiters_status_commit_and_abort_answer(patient):
    def queue(view):
        patient.ctl("lock d/held", view)
        patient.abort(view)

    holder, bystander = patient.begin(), patient.begin()
    patient.ctl("lock d/held", holder)
    (bystander / "a").touch()
    waiters = [Background(queue, patient.begin(f"w{number}")) for number in range(200)]
    wait_for_waiters(patient, 200)
    states = [entry["state"] for entry in promptly(patient.transactions).values()]
    assert states.count("waiting") == 200
    promptly(patient.commit, bystander)
    # Through the ctl of the very transaction whose command waits.
    promptly(patient.ctl, "abort", "w7")
    with fails_with(errno.ESTALE):
        waiters.pop(7).result()
    promptly(patient.commit, holder)
    for waiter in waiters:
        waiter.result()


ABORTS = {
    "rmdir": os.rmdir,
    "xattr on the view": lambda view: os.setxattr(view, "user.txfs.ctl", b"abort"),
    "xattr on its .txfs": lambda view: os.setxattr(view / ".txfs", "user.txfs.ctl", b"abort"),
    "xattr on .txfs": lambda view: os.setxattr(view.parent.parent, "user.txfs.ctl", b"abort t"),
    "ctl": lambda view: (view / ".txfs/ctl").write_text("abort"),
}


@pytest.mark.parametrize("way", ABORTS)
def test_every_way_to_abort_works_on_a_waiting_transaction(make_mount, way):
    mount = make_mount(LOCKING)
    mount.shell("mkdir d; echo old > file")
    holder = mount.begin()
    for path in ("locked", "d/locked", "file"):
        mount.ctl(f"lock {path}", holder)
    (holder / "made").touch()
    for path in ("locked", "d/locked", "file", "made"):
        view = mount.begin("t")
        waiter = Background((view / path).write_text, "late")
        wait_for_waiters(mount)
        promptly(ABORTS[way], view)
        with fails_with(errno.ESTALE, errno.ENOENT):
            waiter.result()
        assert "t" not in mount.transactions()


def test_rmdir_aborts_a_patient_reader(patient):
    (patient.begin() / "made").touch()
    waiter = Background(os.stat, (view := patient.begin()) / "made")
    wait_for_waiters(patient)
    promptly(view.rmdir)
    with fails_with(errno.ESTALE, errno.ENOENT):
        waiter.result()


def test_a_waiting_truncation_does_not_hide_the_length_of_a_commit(patient):
    path, first, second = patient.path / "outside", patient.begin(), patient.begin()
    patient.ctl("lock outside --range 0:1", second)
    with opened(path, os.O_RDWR) as file:
        assert os.pread(file, 100, 0) == b"old\n"
        os.truncate(first / "outside", 2)
        truncation = Background(os.ftruncate, file, 0)
        wait_for_waiters(patient)
        patient.commit(first)
        with fails_with(errno.EBUSY):
            truncation.result()
        assert os.pread(file, 100, 0) == b"ol"


def test_a_bounced_operation_in_a_view_goes_on(make_mount):
    mount = make_mount(LOCKING)
    holder, view = mount.begin(), mount.begin()
    for name in "ac":
        (holder / name).write_text("first")
    waiters = [
        Background((view / "a").read_text),
        Background((view / "c").write_text, "second"),
    ]
    wait_for_waiters(mount, 2)
    mount.commit(holder)
    assert waiters[0].result() == "first"
    waiters[1].result()
    assert (view / "c").read_text() == "second"


def test_a_command_in_an_xattr_does_not_keep_everyone_from_ctl(patient):
    patient.ctl("lock outside", holder := patient.begin())
    with fails_with(errno.EBUSY):
        promptly(
            os.setxattr, patient.path / ".txfs", "user.txfs.ctl", b"commit_files put outside x"
        )
    assert list(patient.transactions()) == [holder.name]


def test_a_request_that_is_taken_back_does_not_stop_the_daemon(make_mount, scratch):
    """The kernel withdraws the request of a killed process, here just before it is read."""
    mount, pause = make_mount(mounted=False), scratch / "pause"
    program = f"""if True:
        import os, sys, time, trio
        from txfs.cli.main import main

        async def wait_readable(descriptor, original=trio.lowlevel.wait_readable):
            await original(descriptor)
            if os.path.exists("{pause}"):
                open("{pause}d", "w").close()
                while os.path.exists("{pause}"):
                    time.sleep(0.01)
                os.unlink("{pause}d")

        trio.lowlevel.wait_readable = wait_readable
        sys.exit(main())
    """
    execute(sys.executable, "-c", program, "mount", mount.store, mount.path, "--log", mount.log)
    mount.pid = mount.status()["pid"]
    place = Path(f"/proc/{mount.pid}/wchan")
    asker = mount.start("sh", "-c", "read line; test -e missing", stdin=subprocess.PIPE)
    time.sleep(0.2)  # for the release of the status file to go through
    pause.touch()
    print(file=asker.stdin, flush=True)
    wait_until((scratch / "paused").exists)
    asker.kill()
    asker.wait()
    pause.unlink()
    wait_until(lambda: not (scratch / "paused").exists())
    time.sleep(0.1)
    wait_until(lambda: "poll" in place.read_text(), PROMPT)


def test_status_names_the_new_file_that_is_waited_for(mount):
    holder, waiter = mount.begin(), mount.begin()
    (holder / "zz").touch()
    assert mount.status(holder)["holds"] == ["zz"]
    mount.start("sh", "-c", f"echo lock zz > {waiter}/.txfs/ctl")
    wait_until(lambda: mount.status(waiter)["waiting_for"])
    assert mount.status(waiter)["waiting_for"] == [{"transaction": holder.name, "path": "zz"}]
