"""The examples, the demo and the README's session do what they say."""

import os
import re
import sys

import pytest

from tests.support.commands import tree
from tests.support.mounts import CHECKOUT, execute
from tests.support.waiting import finish

EXAMPLES = CHECKOUT / "examples"


def test_rotate_key(mount):
    assert (
        "example.org" in execute(EXAMPLES / "rotate-key.sh", mount.path, "/CN=example.org").stdout
    )
    pair = tree(mount.path)
    assert pair.keys() == {"key.pem", "certificate.pem"}
    # The new key is written before openssl rejects this subject.
    assert execute(EXAMPLES / "rotate-key.sh", mount.path, "bad", check=False).returncode != 0
    assert tree(mount.path) == pair


def test_deploy(mount, scratch):
    (mount.path / "stale.html").write_text("old")
    (scratch / "release").mkdir()
    (scratch / "release" / "index.html").write_text("new")
    deploy = [EXAMPLES / "deploy.sh", scratch / "release", mount.path]
    assert "unchanged" in execute(*deploy, "test", "-e", "about.html", check=False).stderr
    assert tree(mount.path) == {"stale.html": b"old"}
    execute(*deploy, "test", "-e", "index.html")
    assert tree(mount.path) == {"index.html": b"new"}


def test_transfers(mount):
    assert execute(EXAMPLES / "transfers.sh", mount.path, "4").stdout.endswith("total 300\n")
    # Three rounds of a worker cancel out, so its fourth decides the balances.
    assert [int((mount.path / f"account-{n}").read_text()) for n in range(3)] == [103, 99, 98]


def test_review(mount, scratch):
    (mount.path / "notes").write_text("mine\n")
    (scratch / "script").write_text("read line; echo theirs > notes")
    review = [EXAMPLES / "review.sh", mount.path, scratch / "script"]
    assert "-mine\n+theirs\n" in execute(*review, input="n\n", check=False).stdout
    assert tree(mount.path) == {"notes": b"mine\n"}
    execute(*review, input="y\n")
    assert tree(mount.path) == {"notes": b"theirs\n"}


def test_backup_and_restore(make_mount, scratch):
    mount, restored = make_mount(), make_mount(mounted=False)
    for night in "123":
        (mount.path / night).write_text(night)
        execute(EXAMPLES / "backup.sh", mount.path, scratch / "backups")
    assert len(mount.ctl("snapshot list")["snapshots"]) == 1
    execute(EXAMPLES / "restore.sh", scratch / "backups", restored.store)
    restored.mount()
    assert tree(restored.path) == tree(mount.path)
    assert len(restored.ctl("snapshot list")["snapshots"]) == 3


def test_backup_starts_a_new_chain_when_its_base_is_gone(make_mount, scratch):
    mount, backups = make_mount(), scratch / "backups"

    def back_up(night):
        (mount.path / night).write_text(night)
        return execute(EXAMPLES / "backup.sh", mount.path, backups).stdout.strip()

    def restore(name, *last):
        execute(EXAMPLES / "restore.sh", backups, scratch / f"{name}.txfs", *last)
        execute("txfs", "export", scratch / f"{name}.txfs", scratch / name)
        return set(tree(scratch / name))

    first = back_up("1")
    (base,) = (mount.path / ".txfs" / "snapshots").iterdir()
    base.rmdir()
    mount.ctl("snapshot create nightly-1")  # as a run leaves it that was killed
    (backups / "nightly-1.partial").touch()
    mount.ctl("snapshot create nightly-2")  # of a backup to some other place
    assert [back_up(night).endswith(".full.dump") for night in "23"] == [True, False]
    assert len(os.listdir(backups)) == 3 and len(mount.ctl("snapshot list")["snapshots"]) == 2
    assert (restore("last"), restore("first", first)) == ({"1", "2", "3"}, {"1"})


def test_xattr_transaction(mount):
    (mount.path / "a").write_text("first")
    (mount.path / "it's b").write_text("second")
    swap = [EXAMPLES / "xattr_transaction.py", mount.path, "a"]
    swappers = [mount.start(*swap, "it's b") for _ in range(3)]
    assert [finish(swapper) for swapper in swappers] == ["changed 2 files\n"] * 3
    assert "No such file" in execute(*swap, "missing", check=False).stderr
    assert tree(mount.path) == {"a": b"second", "it's b": b"first"} and mount.transactions() == {}


CRASHING_COORDINATOR = """
import os, runpy, sys, txfs

_, method, allowed, *sys.argv = sys.argv
real, calls = getattr(txfs.Transaction, method), iter(range(int(allowed)))

def call_or_crash(self):
    if next(calls, None) is None:
        os._exit(9)
    real(self)

setattr(txfs.Transaction, method, call_or_crash)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.parametrize(
    ("method", "allowed", "moved"),
    [("prepare", 1, False), ("commit", 0, True), ("commit", 1, True), ("commit", 2, True)],
)
def test_two_phase_commit(make_mount, scratch, method, allowed, moved):
    source, target = make_mount(), make_mount()
    source.run("echo cargo > file")
    command = [EXAMPLES / "two_phase_commit.py", scratch / "decisions", source.path, target.path]
    crashing = [sys.executable, "-c", CRASHING_COORDINATOR, method, str(allowed)]
    status = execute(*crashing, *command, "file", check=False).returncode
    assert status == (0 if allowed == 2 else 9)
    for mount in source, target:
        mount.kill()
        mount.remount()
    execute(*command)
    holder, other = (target, source) if moved else (source, target)
    assert (tree(holder.path), tree(other.path)) == ({"file": b"cargo\n"}, {})
    assert source.transactions() == target.transactions() == {}


def test_demo(scratch):
    output = execute(CHECKOUT / "tools" / "demo-session", env={"TMPDIR": str(scratch)}).stdout
    shown = re.findall(r"^key (\d)\ncertificate (\d)$", output, re.MULTILINE)
    assert shown == [("0", "0"), ("1", "1"), ("1", "1"), ("3", "3")] and "\nclean: " in output
    assert os.listdir(scratch) == []


def test_demo_of_a_cluster(scratch):
    output = execute(CHECKOUT / "tools" / "demo-cluster", env={"TMPDIR": str(scratch)}).stdout
    shown = re.findall(r"^key (\d)\ncertificate (\d)$", output, re.MULTILINE)
    assert shown == [("1", "1"), ("2", "2"), ("2", "2"), ("4", "4")] and "\nclean: " in output
    assert os.listdir(scratch) == []


def test_the_session_in_the_readme(make_mount, scratch):
    session = (CHECKOUT / "README.md").read_text()
    lines = "".join(re.findall(r"(?s)```console\n(.*?)```", session)).splitlines(keepends=True)
    script = "".join(line[2:] for line in lines if line.startswith("$ "))
    mount = make_mount(store=scratch / "site.txfs", path=scratch / "site", mounted=False)
    result = execute("sh", "-c", script, env={"HOME": str(scratch)}, check=False)
    mount.pid = mount.status()["pid"]
    assert result.stdout == "".join(line for line in lines if not line.startswith("$ "))
