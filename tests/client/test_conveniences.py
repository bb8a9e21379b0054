"""`txfs.atomically` and `Transaction.run`."""

import errno
import pickle
import subprocess
import sys

import pytest

import txfs
from tests.support.commands import tree
from tests.support.mounts import execute
from tests.support.waiting import fails_with, finish, python

INCREMENTS = """
import sys, txfs

def increment(tx):
    counter = tx.path / "counter"
    counter.write_text(str(int(counter.read_text()) + 1))

sys.stdin.read()
for _ in range(15):
    txfs.atomically(sys.argv[1], increment)
"""


def test_six_processes_increment_one_file(shared_mount, home):
    (home / "counter").write_text("0")
    workers = [python(shared_mount, INCREMENTS, home, stdin=subprocess.PIPE) for _ in range(6)]
    for worker in workers:
        worker.stdin.close()
        worker.stdin = None
    for worker in workers:
        finish(worker)
    assert (home / "counter").read_text() == "90" and shared_mount.transactions() == {}


@pytest.mark.parametrize("retry", [0, 1])
def test_atomically_retries_after_a_conflict(shared_mount, home, retry):
    seen = []
    (home / "contested").write_text("old")

    def function(tx):
        seen.append((tx.path / "contested").read_text())
        if len(seen) == 1:
            txfs.commit_files(home, {"contested": "rival"})
        (tx.path / "contested").write_text("mine")
        return seen

    if retry:
        assert txfs.atomically(home, function, retry=retry, name="named") == ["old", "rival"]
    else:
        with pytest.raises(txfs.ConflictError) as caught:
            txfs.atomically(home, function, retry=retry)
        assert pickle.loads(pickle.dumps(caught.value)).path == f"{home.name}/contested"
    assert tree(home) == {"contested": b"mine" if retry else b"rival"}
    assert shared_mount.transactions() == {}


def test_atomically_repeats_neither_a_failure_nor_a_commit(home):
    def fails(tx):
        tx.append("log", "failed\n")
        raise KeyError

    def commits(tx):
        tx.append("log", "committed\n")
        tx.commit()
        raise txfs.ConflictError("of something else")

    async def coroutine(tx):
        raise AssertionError

    for function, error in (fails, KeyError), (commits, txfs.ConflictError), (coroutine, TypeError):
        with pytest.raises(error):
            txfs.atomically(home, function)
    assert tree(home) == {"log": b"committed\n"}


def test_run_keeps_absolute_paths_inside(home):
    (home / "sub").mkdir()
    with txfs.transaction(home) as tx:
        script = f"cat > {home}/a; cp {tx.path}/a b; echo $TXFS_TX $PWD"
        result = tx.run(script, shell=True, cwd="sub", input="1", text=True, capture_output=True)
        assert result.stdout == f"{tx.name} {home}/sub\n"
        tx.run(["cp", "a", tx.path / "c"], check=True)
        assert tree(home) == {}
    assert tree(home) == {"a": b"1", "sub/b": b"1", "c": b"1"}


def test_run_fails_as_subprocess_does(home):
    with pytest.raises(subprocess.CalledProcessError), txfs.transaction(home) as tx:
        assert tx.run(["sh", "-c", "kill -9 $$"]).returncode == -9
        with pytest.raises(FileNotFoundError):
            tx.run(["no-such-program"])
        with fails_with(errno.ENOENT) as caught:
            tx.run(["true"], cwd="missing")
        assert "missing" in str(caught.value)
        with pytest.raises(subprocess.TimeoutExpired):
            tx.run(["sleep", "600"], timeout=0.05)
        tx.run(["sh", "-c", f"touch {home}/a; exit 1"], check=True)
    assert tree(home) == {}


def test_run_in_a_part_and_under_txfs_run(shared_mount, home):
    program = """if True:
        import txfs
        with txfs.transaction(".") as tx:
            tx.run(["txfs", "run", "sh", "-c", "touch undone; exit 1"])
            tx.run(["touch", "kept"], check=True)
    """
    execute(sys.executable, "-c", program.replace("kept", "first"), cwd=home)
    shared_mount.txfs("run", sys.executable, "-c", program, cwd=home)
    assert tree(home) == {"first": b"", "kept": b""}
