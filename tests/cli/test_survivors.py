"""Processes that outlive the command of `txfs run`."""

import os
import signal
import sys
import time
from subprocess import PIPE

import pytest

from tests.support.commands import Terminal, make_second_writer_lose, tree
from tests.support.mounts import CHECKOUT, PATIENCE, execute, has_exited, wait_until

AS_NOBODY = [sys.executable, CHECKOUT / "tests" / "support" / "as_nobody.py"]
SLOW_WRITER = "(echo first; sleep 0.3; echo second) > f &"
# Holds `log` open until it is sent a line. Then it tries each way into the mount.
SURVIVOR = """
    exec 3<&0 4>&1 >log
    echo begun
    (
        read go <&3
        for way in 'echo more' 'echo late > relative' "echo late > $PWD/absolute"; do
            (eval "$way") 2>/dev/null && echo worked >&4 || echo failed >&4
        done
    ) 2>&- &
"""
SLEEPER = "touch a; sleep 600 >&- 2>&- & echo $!"


def start(mount, script, *options, txfs=("txfs",)):
    return mount.start(*txfs, "run", *options, "--", "/bin/sh", "-c", script, stdin=PIPE)


def wait_until_adopted(process, pid):
    """Returns once the command has ended, which makes `pid` a child of the run."""

    def adopted():
        with open(f"/proc/{pid}/status") as status:
            return f"\nPPid:\t{process.pid}\n" in status.read()

    wait_until(adopted)


@pytest.mark.parametrize(
    "script",
    [
        SLOW_WRITER,
        f"setsid sh -c '{SLOW_WRITER}' &",
        f"txfs run -- sh -c '{SLOW_WRITER}'",
        f"txfs run --linger 0 -- sh -c '{SLOW_WRITER}' 2>/dev/null",
    ],
)
def test_run_waits_for_them(shared_mount, home, script):
    assert shared_mount.run(script, cwd=home).stderr == ""
    assert tree(home) == {"f": b"first\nsecond\n"}


def test_a_guest_waits_too_and_leaves_survivors_in_the_transaction(shared_mount, home):
    view = shared_mount.begin()
    shared_mount.run(SLOW_WRITER, "--in", view.name, cwd=home)
    assert (view / home.name / "f").read_text() == "first\nsecond\n"
    process = start(shared_mount, f"cd {home}; {SURVIVOR}", "--in", view.name, "--linger", "0")
    assert process.wait(PATIENCE) == 0
    output, errors = process.communicate("\n", PATIENCE)
    assert output.split() == ["worked"] * 3 and f"inside transaction {view.name}" in errors
    assert tree(home) == {}


@pytest.mark.parametrize("txfs", [["txfs"], AS_NOBODY], ids=["root", "nobody"])
def test_after_a_commit_survivors_are_named_and_reach_the_mount(shared_mount, home, txfs):
    home.chmod(0o777)
    process = start(shared_mount, f"cd {home}; {SURVIVOR}", "--linger", "50ms", txfs=txfs)
    assert process.wait(PATIENCE) == 0
    assert tree(home) == {"log": b"begun\n"}
    output, errors = process.communicate("\n", PATIENCE)
    assert "sh (pid " in errors and f"perhaps incomplete: {home.name}/log;" in errors
    assert "committed; those processes reach" in errors
    assert output.split() == ["failed", "failed", "worked"]
    assert tree(home) == {"log": b"begun\n", "absolute": b"late\n"}


@pytest.mark.parametrize(("ending", "options"), [("exit 3", []), ("", ["--dry-run"])])
def test_survivors_of_dropped_work_stay_out_of_the_mount(shared_mount, home, ending, options):
    process = start(shared_mount, f"cd {home}; {SURVIVOR} {ending}", "--linger", "0", *options)
    process.wait(PATIENCE)
    output, errors = process.communicate("\n", PATIENCE)
    assert output.split()[-3:] == ["failed"] * 3 and "can no longer use" in errors
    assert tree(home) == {}


