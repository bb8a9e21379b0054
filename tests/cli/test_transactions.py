"""The commands that begin, inspect and end a transaction."""

import fcntl
import json
import os
import signal
from pathlib import Path
from subprocess import PIPE

import pytest

from tests.support.commands import Terminal, make_second_writer_lose, refusal, tree
from tests.support.mounts import PATIENCE, execute, txfs, wait_until

ODD_NAMES = ["two words", "new\nline", "-dash", "it's", 'a"b\\c', "\x1b[2J", "\udcff", "n" * 255]


def test_begin_and_commit(mount):
    view = Path(mount.txfs("begin").stdout.removesuffix("\n"))
    (view / "a").write_text("1")
    assert tree(mount.path) == {}
    assert txfs("commit", cwd=view).stdout == ""
    assert tree(mount.path) == {"a": b"1"}


def test_a_transaction_is_given_by_name_or_by_view(mount):
    reply = json.loads(mount.txfs("begin", "t", "--granularity", "byte", "--json").stdout)
    assert reply == {"name": "t", "path": str(mount.view("t"))}
    assert mount.transactions()["t"]["granularity"] == "byte"
    (mount.view("t") / "a").touch()
    mount.txfs("abort", "t")
    txfs("abort", mount.begin("u"))
    assert mount.transactions() == {} and tree(mount.path) == {}


def test_refusals(mount):
    mount.begin("t")
    assert "t" in refusal(mount.txfs("begin", "t", check=False))
    assert "missing" in refusal(mount.txfs("commit", "missing", check=False))
    for words in ["commit"], ["lock", "a"], ["add", "a", "1"], ["savepoint", "s"]:
        assert "not in a transaction" in refusal(mount.txfs(*words, check=False))
    assert "savepoint" in refusal(mount.run("txfs begin", check=False))
    assert "not open" in refusal(txfs("-C", mount.view("gone"), "savepoint", "s", check=False))


def test_commands_work_from_inside_a_doomed_view(mount):
    mount.shell("mkdir sub; echo old > contested")
    view = mount.begin("t")
    shell = mount.start("sh", "-c", "read go; txfs commit", cwd=view / "sub", stdin=PIPE)
    make_second_writer_lose(mount, view)
    with pytest.raises(OSError):
        (view / "contested").write_text("loser")
    assert "t is doomed" in txfs("-C", view / "sub", "status").stdout
    errors = shell.communicate("\n", PATIENCE)[1]
    assert shell.returncode == 75 and "contested" in errors and "rival" in errors


def test_diff_keeps_names_as_text(mount):
    view = mount.begin("t")
    for name in ODD_NAMES:
        (view / name).touch()
    lines = mount.txfs("diff", "t").stdout.split("\n")[:-1]
    assert len(lines) == len(ODD_NAMES) and all(line.isprintable() for line in lines)
    assert {'A "new\\nline"', 'A "\\xff"', "A two words"} <= set(lines)
    changes = json.loads(mount.txfs("diff", "t", "--json").stdout)
    assert {change["path"] for change in changes} == set(ODD_NAMES)


def test_a_patch_cannot_drive_the_terminal(mount):
    view = mount.begin("t")
    (view / "a").write_text("\tcafé\x1b[2J\rforged\x9b\u202e\n")
    patch = mount.txfs("diff", "t", "--patch", text=False).stdout.decode()
    assert "+\tcafé\\x1b[2J\\x0dforged\\xc2\\x9b\\xe2\\x80\\xae\n" in patch


def test_a_patch_applies(mount, scratch):
    (scratch / "copy").mkdir()
    for root in mount.path, scratch / "copy":
        (root / "a").write_bytes(b"one\r\ntwo\r\n")
    view = mount.begin("t")
    (view / "a").write_bytes(b"one\r\nthree")
    patch = mount.txfs("diff", "t", "--patch", text=False).stdout
    execute("patch", "--binary", scratch / "copy" / "a", input=patch, text=False)
    assert tree(scratch / "copy") == {"a": b"one\r\nthree"}


@pytest.mark.parametrize(("no_color", "coloured"), [("", True), ("1", False)])
@pytest.mark.parametrize("words", [["diff", "t"], ["status"]])
def test_colour_on_a_terminal(mount, words, no_color, coloured):
    (mount.begin("t") / "a").touch()
    with Terminal() as terminal:
        mount.txfs(*words, stdout=terminal.device, env={"NO_COLOR": no_color, "TERM": "xterm"})
        assert (b"\x1b[" in terminal.read_all()) == coloured


