"""`txfs branch`, and the other commands in and around a branch."""

import json
import os
import sys
from subprocess import PIPE

import pytest

from tests.support.commands import refusal, tree
from tests.support.mounts import CHECKOUT, PATIENCE, execute, txfs
from tests.support.waiting import PATIENT, finish

AS_NOBODY = [sys.executable, CHECKOUT / "tests" / "support" / "as_nobody.py"]
PROJECT = """
    git init -q; git config user.name A; git config user.email a@example.org
    echo __pycache__ > .gitignore
    for name in a b c; do echo 'value = 0' > $name.py; done
    printf 'import a, b, c\\nprint(a.value + b.value + c.value)\\n' > check.py
    git add .; git commit -qm start
"""
# It stops half-way, so that all three are at work at once.
WORK = """
    git status --short; echo 'value = 100' > $0.py; python3 -S check.py
    read go
    git status --short; git commit -qam $0
"""


def branches(mount):
    return [entry["name"] for entry in json.loads(mount.txfs("branch", "list", "--json").stdout)]


def root(mount, name):
    return mount.path / ".txfs" / "branches" / name


def test_two_branches_and_the_mount_use_git_at_once(make_mount):
    mount = make_mount(PATIENT)  # so that a wait would outlast the test
    mount.shell(PROJECT + "txfs branch create a; txfs branch create b")
    starts = {name: ["txfs", "run", "--branch", name, "--"] for name in "ab"} | {"c": []}
    options = {"stdin": PIPE, "env": {"PYTHONDONTWRITEBYTECODE": ""}}
    workers = {
        n: mount.start(*words, "sh", "-ec", WORK, n, **options) for n, words in starts.items()
    }
    assert [worker.stdout.readline() for worker in workers.values()] == ["100\n"] * 3
    for worker in workers.values():
        print(file=worker.stdin, flush=True)
    assert [finish(worker) for worker in workers.values()] == [f" M {n}.py\n" for n in workers]
    assert mount.status()["counters"]["conflicts"] == 0
    for name in "ab":
        merged = mount.txfs(
            "branch", "merge", name, "--exclude", ".git", "--exclude", "__pycache__"
        )
        assert (merged.stdout, merged.stderr) == ("", "")
    after = mount.shell("python3 -S check.py; git status --short; git fsck")
    assert after.stdout == "300\n M a.py\n M b.py\n"


@pytest.mark.parametrize(
    ("options", "merged"),
    [
        (["--prefer", "branch"], {"edited": b"branch\n", "removed": b"branch\n"}),
        (["--prefer", "mount"], {"edited": b"mount\n"}),
        (["--only", "free"], {"edited": b"mount\n"}),
    ],
)
def test_a_merge_with_conflicts(mount, options, merged):
    mount.shell("echo base | tee edited removed")
    mount.run("echo branch | tee edited removed free", "--branch", "work")
    mount.shell("echo mount > edited; rm removed")
    before = tree(mount.path), tree(root(mount, "work"))
    refused = mount.txfs("branch", "merge", "work", "--delete", check=False)
    named = [line.split(":")[0] for line in refused.stderr.splitlines()]
    assert (refused.returncode, named) == (75, ["txfs", "  edited", "  removed"])
    dry = mount.txfs("branch", "merge", "work", "--dry-run", check=False)
    assert (dry.returncode, dry.stdout.count("(conflict: ")) == (75, 2)
    assert (tree(mount.path), tree(root(mount, "work"))) == before
    for _ in range(2):
        mount.txfs("branch", "merge", "work", *options)
        assert tree(mount.path) == {**merged, "free": b"branch\n"}
    assert "free" not in mount.txfs("branch", "diff", "work").stdout


def test_run_leaves_its_changes_in_the_branch_whatever_happens(mount):
    (mount.path / "sub").mkdir()
    script = f"echo $TXFS_BRANCH > {mount.path}/a; touch b; exit 3"
    result = mount.run(script, "--branch", "work", cwd=mount.path / "sub", check=False)
    assert (result.returncode, result.stderr) == (3, "")
    late = mount.run("touch c; sleep 600", "--branch", "work", "--timeout", "1", check=False)
    assert "is in branch work" in refusal(late)
    mount.kill()
    mount.remount()
    assert tree(root(mount, "work")) == {"a": b"work\n", "sub/b": b"", "c": b""}
    assert tree(mount.path) == {}
    assert mount.txfs("branch", "list").stdout.split()[:6] == [
        *("NAME", "OWNER", "AGE", "HOLDS"),
        *("work", "root"),
    ]
    only_here = mount.txfs("branch", "diff", "work", "--stat", ".", cwd=mount.path / "sub")
    assert only_here.stdout.splitlines()[0].split(" |")[0] == "A sub/b"


