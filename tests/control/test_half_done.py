"""Neither a command nor a nested run is committed in part, and a refusal leaves nothing behind."""

import errno
import fcntl
import os

import pytest

from tests.support.waiting import (
    PATIENT,
    Background,
    fails_with,
    opened,
    promptly,
    wait_for_waiters,
)

CAPABILITY = b"\1\0\0\2\1" + bytes(15)


@pytest.mark.parametrize("command", ["commit", "prepare", "savepoint s", "rollback before"])
def test_a_command_that_waits_cannot_be_cut_in_two(make_mount, command):
    mount = make_mount(PATIENT)
    mount.shell("printf old > a; printf old > b")
    holder, tx = mount.begin("holder"), mount.begin("t")
    mount.ctl("lock b", holder)
    mount.ctl("savepoint before", tx)
    both = Background(mount.ctl, "commit_files put a new put b new", tx)
    wait_for_waiters(mount)
    with fails_with(errno.EBUSY):
        mount.ctl(command, tx)
    mount.abort(holder)
    both.result()
    mount.commit(tx)
    assert mount.shell("cat a b").stdout == "newnew"


def test_a_run_does_not_commit_half_of_a_nested_run(mount):
    inner = "txfs run -- sh -c 'echo > half; sleep 60' >/dev/null 2>&1 &"
    script = f"{inner} until [ -e half ]; do sleep 0.05; done"
    outer = mount.start(
        "sh", "-c", 'txfs run --linger 0 -- sh -c "$0"; echo $?; exec sleep 60', script
    )
    assert outer.stdout.readline() == "1\n"
    said = [outer.stderr.readline() for _ in range(3)]
    assert "left running" in said[0] and "half done" in "".join(said)
    assert os.listdir(mount.path) == []


@pytest.mark.parametrize("request_", ["add new 99999999999999999999", "commit_files put d/../x y"])
def test_a_refused_command_makes_no_file(mount, request_):
    tx = mount.begin("t")
    with fails_with(errno.ERANGE, errno.ENOENT):
        mount.ctl(request_, tx)
    mount.commit(tx)
    assert os.listdir(mount.path) == []


def test_a_descriptor_made_to_append_after_open_does_not_overwrite_a_commit(mount):
    with opened(mount.path / "log", os.O_WRONLY | os.O_CREAT) as log:
        fcntl.fcntl(log, fcntl.F_SETFL, os.O_APPEND)
        os.write(log, b"one\n")
        tx = mount.begin("t")
        mount.ctl(r'append log "committed\n"', tx)
        mount.commit(tx)
        os.write(log, b"two\n")
    assert (mount.path / "log").read_text() == "one\ncommitted\ntwo\n"


@pytest.mark.parametrize(
    "give",
    [
        lambda path: path.chmod(0o4755),
        lambda path: os.setxattr(path, "security.capability", CAPABILITY),
    ],
)
def test_a_privilege_is_not_given_to_an_uncommitted_write(make_mount, give):
    mount = make_mount("plain_wait=0.1")
    (mount.path / "tool").write_text("reviewed")
    tx = mount.begin("t")
    with opened(tx / "tool", os.O_WRONLY) as tool:
        os.write(tool, b"X")
    with fails_with(errno.EBUSY):
        give(mount.path / "tool")
    mount.commit(tx)
    give(mount.path / "tool")


def test_a_read_only_mount_refuses_writes_however_much_it_has_recovered(mount):
    for number in range(60):
        (mount.path / str(number)).write_bytes(b"x" * 3000)
    mount.ctl("sync")
    mount.kill()
    mount.remount("ro,cache_size=1M")
    with fails_with(errno.EROFS):
        promptly(os.mkdir, mount.path / "d")
    assert len(mount.run("ls").stdout.split()) == 60


@pytest.mark.parametrize("command", ["append tool 1", "add tool 1"])
def test_a_change_that_waited_still_takes_the_privilege_given_meanwhile(make_mount, command):
    mount = make_mount(PATIENT)
    (mount.path / "tool").write_text("1")
    giver, tx = mount.begin("giver"), mount.begin("t")
    os.setxattr(giver / "tool", "security.capability", CAPABILITY)
    change = Background(mount.ctl, command, tx)
    wait_for_waiters(mount)
    mount.commit(giver)
    change.result()
    mount.commit(tx)
    assert os.listxattr(mount.path / "tool") == []


def test_a_savepoint_may_take_the_name_of_a_finished_run(mount):
    tx = mount.begin("t")
    with opened(tx / ".txfs" / "ctl", os.O_RDWR) as ctl:
        for command in b"savepoint a --attached", b"release a", b"savepoint a":
            os.write(ctl, command)
    (tx / "f").touch()
    mount.commit(tx)
    assert os.listdir(mount.path) == ["f"]
