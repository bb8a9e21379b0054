"""Diffs and savepoints while `add` and `append` still wait for the commit."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.mounts import PATIENCE, wait_until
from tests.support.posix import listed, texts


@pytest.fixture
def send(shared_mount, home):
    """Sends commands about `count` and `log` in one transaction, and returns the last reply."""
    (home / "count").write_text("10\n")
    (home / "log").write_text("zero\n")

    def send(*requests):
        for request in requests:
            reply = shared_mount.ctl(request.replace("@", f"{home.name}/"), send.view)
        return reply

    send.view = shared_mount.begin()
    send.inside = send.view / home.name
    return send


def hunks(reply):
    return [change["patch"].rpartition("@@\n")[2] for change in reply["changes"]]


def test_a_diff_shows_the_result_and_keeps_others_free(shared_mount, home, send):
    reply = send("add @count 5", r'append @log "one\n"', r'append @new "n\n"', "diff --patch")
    assert listed(reply["changes"]) == [
        *(f"M {home.name}/count", f"M {home.name}/log", f"A {home.name}/new")
    ]
    assert hunks(reply) == ["-10\n+15\n", " zero\n+one\n", "+n\n"]
    rival = shared_mount.begin()
    shared_mount.ctl(f"add {home.name}/count 100", rival)
    shared_mount.ctl(rf'append {home.name}/log "rival\n"', rival)
    shared_mount.commit(rival)
    assert hunks(send("diff --patch"))[:2] == ["-110\n+115\n", " zero\n rival\n+one\n"]
    send("commit")
    assert texts(home) == {"count": "115\n", "log": "zero\nrival\none\n", "new": "n\n"}


def test_a_diff_since_a_savepoint(send):
    send("add @count 1", r'append @log "one\n"', "savepoint s")
    assert send("diff --since s")["changes"] == []
    reply = send("add @count 2", r'append @log "two\n"', "diff --since s --patch")
    assert hunks(reply) == ["-11\n+13\n", " zero\n one\n+two\n"]


def test_reading_a_pending_file_is_no_change(send):
    send("add @count 1", r'append @log "one\n"', "savepoint s")
    assert texts(send.inside) == {"count": "11\n", "log": "zero\none\n"}
    assert send("diff --since s")["changes"] == []


@pytest.mark.parametrize("read_before", [False, True])
@pytest.mark.parametrize("read_after", [False, True])
def test_a_rollback_keeps_only_the_earlier_operations(home, send, read_before, read_after):
    send("add @count 1", r'append @log "one\n"', "savepoint s")
    for _ in range(2):
        send("add @count 20", r'append @log "two\n"', "append @new n")
        if read_before:
            assert texts(send.inside) == {"count": "31\n", "log": "zero\none\ntwo\n", "new": "n"}
        send("rollback s")
    send("add @count 300", r'append @log "three\n"')
    wanted = {"count": "311\n", "log": "zero\none\nthree\n"}
    if read_after:
        assert texts(send.inside) == wanted
    send("commit")
    assert texts(home) == wanted


def test_a_listing_after_a_rollback_has_the_pending_size(send):
    send("add @count 1000", r'append @log "one\n"', "savepoint s")
    wanted = texts(send.inside)
    send("rollback s")
    assert {one.name: one.stat().st_size for one in os.scandir(send.inside)} == {
        name: len(text) for name, text in wanted.items()
    }


def test_pending_files_can_be_moved_and_deleted(home, send):
    send("add @count 1", r'append @log "one\n"', "savepoint s")
    (send.inside / "log").rename(send.inside / "moved")
    (send.inside / "count").unlink()
    assert hunks(send("diff --patch")) == ["-10\n", "", " zero\n+one\n"]
    send("rollback s", "commit")
    assert texts(home) == {"count": "11\n", "log": "zero\none\n"}


@pytest.mark.parametrize("command", ["lock new", "add new 1", "append new 1"])
def test_rivals_for_a_missing_name_take_turns(make_mount, command):
    mount = make_mount("read_wait=0")
    first, second = mount.begin("first"), mount.begin("second")
    mount.ctl(command, first)
    with ThreadPoolExecutor() as pool:
        rival = pool.submit(mount.ctl, command, second)
        wait_until(lambda: rival.done() or mount.transactions()["second"]["state"] == "waiting")
        mount.ctl("add new 10", first)
        mount.commit(first)
        rival.result(PATIENCE)
    mount.commit(second)
    wanted = {"lock": "10\n", "add": "12\n", "append": "11\n1"}
    assert texts(mount.path) == {"new": wanted[command.split()[0]]}


def test_after_prepare_only_the_diff_shows_what_is_pending(home, send):
    reply = send("add @count 1", r'append @log "one\n"', "prepare", "diff --patch")
    assert hunks(reply) == ["-10\n+11\n", " zero\n+one\n"]
    assert texts(send.inside) == {"count": "10\n", "log": "zero\n"}
    send("commit")
    assert texts(home) == {"count": "11\n", "log": "zero\none\n"}