EVERY_COMMAND = """
    here=$(pwd -P)
    txfs run -- sh -c "echo 1 > $here/a; txfs add count 2; txfs lock x; echo line | txfs append log"
    ! txfs run -- sh -c "echo lost > $here/a; exit 1"
    txfs run -- sh -c 'txfs savepoint s; touch no; txfs rollback s'
    txfs run -- sh -c '! txfs run sh -c "touch no; false"'
    txfs run --dry-run -- rm a
    view=$(txfs begin t); touch "$view/b" "$view/no"; txfs revert "$view/no"
    txfs run --in t -- touch c
    txfs status | grep -c 'branch work of\\|^t  *active'
    txfs diff t; txfs commit t
    txfs begin u > /dev/null; txfs abort u
    txfs run --read-only --within a -- cat a
    txfs snapshot create now; txfs snapshot list | grep -c now; txfs dump now > /dev/null 2>&1
    echo changed > old; txfs snapshot restore now old; cat old
    txfs snapshot delete now
    ln -s a link; txfs revert link log
    txfs diff; txfs branch merge work --only count
"""


@pytest.mark.parametrize("entered_by", ["cd", "run"])
def test_every_command_works_inside_a_branch(mount, entered_by):
    (mount.path / "old").write_text("old\n")
    mount.txfs("branch", "create", "work")
    if entered_by == "cd":
        result = mount.shell(EVERY_COMMAND, cwd=root(mount, "work"))
    else:
        result = mount.run(EVERY_COMMAND, "--branch", "work")
    assert result.stdout == "D a\n2\nA b\nA c\n1\n1\nold\nA a\nA b\nA c\nA count\n"
    assert tree(mount.path) == {"old": b"old\n", "count": b"2\n"}
    assert (root(mount, "work") / "a").read_text() == "1\n"
    assert "not a mount point" in refusal(txfs("umount", root(mount, "work"), check=False))
    mount.txfs("begin", "open", cwd=root(mount, "work"))
    assert "open in branch work" in refusal(txfs("umount", mount.path, check=False))
    mount.txfs("abort", "open", cwd=root(mount, "work"))


def test_an_ordinary_user_works_in_a_branch(make_mount):
    mount = make_mount("allow_other")
    mount.path.chmod(0o777)
    command = ["run", "--branch", "theirs", "--", "/bin/sh", "-c", f"echo 1 > {mount.path}/a"]
    execute(*AS_NOBODY, *command, cwd=mount.path)
    assert tree(mount.path) == {} and "nobody" in mount.txfs("branch", "list").stdout
    execute(*AS_NOBODY, "branch", "merge", "theirs", "--delete", cwd=mount.path)
    assert tree(mount.path) == {"a": b"1\n"}


def test_keep_takes_what_is_not_committed(mount):
    assert mount.run("touch whole", "--keep", "unused", "--only", "whole").stderr == ""
    assert (
        "in branch failed;" in mount.run("touch a; false", "--keep", "failed", check=False).stderr
    )
    mount.run("touch b", "--keep", "declined", "--ask", input="n\n", check=False)
    mount.run("touch c chosen", "--keep", "rest", "--only", "chosen")
    mount.run("touch dropped wanted", "--exclude", "dropped")
    mount.shell('touch "$(txfs begin t --keep discarded)/e"; txfs abort t --discard')
    loser = "cat whole; touch d; echo read; read go; echo loser > whole"
    process = mount.start("txfs", "run", "--keep", "lost", "sh", "-c", loser, stdin=PIPE)
    process.stdout.readline()
    mount.run("echo rival > whole")
    assert "in branch lost;" in process.communicate("\n", PATIENCE)[1] and process.returncode == 75

    diffs = {name: mount.txfs("branch", "diff", name).stdout for name in branches(mount)}
    assert diffs == {"failed": "A a\n", "declined": "A b\n", "rest": "A c\n", "lost": "A d\n"}
    assert set(tree(mount.path)) == {"whole", "chosen", "wanted"}
    taken = mount.run("echo ran", "--keep", "rest", check=False)
    assert "rest" in refusal(taken) and taken.stdout == ""


