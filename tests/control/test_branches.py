"""Branches, selections and kept transactions, through the control files."""

import errno
import mmap
import os
import subprocess

import pytest

from tests.support.mounts import execute, wait_until
from tests.support.posix import USER, acting_as, listed, texts
from tests.support.waiting import fails_with, opened


def branch(mount, name="b"):
    return mount.path / ".txfs/branches" / name


def ask(root, request):
    return execute(
        "sh", "-c", 'exec 3<>.txfs/ctl; echo "$0" >&3; cat <&3', request, cwd=root
    ).stdout


def paths(mount, request):
    return [change["path"] for change in mount.ctl(request)["changes"]]


@pytest.fixture
def forked(mount):
    mount.shell("for f in a b c; do echo old > $f; done; mkdir .txfs/branches/b")
    return branch(mount)


def test_a_branch_is_a_tree_of_its_own_and_outlives_a_kill(mount, forked):
    execute("sh", "-ec", "echo new > a; rm b; echo sync > .txfs/ctl", cwd=forked)
    mount.ctl("commit_files put c mount")
    mount.kill()
    mount.remount()
    assert texts(forked) == {"a": "new\n", "c": "old\n"}
    assert texts(mount.path) == {"a": "old\n", "b": "old\n", "c": "mount"}
    assert sorted(os.listdir(forked / ".txfs")) == ["ctl", "status", "tx"]
    [entry] = mount.ctl("branch list")["branches"]
    assert (entry["name"], entry["uid"]) == ("b", os.getuid()) and entry["bytes"] > 0
    mount.ctl("branch merge b --delete")
    assert texts(mount.path) == {"a": "new\n", "c": "mount"}
    assert os.listdir(forked.parent) == []


def test_a_branch_has_transactions_that_keep_it_from_being_deleted(mount, forked):
    (view := forked / ".txfs/tx/t").mkdir()
    (view / "a").write_text("new")
    (mount.path / "a").write_text("does not wait")
    assert [tx["name"] for tx in mount.status()["branch_transactions"]] == ["t"]
    with fails_with(errno.EBUSY):
        forked.rmdir()
    assert (forked / "a").read_text() == "old\n"
    (view / ".txfs/ctl").write_text("commit")
    assert (forked / "a").read_text() == "new"


@pytest.mark.parametrize("how", ["rmdir", "ctl"])
def test_a_deleted_branch_is_stale_and_its_name_is_free(mount, forked, how):
    (forked / "a").write_text("first")
    with opened(forked / "a") as file:
        os.pread(file, 9, 0)
        forked.rmdir() if how == "rmdir" else mount.ctl("branch delete b")
        mount.ctl("branch create b")
        for call in lambda: os.pread(file, 9, 0), lambda: os.fchmod(file, 0o600):
            with fails_with(errno.ESTALE):
                call()
    assert (forked / "a").read_text() == "old\n"


def test_a_merge_names_every_conflict_and_changes_nothing(mount, forked):
    execute("sh", "-ec", "for f in a b c; do echo branch > $f; done", cwd=forked)
    mount.ctl("commit_files put a mount delete b")
    changes = mount.ctl("branch diff b")["changes"]
    assert [change["path"] for change in changes if "conflict" in change] == ["a", "b"]
    reply = ask(mount.path, "branch merge b")
    assert '"EDEADLK"' in reply and reply.count('"why"') == 2
    assert texts(mount.path) == {"a": "mount", "c": "old\n"}
    mount.ctl("branch merge b --only c")
    assert paths(mount, "branch diff b") == ["a", "b"]
    mount.ctl("branch merge b --prefer branch")
    assert texts(mount.path) == texts(forked)