def test_survivors_of_a_lost_attempt_neither_delay_the_retry_nor_get_out(mount, scratch):
    (mount.path / "contested").write_text("old\n")
    script = f"""
        mkdir {scratch}/first 2>/dev/null || exec touch retried
        cat contested >/dev/null; echo $TXFS_TX; read go
        {SURVIVOR}
        echo loser > contested
    """
    process = start(mount, script, "--retry", "1", "--linger", "0")
    make_second_writer_lose(mount, mount.view(process.stdout.readline().strip()))
    print(file=process.stdin, flush=True)
    assert process.wait(PATIENCE) == 0
    output, errors = process.communicate("\n", PATIENCE)
    assert output.split() == ["failed"] * 3 and errors.count("left running") == 1
    assert tree(mount.path) == {"contested": b"rival\n", "retried": b""}


def test_survivors_of_a_failed_nested_run_are_ended(shared_mount, home):
    part = "while :; do echo undone >> f; sleep 0.01; done & exit 1"
    result = shared_mount.run(f"! txfs run --linger 0 -- sh -c '{part}'; touch kept", cwd=home)
    assert "have ended now" in result.stderr
    assert tree(home) == {"kept": b""}


def test_survivors_get_out_of_runs_on_two_mounts(shared_mount, home, mount):
    script = f"exec 3<&0; (read go <&3; touch {home}/a {mount.path}/b) &"
    inner = f"txfs -C {mount.path} run --linger 0 -- sh -c '{script}'"
    process = start(shared_mount, inner, "--linger", "0")
    assert process.wait(PATIENCE) == 0
    process.communicate("\n", PATIENCE)
    assert (tree(home), tree(mount.path)) == ({"a": b""}, {"b": b""})


def test_a_signal_during_the_wait_reaches_them_and_aborts(shared_mount, home):
    process = start(shared_mount, f"cd {home}; {SLEEPER}", "--linger", "10m")
    sleeper = int(process.stdout.readline())
    wait_until_adopted(process, sleeper)
    process.terminate()
    assert process.wait(PATIENCE) == 128 + signal.SIGTERM
    assert has_exited(sleeper) and tree(home) == {}


def test_so_does_one_that_arrives_together_with_the_end_of_the_command(shared_mount, home):
    process = start(shared_mount, f"cd {home}; {SLEEPER}; read go", "--linger", "10m")
    sleeper = int(process.stdout.readline())
    process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED)
    print(file=process.stdin, flush=True)
    wait_until_adopted(process, sleeper)
    process.terminate()
    process.send_signal(signal.SIGCONT)
    assert process.wait(PATIENCE) == 128 + signal.SIGTERM
    assert has_exited(sleeper) and tree(home) == {}


def test_the_wait_ends_in_time_to_commit(shared_mount, home):
    result = shared_mount.run(SLEEPER, "--timeout", "2", "--linger", "10m", cwd=home)
    os.kill(int(result.stdout), signal.SIGTERM)
    assert "left running: sleep" in result.stderr and tree(home) == {"a": b""}


def test_control_files_are_not_named_as_incomplete(shared_mount):
    result = shared_mount.run(f"exec 3<>.txfs/ctl; {SLEEPER}; rm a", "--linger", "0")
    os.kill(int(result.stdout), signal.SIGTERM)
    assert "left running: sleep" in result.stderr and "incomplete" not in result.stderr


def test_children_that_run_was_born_with_are_not_waited_for(shared_mount, home):
    script = "exec txfs run --linger 10m -- sh -c 'touch a; echo shown' > >(cat)"
    result = execute("bash", "-c", script, cwd=home)
    assert (result.stdout, result.stderr, tree(home)) == ("shown\n", "", {"a": b""})


def test_a_terminal_is_told_what_run_waits_for(shared_mount, home):
    with Terminal() as terminal:
        command = ["txfs", "run", "--linger", "10m", "--", "sh", "-c", SLEEPER]
        process = shared_mount.start(*command, cwd=home, stderr=terminal.device)
        sleeper = int(process.stdout.readline())
        terminal.read_until(b"waiting up to 600 s for sleep (pid %d)" % sleeper)
        os.kill(sleeper, signal.SIGTERM)
        assert process.wait(PATIENCE) == 0
    assert tree(home) == {"a": b""}


def test_a_run_that_was_stopped_past_its_timeout_times_out(shared_mount, home):
    process = start(shared_mount, f"cd {home}; {SLEEPER}; wait", "--timeout", "1")
    sleeper = int(process.stdout.readline())
    process.send_signal(signal.SIGSTOP)
    time.sleep(1.1)
    process.send_signal(signal.SIGCONT)
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 1 and errors.startswith("txfs: the command timed out")
    assert has_exited(sleeper) and tree(home) == {}