def test_lock_add_and_append_take_any_name(mount):
    view = mount.begin("t")
    (view / "sub").mkdir()
    for name in ODD_NAMES:
        txfs("add", "--", name, "-3", cwd=view)
        txfs("lock", "--", name + "~" if len(name) < 255 else ".", cwd=view)
        txfs("append", "--", f"sub/../sub/{name}", input="line\n", cwd=view)
    mount.commit(view)
    for name in ODD_NAMES:
        assert int((mount.path / name).read_text()) == -3
        assert (mount.path / "sub" / name).read_text() == "line\n"


def test_append_takes_any_bytes_and_any_length(mount):
    data = bytes(range(256)) * 10_000
    mount.txfs("run", "txfs", "append", "log", input=data, text=False)
    assert (mount.path / "log").read_bytes() == data


def test_add_and_append_do_not_read_their_path(mount):
    mount.shell("echo 10 > counter; : > log")
    views = [mount.begin(), mount.begin()]
    for view in views:
        txfs("add", view / "counter", "+5")
        txfs("append", view / "log", input="line\n")
    for view in views:
        mount.commit(view)
    assert tree(mount.path) == {"counter": b"20\n", "log": b"line\nline\n"}


def test_savepoint_and_rollback(mount):
    mount.run("echo 1 > a; txfs savepoint s; echo 2 > a; touch b; txfs rollback s")
    assert tree(mount.path) == {"a": b"1\n"}


def test_prepare_outlives_an_unmount(mount):
    (mount.begin("t") / "a").write_text("1")
    mount.txfs("prepare", "t")
    mount.remount()
    assert "prepared" in mount.txfs("status").stdout and tree(mount.path) == {}
    mount.txfs("commit", "t")
    assert tree(mount.path) == {"a": b"1"}


def test_status_shows_who_waits_and_ctrl_c_frees_them(mount):
    (mount.begin("holder") / "[red]a").write_text("1")
    waiter = mount.start("txfs", "lock", mount.begin("waiter") / "[red]a")
    wait_until(lambda: mount.transactions()["waiter"]["state"] == "waiting")
    text = mount.txfs("status").stdout
    assert "waiter waits for holder on [red]a" in text and str(mount.store) in text
    report = json.loads(mount.txfs("status", "--json").stdout)
    assert report.keys() == mount.status().keys()
    waiter.send_signal(signal.SIGINT)
    assert waiter.communicate(timeout=PATIENCE) == ("", "") and waiter.returncode == 130


def test_watch_follows_the_mount(mount):
    with Terminal() as terminal:
        watch = mount.start(
            "txfs", "status", "--watch", stdout=terminal.device, env={"TERM": "xterm"}
        )
        terminal.read_until(b"No open transactions")
        mount.begin("newcomer")
        terminal.read_until(b"newcomer")
        watch.send_signal(signal.SIGINT)
        assert terminal.read_all().count(b"\x1b[?1049l") == 1  # back from the alternate screen
        assert watch.wait(PATIENCE) == 0


def test_a_reader_that_leaves_ends_the_command_quietly(mount):
    watch = mount.start("txfs", "status", "--watch", "--json")
    assert json.loads(watch.stdout.readline())["pid"] == mount.pid
    watch.stdout.close()
    assert (watch.wait(PATIENCE), watch.stderr.read()) == (128 + signal.SIGPIPE, "")


def test_closed_standard_streams_are_harmless(mount):
    mount.shell("txfs run -- touch a <&- >&- 2>&-; txfs begin t >&-")
    assert os.listdir(mount.path) == ["a"] and list(mount.transactions()) == ["t"]


def test_status_shows_waits_for_the_locks_of_programs(mount):
    with open(mount.path / "lock", "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        plain = mount.start("flock", "lock", "true")
        inside = mount.start("flock", mount.begin("t") / "lock", "true")
        wait_until(lambda: len(mount.status()["lock_waits"]) == 2)
        lines = [line for line in mount.txfs("status").stdout.splitlines() if "waits for" in line]
    rest = f"waits for the flock lock on lock, held by process {os.getpid()}"
    expected = [f"process {plain.pid} {rest}", f"process {inside.pid} in transaction t {rest}"]
    assert sorted(lines) == sorted(expected)
