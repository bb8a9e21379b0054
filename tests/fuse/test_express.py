"""Express handlers take the common requests, and answer as the full handlers do."""

import mmap
import os
import re
import sys
from pathlib import Path

import pytest

from tests.support.mounts import execute
from tests.support.waiting import opened

JOB = r"""
    umask 027; mkdir -p d/sub; seq 3000 > d/f; printf x >> d/f; ln d/f hard; ln -s d/f link
    for i in $(seq 300); do : > d/sub/name-$i; done
    cp -a d copy; mv copy/f copy/g; rm -r copy/sub; mkdir gone; rmdir gone; readlink link
    truncate -s 9000 copy/g; chown 7:8 copy/g; chmod 4751 copy/g; echo again > hard
    setfattr -n user.a -v one d/f; setfattr -n user.b d/f; setfattr -x user.b d/f; getfattr -d d/f
    setfattr -x user.b d/f 2>&1 || :; mkdir d 2>&1 || :; rmdir d 2>&1 || :; cat nothing 2>&1 || :
    find . -exec touch -h -a -d @-1.25 {} + -exec touch -h -m -d @4102444800.123456789 {} +
    ls -fi d/sub | sed 's/^ *[0-9]* //'; cksum d/f copy/g
    find . -printf '%p %y %m %n %U %G %s %b %A@ %T@\n'
"""


def mount_with(make_mount, handlers):
    mount = make_mount(mounted=False)
    program = Path(__file__).with_name("one_way.py")
    arguments = "mount", mount.store, mount.path, "--log", mount.log
    execute(sys.executable, program, handlers, *arguments)
    mount.pid = mount.status()["pid"]
    mount.expect_log("the full handler ran")
    return mount


@pytest.mark.parametrize("in_view", [False, True])
def test_both_kinds_give_the_same_answers(make_mount, in_view):
    outputs = []
    for handlers in "full", "express":
        mount = mount_with(make_mount, handlers)
        root = mount.begin() if in_view else mount.path
        outputs.append(execute("sh", "-ec", JOB, cwd=root).stdout)
    assert outputs[0] == outputs[1] and "4102444800.123456789" in outputs[0]
    # A few meet a force, or a store that has to grow.
    assert len(re.findall("the full handler ran", mount.log.read_text())) < 20


def test_the_full_handlers_are_seen_to_run(make_mount):
    mount = mount_with(make_mount, "express")
    with opened(mount.path / "f", os.O_CREAT | os.O_WRONLY | os.O_SYNC) as file:
        os.write(file, b"it has to wait for the disk")
    assert "the full handler ran: write" in mount.log.read_text()


def test_a_plain_copy_that_is_declined_has_committed_nothing(mount):
    mount.shell("seq 9 > f; seq 9 | dd of=f bs=64k seek=1; : > g")
    before = mount.status()["counters"]["plain_commits"]
    with opened(mount.path / "f") as source, opened(mount.path / "g", os.O_WRONLY) as target:
        assert os.copy_file_range(source, target, 1 << 20) == os.fstat(source).st_size
    assert mount.status()["counters"]["plain_commits"] - before == len(["data", "hole", "data"])
    mount.shell("cmp f g")


def fresh_stat(path):
    """As the daemon gives it, whatever the kernel has cached."""
    output = execute("stat", "--cached=never", "-c", "%h %s %a %y %z", path).stdout
    return tuple(output.split(" ", 3))


CHANGES = {
    "chmod 700 d": lambda links, size, mode, _: mode == "700",
    "setfacl -m u::rwx,g::-,o::- d": lambda links, size, mode, _: mode == "700",
    "mkfifo d/pipe": lambda links, size, *_: size == "2",
    "mkdir e; mv e d": lambda links, size, *_: (links, size) == ("3", "2"),
    "mv d/f e": lambda links, size, *_: size == "0",
    "touch e; mv e d": lambda links, size, *_: size == "2",
    "echo commit_files put d/g text > .txfs/ctl": lambda links, size, *_: size == "2",
}


@pytest.mark.parametrize("in_view", [False, True])
def test_a_directory_whose_attributes_were_fetched_ahead_changes(mount, in_view):
    root = mount.begin() if in_view else mount.path
    for script, is_shown in CHANGES.items():
        execute("sh", "-ec", f"rm -rf d e; mkdir d; : > d/f; {script}", cwd=root)
        assert is_shown(*fresh_stat(root / "d")), script


def test_a_removed_directory_has_no_links(mount):
    mount.shell("mkdir d; : > d/f; rm d/f")
    with opened(mount.path / "d", os.O_RDONLY) as directory:
        (mount.path / "d").rmdir()
        path = f"/proc/{os.getpid()}/fd/{directory}/"
        assert fresh_stat(path)[0] == "0"


def test_a_directory_changes_when_a_transaction_commits_or_rolls_back(mount):
    mount.shell("mkdir d")
    view = mount.begin()
    mount.shell("echo savepoint s > .txfs/ctl; : > d/undone; echo rollback s > .txfs/ctl", cwd=view)
    assert fresh_stat(view / "d")[1] == "0"
    (view / "d/new").touch()
    (mount.path / "d/plain").touch()
    mount.commit(view)
    assert fresh_stat(mount.path / "d")[1] == "2"


def test_a_file_that_is_created_read_only_can_be_read_and_mapped(mount):
    for root in mount.path, mount.begin():
        file = os.open(root / f"in-{root.name}", os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o444)
        try:
            os.write(file, b"....")
            with mmap.mmap(file, 0) as mapping:
                mapping[0:1] = b"M"
                os.pwrite(file, b"W", 1)
                assert mapping[:] == os.pread(file, 9, 0) == b"MW.."
        finally:
            os.close(file)
