"""What could not be applied is found before the commit point, with nothing changed."""

import ctypes
import errno
import os
import subprocess
from contextlib import suppress
from unittest import mock

import pytest

from tests.support.mounts import execute, txfs
from txfs.errors import ConflictError, TxfsError
from txfs.inplace.commit import committing, host, redo
from txfs.inplace.commit.plan import Seen


def seen_again(made):
    """As if the command had started only now."""
    for file in made.plan.files:
        if file.seen:
            file.seen = Seen.of(os.lstat(made.path / os.fsdecode(file.origin)))


@pytest.mark.parametrize(
    ("ours", "roots", "words"),
    [
        ("echo 2 > t; mv t d/f", "chattr +i d/f", "d/f cannot be replaced or removed: it is immu"),
        ("echo 2 > d/f", "chattr +a d/f", "d/f cannot be changed: it is append-only"),
        ("rm -r d", "chattr +i d/f", "d/f cannot be replaced or removed"),
        ("rm d/f", "chattr +a d", "d cannot be changed"),
        ("ln d/f g", "chattr +i d/f", "d/f cannot be linked"),
        ("rm d/f", "chown 1 d d/f; chmod 1777 d", "its directory is sticky"),
        ("touch d/g", "chown 1 d", "d cannot be changed: you may not write"),
        ("rm -r d", "chown 1 d", "d cannot be changed: you may not write"),
        ("mkdir e; mv d e", "chown 1 d", "d cannot be changed: you may not write"),
        ("echo 2 > d/f", "chown 1 d/f", "d/f cannot be written"),
        ("echo 2 > d/f", "chmod 200 d/f", "has to read it"),
        ("chmod 600 d/f", "chown 1 d/f", "it is another user's"),
        ("setfattr -n user.a d/f", "chown 1 d/f", "you may not write to it"),
        ("echo 2 > d/f", "chown 1 d; chmod 700 d", "d/f: Permission denied"),
        ("touch g", "chown 1 . ..; chmod 755 ..", "you may write to none of them"),
        ("echo 2 > d/f", "mount --bind d d", "d is another mount"),
        ("mv d e", "mount --bind d d", "d is another mount"),
        ("rm d/f", "mount --bind d/f d/f", "d/f is another mount"),
    ],
)
def test_a_file_that_may_not_be_changed(project, ours, roots, words):
    made = project("mkdir d; echo 1 > d/f; echo 1 > first", f"echo 2 > first; {ours}")
    made.shell(roots, user=0)
    seen_again(made)
    error = made.refusal()
    assert words in str(error) and not isinstance(error, ConflictError)


def test_an_owner_that_we_may_not_give(project):
    made = project("true", "touch f")
    made.plan.files[-1].gid = 1
    assert "f cannot be given its owner" in str(made.refusal())


def test_the_name_of_the_work_directory(project):
    assert "txfs's own" in str(project("mkdir d", "touch d/.txfs-commit").refusal())


def test_a_program_that_is_running(project):
    made = project("cp /bin/sleep .", "echo >> sleep")
    with subprocess.Popen([made.path / "sleep", "60"]) as running:
        try:
            assert "is running" in str(made.refusal())
        finally:
            running.kill()


def test_a_filesystem_that_is_not_known_to_be_safe(project, scratch):
    execute("mount", "-t", "ramfs", "ramfs", scratch)
    assert "not on ext4, XFS" in str(project("true", "touch f", on=scratch).refusal())


def test_attributes_that_ext4_has_no_room_for(project, disk):
    script = f"setfattr -n user.big -v {'x' * 3000} f"
    made = project(
        f"touch f; setfattr -n user.old -v {'x' * 3000} f", script, on=disk("ext4", "-b 4096")
    )
    assert "f cannot be given its owner or its extended attributes" in str(made.refusal())


def fill(path, leave=0):
    with open(path, "ab", buffering=0) as ballast:
        for length in 64 << 20, 1 << 20, 4096:
            with suppress(OSError):
                while True:
                    os.posix_fallocate(ballast.fileno(), os.path.getsize(path), length)
        ballast.truncate(max(0, os.path.getsize(path) - leave))


@pytest.mark.parametrize("kind", ["tmpfs", "ext4", "xfs"])
def test_a_full_disk(project, disk, kind):
    point = disk(kind, "-m 0" if kind == "ext4" else "")
    made = project("echo 1 > f", "seq 50000 >> f; seq 50000 > new", on=point)
    fill(point / "ballast", leave=600_000)
    error = made.refusal()
    assert error.errno == errno.ENOSPC and "is too full" in str(error)
    os.truncate(point / "ballast", os.path.getsize(point / "ballast") - 1_000_000)

    def finish(*arguments, real=redo.finish, **options):
        """Someone takes all the room that is left at the commit point."""
        os.seteuid(0)
        fill(point / "ballast")
        os.seteuid(made.case.user)
        return real(*arguments, **options)

    with mock.patch.object(redo, "finish", finish):
        assert made.commit() == []
    assert made.differences() == []


def test_run_on_a_full_disk_changes_nothing_and_saves_the_work(project, disk, scratch):
    made = project("echo 1 > f", "true", user=0, on=disk("tmpfs"))
    fill(scratch / "tmpfs" / "ballast")
    before, environment = made.everything(), {"XDG_STATE_HOME": str(scratch)}
    script = "echo 2 >> f"
    result = txfs("run", "--dir", made.path, "sh", "-c", script, check=False, env=environment)
    assert result.returncode == 1 and "is too full" in result.stderr
    assert made.everything() == before
    (saved,) = (scratch / "txfs" / "saved").iterdir()
    assert str(saved) in result.stderr and (saved / "files" / "f").read_text() == "1\n2\n"


def test_a_disk_with_too_few_inodes(project, disk):
    made = project("true", "touch $(seq 30)", on=disk("tmpfs", "nr_inodes=25"))
    assert "more files" in str(made.refusal())


def test_new_bytes_that_cannot_be_read_leave_nothing_behind(project):
    made = project("echo 1 > f", "echo 2 > f; mkdir d; echo 2 > d/g; chmod 0 d")
    mtime = made.path.stat().st_mtime_ns
    written = next(file for file in made.plan.files if file.origin == b"f")
    written.contents.read = mock.Mock(side_effect=OSError(errno.EIO, "Input/output error"))
    with pytest.raises(TxfsError, match=r"nothing was committed: .*/f: Input/output") as raised:
        made.commit()
    assert not isinstance(raised.value, committing.Unfinished)
    assert os.listdir(made.path) == ["f"] and made.path.stat().st_mtime_ns == mtime


def test_a_failed_write_that_only_the_first_sync_hears_of_stops_the_commit(project):
    """So it is with the inodes of an ext4 that has no journal."""
    made, results = project("true", "touch $(seq 300)"), [-1]

    def syncfs(descriptor):
        ctypes.set_errno(errno.EIO)
        return results.pop() if results else 0

    refused = pytest.raises(TxfsError, match=r"nothing was committed: .*Input/output")
    with mock.patch.object(host._libc, "syncfs", syncfs), refused:
        made.commit()
    assert os.listdir(made.path) == []
