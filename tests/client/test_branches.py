"""Branches, selection and revert from Python."""

import errno
import os

import pytest

import txfs
from tests.support.commands import tree
from tests.support.waiting import fails_with


def test_a_branch_from_its_start_to_its_end(mount):
    txfs.commit_files(mount.path, {"both": "base", "sub/a": "base"})
    txfs.Snapshots(mount.path).create("start")
    branches = txfs.Branches(mount.path / "sub")
    root = branches.create("work")
    assert [(one.name, one.uid, one.path) for one in branches.list()] == [
        ("work", os.getuid(), root)
    ]
    txfs.commit_files(root, {"both": "branch", "new": "branch"})
    txfs.atomically(root / "sub", lambda tx: tx.run(f"echo > {root}/sub/a", shell=True, check=True))
    (mount.path / "both").write_text("mount")

    assert [(one.path, bool(one.conflict)) for one in branches.diff("work")] == [
        ("both", True),
        ("new", False),
        ("sub/a", False),
    ]
    assert [one.path for one in branches.diff("work", "a")] == ["sub/a"]
    with pytest.raises(txfs.ConflictError) as caught:
        branches.merge("work")
    assert list(caught.value.conflicts) == ["both"]
    branches.merge("work", only="new")
    assert tree(mount.path) == {"both": b"mount", "new": b"branch", "sub/a": b"base"}
    branches.merge("work", prefer="branch", delete=True)
    assert tree(mount.path) == {"both": b"branch", "new": b"branch", "sub/a": b"\n"}
    assert branches.list() == []

    assert tree(branches.create("old", snapshot="start")) == {"both": b"base", "sub/a": b"base"}
    branches.delete("old")
    with fails_with(errno.ENOENT):
        branches.diff("old")
    since = txfs.Snapshots(mount.path).diff("start", exclude=["both", "sub"])
    assert since == [txfs.Change("A", "new", "file")]


def test_a_transaction_reverts_selects_and_keeps_the_rest(mount):
    with txfs.transaction(mount.path, keep="rest") as tx:
        for name in "a.py", "b.py", "c.log", "d.log":
            (tx.path / name).write_text(name)
        tx.revert("b.py", tx.path / "d.log")
        assert [change.path for change in tx.diff(exclude="*.py")] == ["c.log"]
        with fails_with(errno.EINVAL):
            tx.commit(only="[")
        tx.commit(only=["*.py"])
    assert tree(mount.path) == {"a.py": b"a.py"} and tx.kept == "rest"
    assert [change.path for change in txfs.Branches(mount.path).diff("rest")] == ["c.log"]


def test_only_the_last_attempt_is_kept(mount):
    attempts = []

    def function(tx):
        attempts.append(tx)
        (tx.path / f"attempt-{len(attempts)}").touch()
        raise txfs.ConflictError("lost")

    with pytest.raises(txfs.ConflictError):
        txfs.atomically(mount.path, function, retry=2, keep="work")
    (branch,) = txfs.Branches(mount.path).list()
    assert (branch.name, tree(branch.path)) == ("work", {"attempt-3": b""})
