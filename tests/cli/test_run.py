"""`txfs run`."""

import json
import os
import signal
from subprocess import PIPE

import pytest

from tests.support.commands import Terminal, refusal, tree
from tests.support.mounts import PATIENCE, execute, has_exited, txfs, wait_until

# Reads `contested`, lets the test change it, and then writes it too.
LOSER = "cat contested >/dev/null; echo read; read go; echo loser > contested"


def start(mount, script, *options):
    """Start a run, and return once its script has printed a line."""
    process = mount.start("txfs", "run", *options, "--", "sh", "-c", script, stdin=PIPE)
    process.first_line = process.stdout.readline()
    assert process.first_line, process.stderr.read()
    return process


def test_success_commits_silently(mount):
    result = mount.run("mkdir d; echo 1 > d/a; echo 2 > b")
    assert (result.stdout, result.stderr) == ("", "")
    assert tree(mount.path) == {"d/a": b"1\n", "b": b"2\n"}


@pytest.mark.parametrize(("ending", "status"), [("exit 3", 3), ("kill -KILL $$", 137)])
def test_failure_aborts_and_passes_the_status_on(mount, ending, status):
    result = mount.run(f"echo 1 > a; {ending}", check=False)
    assert (result.returncode, result.stderr) == (status, "")
    assert tree(mount.path) == {} and mount.transactions() == {}


def test_a_command_that_cannot_start(mount):
    (mount.path / "data").write_text("")
    assert "not found" in refusal(mount.txfs("run", "no-such-program", check=False), 127)
    assert "executable" in refusal(mount.txfs("run", "./data", check=False), 126)


def test_absolute_paths_and_children_are_inside(mount):
    (mount.path / "sub").mkdir()
    script = f"sh -c 'echo 1 > {mount.path}/a'; echo 2 > b; echo $TXFS_TX $(pwd -P); read go"
    process = start(mount, f"cd sub; {script}")
    (name,) = mount.transactions()
    assert process.first_line == f"{name} {mount.path}/sub\n"
    assert tree(mount.path) == {}
    process.communicate("\n", PATIENCE)
    assert tree(mount.path) == {"a": b"1\n", "sub/b": b"2\n"}


def test_a_bind_mount_is_no_way_out(mount, scratch):
    (mount.path / "sub").mkdir()
    (scratch / "alias").mkdir()
    script = f"""
        mount --bind sub {scratch}/alias
        txfs run --dry-run -- touch {scratch}/alias/a
        cd {scratch}/alias && txfs run --dry-run -- touch b
    """
    result = execute("unshare", "--mount", "sh", "-ec", script, cwd=mount.path)
    assert result.stdout == "A sub/a\nA sub/b\n"
    assert tree(mount.path) == {}


def test_the_directory_comes_from_dash_c(mount, scratch):
    (mount.path / "sub").mkdir()
    (scratch / "link").symlink_to(mount.path)
    txfs("-C", "link", "-C", "sub", "run", "touch", "--", "-a", cwd=scratch)
    assert tree(mount.path) == {"sub/-a": b""}


def test_no_namespace_only_changes_directory(mount):
    result = mount.run("echo $TXFS_TX; pwd -P; touch a", "--no-namespace")
    name, directory = result.stdout.splitlines()
    assert directory == str(mount.view(name))
    assert tree(mount.path) == {"a": b""}


def test_without_namespaces_run_refuses(mount):
    script = """
        echo 0 > /proc/sys/user/max_mnt_namespaces
        txfs run -- touch a
    """
    # The limit belongs to this user namespace alone.
    result = execute("unshare", "-Ur", "sh", "-ec", script, cwd=mount.path, check=False)
    assert "--no-namespace" in refusal(result)
    assert tree(mount.path) == {} and mount.transactions() == {}


def test_the_command_starts_as_it_would_from_a_shell(mount):
    show = "sh -c 'grep -E \"Sig(Blk|Ign)\" /proc/self/status; echo $LC_CTYPE; ls /proc/self/fd'"
    prefix = "env -u LANG -u LC_ALL -u LC_CTYPE"
    plain = mount.shell(f"{prefix} {show}").stdout
    assert mount.shell(f"{prefix} txfs run -- {show}").stdout == plain