def test_a_merge_takes_stores_through_mappings_and_deletes_nothing_in_use(mount, forked):
    with opened(forked / "a", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        token = mount.ctl("branch diff b")["token"]
        mapping[:3] = b"new"
        for options, code in (f"--expect {token}", errno.EDEADLK), ("--delete", errno.EBUSY):
            with fails_with(code):
                mount.ctl(f"branch merge b {options}")
        mount.ctl("branch merge b")
    assert (mount.path / "a").read_text() == "new\n"


def test_a_branch_is_its_owners_alone(make_mount):
    mount = make_mount("allow_other")
    mount.shell("chmod 777 .; echo old > mine; mkdir .txfs/branches/roots")
    assert os.listdir(branch(mount, "roots")) == ["mine"]
    with acting_as(USER):
        branch(mount).mkdir()
        assert os.listdir(branch(mount).parent) == ["b"]
        assert [one["name"] for one in mount.ctl("branch list")["branches"]] == ["b"]
        with fails_with(errno.EACCES):
            os.listdir(branch(mount, "roots"))
        for verb in "diff", "merge", "delete":
            with fails_with(errno.EACCES):
                mount.ctl(f"branch {verb} roots")
        os.unlink(branch(mount) / "mine")
    mount.path.chmod(0o755)
    with fails_with(errno.EACCES):
        mount.ctl("branch merge b")
    assert (mount.path / "mine").exists()


def test_revert_in_a_branch_and_in_a_transaction(mount, forked):
    for root in forked, mount.begin():
        execute("sh", "-ec", "echo new > a; rm b; echo new > c; echo > n", cwd=root)
        texts(root)
        (root / ".txfs/ctl").write_text("revert a b n")
        assert texts(root) == {"a": "old\n", "b": "old\n", "c": "new\n"}
    with fails_with(errno.EINVAL):
        mount.ctl("revert a")


def test_a_commit_takes_a_selection_and_keeps_the_rest(mount):
    view = mount.begin("t", "--keep", "rest")
    execute("sh", "-ec", "echo 1 > a.c; echo 2 > a.o", cwd=view)
    [change] = mount.ctl("diff t --stat --exclude *.o")["changes"]
    assert (change["path"], change["added"], change["removed"]) == ("a.c", 1, 0)
    for selection, code in ("--only typo", errno.ENOENT), ("--only [", errno.EINVAL):
        with fails_with(code):
            mount.ctl(f"commit t {selection}")
    assert mount.ctl("branch list")["branches"] == []
    assert mount.ctl("commit t --exclude *.o")["kept"] == "rest"
    assert texts(mount.path) == {"a.c": "1\n"}
    (mount.path / "a.c").unlink()
    assert paths(mount, "branch diff rest") == ["a.o"]


def test_a_refused_commit_of_a_selection_leaves_the_transaction_whole(mount):
    mount.shell("mkdir -p app/vol; mount -t tmpfs none app/vol")
    try:
        view = mount.begin("t")
        execute("sh", "-ec", "mv app app2; echo 1 > left", cwd=view)
        with fails_with(errno.EBUSY):
            mount.ctl("commit t --exclude left")
    finally:
        execute("umount", mount.path / "app/vol")
    mount.commit_once_unmounted(view)
    assert sorted(os.listdir(mount.path)) == ["app2", "left"]


def test_what_is_not_committed_is_kept(mount):
    (mount.begin("t", "--keep", "aborted") / "f").write_text("1")
    assert mount.ctl("abort t")["kept"] == "aborted"
    (mount.begin("t", "--keep", "late", "--timeout", "2") / "f").write_text("2")
    wait_until(lambda: mount.transactions()["t"]["doomed"])
    assert '"kept": "late"' in ask(mount.path, "commit t")
    (mount.begin("t", "--keep", "dropped") / "f").write_text("3")
    mount.ctl("keep --none t")
    assert "kept" not in mount.ctl("abort t")
    with fails_with(errno.EEXIST):
        mount.begin("--keep", "late")
    (mount.begin("t") / "f").write_text("4")
    mount.ctl("keep stopped t")
    mount.unmount(force=True)
    mount.mount()
    kept = {name: texts(branch(mount, name)) for name in os.listdir(branch(mount).parent)}
    assert kept == {"aborted": {"f": "1"}, "late": {"f": "2"}, "stopped": {"f": "4"}}


@pytest.mark.parametrize(("verb", "state"), [("commit", "committed"), ("abort", "aborted")])
def test_whoever_began_a_transaction_can_learn_its_outcome(mount, verb, state):
    script = f"""exec 3<>.txfs/ctl; echo begin t >&3; echo outcome >&3; cat <&3
    echo {verb} t > .txfs/ctl; echo outcome >&3; cat <&3"""
    before, after = mount.shell(script).stdout.splitlines()
    assert '"open"' in before and f'"{state}"' in after


def test_a_snapshot_is_compared_with_the_present_and_can_be_forked(mount, forked):
    mount.ctl("snapshot create s")
    mount.ctl("commit_files delete a")
    assert listed(mount.ctl("snapshot diff s")["changes"]) == ["D a"]
    mount.ctl("branch create past --from s")
    assert (branch(mount, "past") / "a").exists()


def test_work_that_cannot_be_kept_on_a_full_disk_outlasts_its_handle(make_mount):
    mount = make_mount("max_size=8M,safe_size=256K")
    mount.expect_log("cannot keep")
    with opened(mount.path / ".txfs/ctl", os.O_RDWR) as handle:
        os.write(handle, b"begin t --attached --keep work")
        for number in range(300):
            (mount.view("t") / f"{number:0200}").write_bytes(os.urandom(900))
        assert mount.shell("dd if=/dev/urandom of=filler bs=4k", check=False).returncode
        with fails_with(errno.ENOSPC):
            os.write(handle, b"abort t")
    (mount.path / "filler").unlink()
    wait_until(lambda: '"kept": "work"' in ask(mount.path, "abort t"))
    assert len(paths(mount, "branch diff work")) == 300


@pytest.mark.parametrize("discards", [False, True])
def test_work_that_a_full_disk_has_doomed_waits_for_room(make_mount, discards):
    mount = make_mount("max_size=16M,safe_size=1M")
    mount.expect_log("cannot keep")
    (mount.path / "filler").write_bytes(os.urandom(8 << 20))
    script = "echo precious > p; for n in $(seq 999); do head -c 40000 /dev/urandom > $n; done"
    result = mount.run(script, "--keep", "work", check=False)
    assert result.returncode and "stays open" in result.stderr and "lost" not in result.stderr
    [name] = mount.transactions()
    if discards:
        mount.txfs("abort", "--discard", name)
        assert mount.ctl("branch list")["branches"] == [] and not mount.transactions()
        (mount.path / "p").touch()
        return
    (mount.path / "filler").unlink()
    wait_until(lambda: not mount.txfs("abort", name, check=False).returncode)
    assert (branch(mount, "work") / "p").read_text() == "precious\n"


def test_a_branch_is_not_deleted_under_a_program_at_work(mount, forked):
    def refused(pid):
        for request in "branch merge b --delete", "branch delete b":
            with fails_with(errno.EBUSY) as caught:
                mount.ctl(request)
            assert f"process {pid} is still at work" in str(caught.value)
        with fails_with(errno.EBUSY):
            forked.rmdir()

    command = "sh", "-c", "echo > n; echo; read go; echo late > n"
    run = mount.start("txfs", "run", "--branch", "b", "--", *command, stdin=subprocess.PIPE)
    run.stdout.readline()
    refused(run.pid)
    assert run.communicate("\n") == ("", "") and run.returncode == 0
    with opened(forked / "n", os.O_WRONLY):
        refused(os.getpid())
    assert (forked / "n").read_text() == "late\n" and not (mount.path / "n").exists()
    (forked / ".txfs/ctl").write_text("branch delete b")
    assert os.listdir(forked.parent) == []
