"""The Python API."""

import contextlib
import errno
import io
import os
import stat
import subprocess
import sys

import pytest

import txfs
from tests.support.commands import make_second_writer_lose, tree
from tests.support.mounts import execute, wait_until


def test_exit_commits(mount):
    (mount.path / "sub").mkdir()
    with txfs.transaction(mount.path / "sub", name="t", durability="relaxed") as tx:
        assert (tx.name, tx.path) == ("t", mount.view("t") / "sub")
        (tx.path / "a").write_text("1")
        assert tx.diff() == [txfs.Change("A", "sub/a", "file")]
        assert "+1" in tx.diff(patch=True)[0].patch
        assert tree(mount.path) == {}
    assert tree(mount.path) == {"sub/a": b"1"}
    with pytest.raises(txfs.TxfsError, match="no longer open"):
        tx.commit()


def test_an_exception_aborts_and_is_passed_on(mount):
    with pytest.raises(FileNotFoundError), txfs.transaction(mount.path) as tx:
        (tx.path / "a").write_text("1")
        (tx.path / "missing").read_text()
    assert tree(mount.path) == {} and mount.transactions() == {}


def test_ending_early(mount):
    with txfs.transaction(mount.path) as tx:
        (tx.path / "a").touch()
        tx.abort()
    with txfs.transaction(mount.path) as tx:
        (tx.path / "b").touch()
        tx.commit()
        tx.abort()
    assert tree(mount.path) == {"b": b""}


def test_a_dropped_transaction_is_aborted(mount):
    txfs.transaction(mount.path)
    assert wait_until(lambda: mount.transactions() == {})


def test_a_link_in_the_mount_does_not_lead_out_of_the_view(mount):
    (mount.path / "release").mkdir()
    (mount.path / "current").symlink_to(mount.path / "release")
    with txfs.transaction(mount.path / "current") as tx:
        assert tx.path == mount.view(tx.name) / "release"


def write_directly(path):
    path.write_text("loser")


def write_and_ignore_the_error(path):
    with contextlib.suppress(OSError):
        path.write_text("loser")


def write_in_a_subprocess(path):
    subprocess.run(["truncate", "--size=1", path], check=True, capture_output=True)


@pytest.mark.parametrize(
    "write", [write_directly, write_and_ignore_the_error, write_in_a_subprocess]
)
def test_a_conflict_leaves_the_block_as_conflict_error(mount, write):
    (mount.path / "contested").write_text("old\n")
    with pytest.raises(txfs.ConflictError) as caught, txfs.transaction(mount.path) as tx:
        make_second_writer_lose(mount, tx.path)
        write(tx.path / "contested")
    assert (caught.value.path, caught.value.other) == ("contested", "rival")
    assert tree(mount.path) == {"contested": b"rival\n"} and mount.transactions() == {}


def test_timeout(mount):
    with pytest.raises(txfs.TxfsError) as caught, txfs.transaction(mount.path, timeout=0.1) as tx:
        wait_until(lambda: mount.transactions()[tx.name]["state"] == "doomed")
        (tx.path / "a").write_text("late")
    assert caught.value.errno == errno.ETIMEDOUT


def test_read_only(mount):
    (mount.path / "a").write_text("old")
    with txfs.transaction(mount.path, read_only=True) as tx:
        (mount.path / "a").write_text("new")
        assert (tx.path / "a").read_text() == "old"


def test_death_aborts_even_if_a_forked_child_lives_on(mount):
    code = """if True:
        import os, sys, txfs
        tx = txfs.transaction(".")
        (tx.path / "a").touch()
        if os.fork() == 0:
            print("forked", flush=True)
        sys.stdin.read()
    """
    process = mount.start(sys.executable, "-P", "-c", code, stdin=subprocess.PIPE)
    assert process.stdout.readline() == "forked\n" and len(mount.transactions()) == 1
    process.kill()
    wait_until(lambda: mount.transactions() == {})
    assert tree(mount.path) == {}


def test_a_forked_child_does_not_end_the_transaction(mount):
    code = """if True:
        import os, sys, txfs
        with txfs.transaction(".") as tx:
            if os.fork() == 0:
                (tx.path / "child").touch()
                sys.exit()
            os.wait()
            (tx.path / "parent").touch()
    """
    execute(sys.executable, "-P", "-c", code, cwd=mount.path)
    assert tree(mount.path) == {"child": b"", "parent": b""}


def test_lock_add_append_and_savepoints(mount):
    (mount.path / "a").write_text("0123456789")
    with txfs.transaction(mount.path) as tx:
        tx.lock("a", 2, 4)
        tx.lock(".")
        tx.add("counter", -2)
        tx.append(tx.path / "log", "é\n")
        tx.savepoint("s")
        tx.append("log", b"undone")
        tx.rollback("s")
        with pytest.raises(txfs.TxfsError, match="outside"):
            tx.add(mount.path / "counter", 1)
    assert tree(mount.path) == {"a": b"0123456789", "counter": b"-2\n", "log": "é\n".encode()}