def test_a_killed_run_aborts_and_ends_its_command(mount):
    process = start(mount, "echo 1 > a; echo $$; exec sleep 600")
    process.kill()
    assert has_exited(int(process.first_line), PATIENCE)
    wait_until(lambda: mount.transactions() == {})
    assert tree(mount.path) == {}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_signals_reach_the_command(mount, number):
    process = start(mount, "echo 1 > a; echo started; exec sleep 600")
    process.send_signal(number)
    assert process.wait(PATIENCE) == 128 + number
    assert tree(mount.path) == {} and mount.transactions() == {}


@pytest.mark.parametrize("rest", ["exec sleep 600", "sleep 600; true", "(sleep 600 &); sleep 600"])
def test_timeout_ends_the_command_and_what_it_started(mount, rest):
    result = mount.run(f"echo 1 > a; {rest}", "--timeout", "0.5", check=False)
    assert "timed out" in refusal(result)
    assert tree(mount.path) == {} and mount.transactions() == {}


def test_read_only(mount):
    (mount.path / "a").write_text("old\n")
    process = start(mount, "echo started; read go; cat a; ! touch b", "--read-only")
    (mount.path / "a").write_text("new\n")
    output, errors = process.communicate("\n", PATIENCE)
    assert (process.returncode, output) == (0, "old\n") and "Read-only" in errors


@pytest.mark.parametrize("ending", ["exit 0", "exit 9"])
def test_a_conflict_gives_75_whatever_the_command_says(mount, ending):
    (mount.path / "contested").write_text("old\n")
    process = start(mount, f"{LOSER}; {ending}")
    rival = mount.begin("rival")
    (rival / "contested").write_text("rival\n")
    mount.commit(rival)
    message = process.communicate("\n", PATIENCE)[1].splitlines()[-1]
    assert process.returncode == 75
    assert message.startswith("txfs: ") and "contested" in message and "rival" in message
    assert tree(mount.path) == {"contested": b"rival\n"}


def test_retry_runs_the_command_again(mount):
    (mount.path / "contested").write_text("old\n")
    process = start(mount, LOSER, "--retry", "1")
    mount.run("echo rival > contested")
    output, errors = process.communicate("\n\n", PATIENCE)
    assert (process.returncode, output) == (0, "read\n") and "txfs:" not in errors
    assert tree(mount.path) == {"contested": b"loser\n"}


def test_retry_rewinds_its_input(mount, scratch):
    (mount.path / "contested").write_text("old\n")
    (scratch / "input").write_text("input\n")
    os.mkfifo(scratch / "gate")
    script = f"""
        cat - contested > copy
        if mkdir {scratch}/first; then echo read; cat {scratch}/gate; fi
        echo loser > contested
    """
    with open(scratch / "input") as file:
        process = mount.start("txfs", "run", "--retry", "1", "sh", "-c", script, stdin=file)
    assert process.stdout.readline() == "read\n"
    mount.run("echo rival > contested")
    (scratch / "gate").write_text("")
    assert process.wait(PATIENCE) == 0
    assert (mount.path / "copy").read_text() == "input\nrival\n"


def test_an_ordinary_failure_is_not_retried(mount):
    result = mount.run("echo ran; exit 75", "--retry", "3", check=False)
    assert (result.returncode, result.stdout) == (75, "ran\n")


def test_the_death_of_the_daemon_is_reported(mount):
    process = start(mount, "echo 1 > a; echo started; read go")
    mount.kill()
    errors = process.communicate("\n", PATIENCE)[1]
    assert process.returncode == 1 and "txfs mount" in errors and errors.count("\n") == 1
    mount.remount()
    assert tree(mount.path) == {}