def test_bad_requests_name_their_cause_and_lose_nothing(mount):
    mount.shell("echo 1 > old")
    mount.run("touch a", "--branch", "work")
    (mount.path / "later").mkdir()
    (mount.begin("t") / "b").touch()
    for words, cause in [
        (["branch", "merge", "work", "--only", "[a"], "[a"),
        (["commit", "t", "--exclude", "../b"], "../b"),
        (["run", "--only", "[a", "--", "echo", "ran"], "[a"),
        (["branch", "merge", "missing"], "missing"),
        (["branch", "diff", "missing"], "missing"),
        (["branch", "delete", "missing"], "missing"),
        (["-C", root(mount, "missing"), "status"], "no branch"),
        (["branch", "create", "work"], "work"),
        (["branch", "create", "new", "--from", "missing"], "missing"),
        (["-C", "later", "run", "--branch", "work", "true"], "no directory later"),
        (["revert", "old"], "no transaction or branch"),
        (["run", "txfs", "run", "--branch", "work", "true"], "outside"),
        (["run", "txfs", "run", "--keep", "part", "true"], "outermost"),
    ]:
        result = mount.txfs(*words, check=False)
        assert cause in refusal(result) and result.stdout == ""
    assert mount.shell("txfs branch diff work; txfs diff t").stdout == "A a\nA b\n"

    half = mount.run("mv old new", "--only", "new", check=False)
    (kept,) = set(branches(mount)) - {"work"}
    assert half.returncode == 1 and "old" in half.stderr and kept in half.stderr
    assert (tree(mount.path), tree(root(mount, kept))) == ({"old": b"1\n"}, {"new": b"1\n"})
    mount.txfs("branch", "delete", kept)
    assert mount.run("touch c", "--only", "typo", check=False).returncode == 1
    (kept,) = set(branches(mount)) - {"work"}
    assert mount.txfs("branch", "diff", kept).stdout == "A c\n"


def test_a_merge_on_a_full_disk_loses_nothing(make_mount):
    mount, data = make_mount("safe_size=4M,max_size=40M"), os.urandom(6 << 20)
    mount.txfs("branch", "create", "work")
    (root(mount, "work") / "big").write_bytes(data)
    filling = mount.shell("cat /dev/urandom > filler", check=False)
    assert "No space" in filling.stderr
    message = refusal(mount.txfs("branch", "merge", "work", "--delete", check=False))
    assert "full" in message or "space" in message
    assert os.listdir(mount.path) == ["filler"] and tree(root(mount, "work")) == {"big": data}
    (mount.path / "filler").unlink()
    mount.txfs("branch", "merge", "work", "--delete")
    assert tree(mount.path) == {"big": data}


def test_work_that_a_full_disk_cannot_keep_stays_open(make_mount):
    mount = make_mount("safe_size=4M,max_size=24M")
    script = "head -c 3000000 /dev/urandom > a; echo $TXFS_TX; read go; false"
    process = mount.start("txfs", "run", "--keep", "work", "sh", "-c", script, stdin=PIPE)
    name = process.stdout.readline().strip()
    mount.shell("! cat /dev/urandom > filler")
    assert "stays open" in process.communicate("\n", PATIENCE)[1]
    (mount.path / "filler").unlink()
    assert "in branch work" in mount.txfs("abort", name).stderr
    assert (root(mount, "work") / "a").stat().st_size == 3000000


def test_backups_say_that_they_lack_a_branch(mount, scratch):
    mount.run("echo 1 > a", "--branch", "work")
    mount.txfs("snapshot", "create", "s")
    assert b"work" in mount.txfs("dump", "s", text=False).stderr
    mount.unmount()
    assert "--branch" in txfs("export", mount.store, scratch / "plain").stderr
    txfs("export", mount.store, scratch / "work", "--branch", "work")
    assert (tree(scratch / "plain"), tree(scratch / "work")) == ({}, {"a": b"1\n"})


def test_stat_and_a_snapshot_against_the_present(mount):
    mount.shell("seq 3 > a; txfs snapshot create s; seq 2 5 > a; printf '\\0' > binary")
    assert mount.txfs("snapshot", "diff", "s", "--stat").stdout == (
        "M a      | +2 -1\nA binary\n2 changes, 2 lines added, 1 removed\n"
    )