def test_transactions_nest(mount):
    with txfs.transaction(mount.path) as tx, txfs.transaction(tx.path) as part:
        (part.path / "kept").touch()
        with pytest.raises(KeyError), txfs.transaction(part.path) as inner:
            (inner.path / "lost").touch()
            assert [change.path for change in inner.diff()] == ["lost"]
            raise KeyError
    assert tree(mount.path) == {"kept": b""}


def test_under_run_everything_joins_that_transaction(mount):
    code = """if True:
        import txfs
        with txfs.transaction(".") as tx:
            (tx.path / "a").touch()
        txfs.commit_files(".", {"b": ""})
    """
    result = mount.txfs("run", "--dry-run", sys.executable, "-P", "-c", code)
    assert result.stdout == "A a\nA b\n" and tree(mount.path) == {}


def test_a_prepared_transaction_outlives_an_exception_and_a_crash(mount):
    with pytest.raises(KeyError), txfs.transaction(mount.path, name="t") as tx:
        (tx.path / "a").write_text("1")
        tx.prepare()
        raise KeyError
    mount.kill()
    mount.remount()
    assert [entry["state"] for entry in txfs.status(mount.path)["transactions"]] == ["prepared"]
    txfs.resume(mount.path, "t").commit()
    assert tree(mount.path) == {"a": b"1"}
    with pytest.raises(txfs.TxfsError, match="not open"):
        txfs.resume(mount.path, "t")


def test_commit_files(mount):
    (mount.path / "old").touch()
    files = {
        "d/e/text": "é",
        "it's\n\udcff": bytes(range(256)) + b"\\n\\x41",
        "--umask": b"--",
        "put": b"",
    }
    previous = os.umask(0o027)
    try:
        txfs.commit_files(mount.path, {**files, "old": None})
    finally:
        os.umask(previous)
    assert tree(mount.path) == files | {"d/e/text": "é".encode()}
    assert stat.S_IMODE((mount.path / "put").stat().st_mode) == 0o640
    txfs.commit_files(mount.path / "d", {"e/text": None, "big": b"'" * 1_000_000})
    assert tree(mount.path / "d") == {"big": b"'" * 1_000_000}


@pytest.mark.parametrize("size", [1, 500_000])
def test_commit_files_is_all_or_nothing(mount, size):
    (mount.path / "file").touch()
    with pytest.raises(txfs.TxfsError) as caught:
        txfs.commit_files(mount.path, {"a": bytes(size), "file/below": "2"})
    assert caught.value.errno == errno.ENOTDIR and tree(mount.path) == {"file": b""}


def test_commit_files_refuses_bad_input(mount):
    with pytest.raises(txfs.TxfsError, match="16 MiB"):
        txfs.commit_files(mount.path, {"a": bytes(16 << 20)})
    with pytest.raises(txfs.TxfsError, match="outside"):
        txfs.commit_files(mount.path, {"../a": ""})
    with pytest.raises(TypeError):
        txfs.commit_files(mount.path, {"a": 3})
    assert tree(mount.path) == {}


def test_commit_files_notices_that_the_mount_is_gone(mount):
    txfs.commit_files(mount.path, {"a": "1"})
    txfs.commit_files(mount.path, {"a": "2"})
    mount.unmount()
    (mount.path / ".txfs").mkdir()
    (mount.path / ".txfs" / "ctl").touch()
    with pytest.raises(txfs.TxfsError, match="not in a txfs mount"):
        txfs.commit_files(mount.path, {"a": "3"})


def test_snapshots(mount, scratch):
    snapshots = txfs.Snapshots(mount.path)
    txfs.commit_files(mount.path, {"a": "1"})
    old = snapshots.create("old")
    txfs.commit_files(mount.path, {"a": "2", "b": "2"})
    snapshots.create("new")
    assert tree(old) == {"a": b"1"}
    assert [(entry.name, entry.path.name) for entry in snapshots.list()] == [
        ("old", "old"),
        ("new", "new"),
    ]
    assert [change[:2] for change in snapshots.diff("old", "new")] == [("M", "a"), ("A", "b")]

    for name, since in ("old", None), ("new", "old"):
        snapshots.dump(name, output := io.BytesIO(), since=since)
        execute("txfs", "load", scratch / "copy", input=output.getvalue(), text=False)
    execute("txfs", "export", scratch / "copy", scratch / "out")
    assert tree(scratch / "out") == {"a": b"2", "b": b"2"}

    snapshots.restore("old", "a")
    assert tree(mount.path) == {"a": b"1", "b": b"2"}
    snapshots.delete("old")
    assert [entry.name for entry in snapshots.list()] == ["new"]