def test_dry_run(mount):
    mount.shell("echo 1 > changed; echo 2 > deleted; echo 3 > old")
    before = tree(mount.path)
    result = mount.run("echo 4 > changed; rm deleted; mv old renamed; touch added", "--dry-run")
    assert result.stdout == "A added\nM changed\nD deleted\nR old -> renamed\n"
    as_json = mount.run("touch added", "--dry-run", "--json").stdout
    assert json.loads(as_json) == [{"change": "A", "path": "added", "type": "file"}]
    assert tree(mount.path) == before


@pytest.mark.parametrize(("answer", "kept"), [("y\n", True), ("n\n", False), ("", False)])
def test_ask(mount, answer, kept):
    result = mount.run("touch a", "--ask", input=answer, check=False)
    assert result.stdout == "A a\n" and "Commit 1 change?" in result.stderr
    assert (result.returncode, (mount.path / "a").exists()) == (0 if kept else 1, kept)


def test_ask_turns_to_the_terminal_when_the_command_used_up_its_input(mount):
    with Terminal() as terminal:
        script = "echo 'echo line > a' | txfs run --ask sh"
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal.device)
        process = mount.start("setsid", "--wait", "--ctty", "sh", "-c", script, **streams)
        terminal.read_until(b"Commit")
        terminal.type(b"p\n")
        terminal.read_until(b"+line")
        terminal.type(b"y\n")
        assert process.wait(PATIENCE) == 0
    assert tree(mount.path) == {"a": b"line\n"}


def test_in_joins_and_leaves_open(mount):
    view = mount.begin("t")
    mount.run(f"echo $TXFS_TX > {mount.path}/a", "--in", "t")
    assert mount.run("touch b; exit 4", "--in", view, check=False).returncode == 4
    assert mount.run("touch c", "--in", "t", "--dry-run").stdout == "A c\n"
    assert tree(mount.path) == {}
    mount.commit(view)
    assert tree(mount.path) == {"a": b"t\n", "b": b""}


def test_in_needs_an_open_transaction(mount):
    assert "not open" in refusal(mount.run("touch a", "--in", "missing", check=False))


@pytest.mark.parametrize("options", [[], ["--no-namespace"]])
def test_a_nested_run_undoes_only_its_own_part(mount, options):
    script = """
        echo outer > a
        txfs run -- sh -c 'echo lost > a; touch lost; exit 1' || cat a
        txfs run -- sh -c 'touch kept; txfs run -- sh -c "touch inner; exit 1"; true'
        txfs run -- sh -c 'txfs run -- touch middle; exit 1' || true
        txfs run --dry-run -- touch dry
    """
    assert mount.run(script, *options).stdout == "outer\nA dry\n"
    assert tree(mount.path) == {"a": b"outer\n", "kept": b""}


def test_a_killed_nested_run_is_undone(mount):
    script = """
        touch outer
        txfs run -- sh -c 'touch inner; kill -KILL $PPID' || true
        while grep -q part- .txfs/status; do sleep 0.01; done
    """
    mount.run(script)
    assert tree(mount.path) == {"outer": b""}


def test_nesting_and_read_only(mount):
    mount.run("echo 1 > a; txfs run --read-only cat a; ! txfs run --read-only touch b")
    assert mount.run("txfs run cat a", "--read-only").stdout == "1\n"
    assert tree(mount.path) == {"a": b"1\n"}


def test_runs_nest_across_mounts(make_mount):
    first, second = make_mount(), make_mount()
    first.run(f"touch a; txfs -C {second.path} run -- touch b {first.path}/c; exit 1", check=False)
    assert (tree(first.path), tree(second.path)) == ({}, {"b": b""})


def test_the_search_for_a_command_passes_over_one_that_cannot_start(mount, scratch):
    for name, mode in ("first", 0o644), ("second", 0o755):
        (scratch / name).mkdir()
        (scratch / name / "tool").write_text(f"#!/bin/sh\necho {name}\n")
        (scratch / name / "tool").chmod(mode)
    run = f"PATH={scratch}/none:{scratch}/first:%s$PATH txfs run -- tool"
    assert mount.shell(run % f"{scratch}/second:").stdout == "second\n"
    assert "is it executable" in refusal(mount.shell(run % "", check=False), 126)
