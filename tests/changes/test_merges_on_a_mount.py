"""Merges as people meet them: on a real mount, with git, make, open files and other users."""

import contextlib
import errno
import json
import os

from tests.control.test_other_users import ALICE, STAFF, do
from tests.support.mounts import execute
from tests.support.posix import texts
from tests.support.waiting import fails_with, opened


def fork(mount, name="b"):
    (root := mount.path / ".txfs/branches" / name).mkdir()
    return root


def shell(root, script):
    return execute("sh", "-ec", script, cwd=root).stdout


def ask(mount, request):
    with opened(mount.path / ".txfs/ctl", os.O_RDWR) as ctl:
        with contextlib.suppress(OSError):  # The reply says why.
            os.write(ctl, request.encode())
        return json.loads(os.read(ctl, 1 << 16))


def test_two_branches_and_the_mount_each_use_git(mount):
    git = "git -c user.name=n -c user.email=e@example.org"
    mount.shell(f"echo 0 | tee a b c; git init -q; git add .; {git} commit -qm first")
    for root, name in ((fork(mount, "one"), "a"), (fork(mount, "two"), "b"), (mount.path, "c")):
        shell(root, f"git status; sed -i s/0/1/ {name}; {git} commit -qam {name}")
    for name in ("one", "two"):
        mount.ctl(f"branch merge {name} --exclude .git")
    assert shell(mount.path, "cat a b c; git status --short") == "1\n1\n1\n M a\n M b\n"


def test_every_kind_of_conflict_is_named_and_the_branch_can_win(mount):
    mount.shell("echo 0 | tee edited removed moved; mkdir gone left right")
    root = fork(mount)
    shell(root, "echo 1 | tee edited removed new gone/new; mv moved here; mv left right")
    mount.shell("echo 2 | tee edited new; rm -r removed gone; mv moved there; mv right left")
    before = shell(mount.path, "find . -printf '%p %i %C@\\n'")
    named = [one["path"] for one in ask(mount, "branch merge b")["conflicts"]]
    assert named == ["edited", "gone/new", "moved", "new", "removed", "right/left"]
    assert shell(mount.path, "find . -printf '%p %i %C@\\n'") == before
    mount.ctl("branch merge b --prefer branch")
    assert shell(mount.path, f"diff -r . {root}") == ""


def test_the_patch_of_a_branch_gives_what_its_merge_does(mount, tmp_path):
    mount.shell("mkdir d; echo 0 | tee a d/x d/y d/z")
    root = fork(mount)
    for script in ("sed -i s/0/1/ a d/x; echo 1 > new", "mv d e; echo 2 | tee new e/y; rm e/z a"):
        shell(root, script)
        shell(tmp_path, f"rm -rf copy; cp -a {mount.path} copy")
        changes = mount.ctl("branch diff b --patch")["changes"]
        (tmp_path / "patch").write_text("".join(change["patch"] for change in changes))
        mount.ctl("branch merge b")
        assert shell(tmp_path / "copy", f"git apply ../patch; diff -r . {mount.path}") == ""


def test_make_rebuilds_the_mounts_outputs_and_not_the_branchs(mount):
    mount.shell("printf '%%.out: src\\n\\tcp src $@\\n' > Makefile; echo 0 > src")
    shell(fork(mount), "echo 1 > src; make branch.out")
    mount.shell("make mount.out")
    mount.ctl("branch merge b")
    assert shell(mount.path, "make -q branch.out; make mount.out") == "cp src mount.out\n"


def test_a_reader_keeps_the_file_that_it_has_open(mount):
    mount.shell("echo old > f")
    shell(fork(mount), "echo new > f")
    with opened(mount.path / "f", os.O_RDONLY) as reader:
        mount.ctl("branch merge b --delete")
        assert (os.read(reader, 9), texts(mount.path)) == (b"old\n", {"f": "new\n"})


def test_a_merge_has_the_rights_that_its_owner_has_now(make_mount):
    mount = make_mount("allow_other")
    mount.shell(f"mkdir -m 2775 staff; chgrp {STAFF} staff")
    root = do(ALICE, fork, mount)
    do(ALICE, (root / "staff/f").write_text, "hers", groups=[STAFF])
    assert "may not change the names" in str(do(ALICE, ask, mount, "branch merge b"))
    with fails_with(errno.EACCES):
        mount.ctl("branch merge b")
    assert do(ALICE, ask, mount, "branch merge b", groups=[STAFF])["ok"]
    merged = (mount.path / "staff/f").stat()
    assert (merged.st_uid, merged.st_gid) == (ALICE, STAFF)
