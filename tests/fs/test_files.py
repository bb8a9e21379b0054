"""Contents and attributes, plain and in views."""

import errno
import mmap
import os
import shutil
import socket
import stat
import time

import pytest

from tests.support.mounts import execute, wait_until
from tests.support.posix import fails, opened

PAGE = 4096


def test_holes_read_as_zeros_and_take_no_space(place):
    with opened(place / "f") as file:
        os.pwrite(file, b"first", 10)
        os.pwrite(file, b"last", 1 << 40)
    for step in place.settle, place.remount, place.settle:
        with opened(place / "f") as file:
            status = os.fstat(file)
            assert (status.st_size, status.st_blocks) == ((1 << 40) + 4, 2 * PAGE // 512)
            assert os.pread(file, 16, 0) == bytes(10) + b"first\0"
            assert os.pread(file, 100_000, 1 << 30) == bytes(100_000)
            assert os.pread(file, 100, (1 << 40) - 2) == b"\0\0last"
        step()


def test_blocks_follow_writes_and_truncation(place):
    (place / "f").write_bytes(b"x" * 100 * PAGE)
    assert (place / "f").stat().st_blocks == 800
    place.settle()
    for size, blocks in (10 * PAGE + 1, 88), (1 << 30, 88), (0, 0), (1 << 30, 0):
        os.truncate(place / "f", size)
        assert (place / "f").stat().st_blocks == blocks
    place.settle()
    assert (place / "f").stat().st_blocks == 0


def test_a_file_with_data_never_shows_no_blocks(place):
    """`tar --sparse` would store it as one hole."""
    (place / "f").write_bytes(b"x" * 10 * PAGE)
    place.settle()
    os.truncate(place / "f", 0)
    with opened(place / "f") as file:
        os.pwrite(file, b"x", 1 << 20)
    assert (place / "f").stat().st_blocks == 8
    place.settle()
    assert (place / "f").stat().st_blocks == 8


@pytest.mark.parametrize("cut", [0, 1, PAGE - 1, PAGE, 5 * PAGE + 7])
def test_truncated_bytes_do_not_return(place, cut):
    (place / "f").write_bytes(b"x" * 40 * PAGE)
    place.settle()
    os.truncate(place / "f", cut)
    os.truncate(place / "f", 41 * PAGE)
    for _ in range(2):
        assert (place / "f").read_bytes() == (b"x" * cut).ljust(41 * PAGE, b"\0")
        place.settle()


def test_times_keep_their_nanoseconds(place):
    times = [(1, 999_999_999), (-1, -1_500_000_001), (0, 2**33 * 10**9 + 123), (2**63, -(2**62))]
    for number, pair in enumerate(times):
        (place / str(number)).write_text("data")
        os.utime(place / str(number), ns=pair)
    (place / "link").symlink_to("0")
    os.utime(place / "link", ns=(5, 6), follow_symlinks=False)
    for step in place.remount, place.settle:
        found = [(place / str(number)).stat() for number in range(len(times))]
        assert [(one.st_atime_ns, one.st_mtime_ns) for one in found] == times
        assert (place / "link").lstat().st_mtime_ns == 6
        step()


def test_times_beyond_the_range_are_clamped(place):
    (place / "f").touch()
    os.utime(place / "f", (-(2**40), 2**40))
    place.settle()
    status = (place / "f").stat()
    assert (status.st_atime_ns, status.st_mtime_ns) == (-(2**63), 2**64 - 1)


@pytest.mark.parametrize(
    ("script", "modifies"),
    [
        ("echo more >> f", True),
        (": > f", True),
        ("truncate -s 100 f", True),
        ("chmod 600 f", False),
        ("chown 1 f", False),
        ("ln f g", False),
        ("setfattr -n user.a -v 1 f", False),
    ],
)
@pytest.mark.parametrize("mtime", [5, 2**62])
def test_implicit_times(place, script, modifies, mtime):
    (place / "f").write_text("data")
    os.utime(place / "f", ns=(4, mtime))
    place.settle()
    before = time.time_ns()
    execute("sh", "-ec", script, cwd=place.path)
    for _ in range(2):
        (place / "f").read_bytes()
        status = (place / "f").stat()
        assert before <= status.st_ctime_ns <= time.time_ns() and status.st_atime_ns == 4
        assert status.st_mtime_ns == (status.st_ctime_ns if modifies else mtime)
        place.settle()


def test_special_files(place):
    devices = {
        "null": (stat.S_IFCHR, os.makedev(1, 3)),
        "b": (stat.S_IFBLK, os.makedev(4095, 2**19)),
    }
    for name, (kind, device) in devices.items():
        os.mknod(place / name, kind | 0o600, device)
    os.mkfifo(place / "fifo")
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        server.bind(str(place / "socket"))
        server.listen()
        client.connect(str(place / "socket"))
    place.remount()
    found = {path.name: path.stat() for path in place.path.iterdir()}
    assert {name: (stat.S_IFMT(one.st_mode), one.st_rdev) for name, one in found.items()} == {
        **devices,
        "fifo": (stat.S_IFIFO, 0),
        "socket": (stat.S_IFSOCK, 0),
    }
    with opened(place / "fifo", os.O_RDWR) as pipe:
        os.write(pipe, b"through")
        assert os.read(pipe, 100) == b"through"
    assert (place / "null").read_bytes() == b""


def test_xattrs(place):
    path = place / "f"
    path.touch()
    wanted = {"user.empty": b"", "user.\udcff\n": bytes(range(256)), "trusted.t": b"t"}
    for name, value in {**wanted, "user.gone": b"1"}.items():
        os.setxattr(path, name, value, os.XATTR_CREATE)
    with fails(errno.EEXIST):
        os.setxattr(path, "user.empty", b"x", os.XATTR_CREATE)
    place.settle()
    os.removexattr(path := place / "f", "user.gone")
    with fails(errno.ENODATA):
        os.setxattr(path, "user.gone", b"x", os.XATTR_REPLACE)
    with fails(errno.ENODATA):
        os.removexattr(path, "user.gone")
    for step in place.remount, place.settle:
        path = place / "f"
        assert {name: os.getxattr(path, name) for name in os.listxattr(path)} == wanted
        step()


@pytest.mark.parametrize(
    ("name", "code"),
    [("bare", errno.ENOTSUP), ("system.x", errno.ENOTSUP), ("user.", errno.EINVAL)],
)
def test_xattrs_outside_the_namespaces_are_refused(place, name, code):
    with fails(code):
        os.setxattr(place.path, name, b"x")
    assert os.listxattr(place.path) == []


def test_statfs_counts_what_is_stored(place):
    def used():
        status = os.statvfs(place.path)
        assert 0 < status.f_bavail <= status.f_blocks and 0 < status.f_favail <= status.f_files
        assert status.f_namemax == 255
        return (status.f_blocks - status.f_bfree) * status.f_frsize

    place.remount()
    before = used()
    (place / "f").write_bytes(os.urandom(8 << 20))
    place.remount()
    assert 7 << 20 < used() - before < 9 << 20
    (place / "f").unlink()
    place.remount()
    assert used() - before < 1 << 20


@pytest.mark.parametrize("sync", [os.fsync, os.fdatasync])
def test_fsync_makes_plain_writes_durable(shared_mount, home, sync):
    with opened(home / "f") as file:
        os.write(file, b"kept")
        sync(file)
    (home / "f").rename(home / "g")
    with opened(home, os.O_RDONLY) as directory:
        sync(directory)
        shared_mount.kill()
    shared_mount.remount()
    assert os.listdir(home) == ["g"] and (home / "g").read_text() == "kept"


def test_fsync_in_a_view_commits_nothing(shared_mount, home):
    shared_mount.ctl("sync")
    with opened(shared_mount.begin() / home.name / "f") as file:
        os.write(file, b"lost")
        os.fsync(file)
    shared_mount.kill()
    shared_mount.remount()
    assert os.listdir(home) == []


@pytest.mark.parametrize("committed", [False, True])
@pytest.mark.parametrize("how", ["unlink", "replace"])
def test_an_unlinked_file_lives_while_it_is_open(place, committed, how):
    data = os.urandom(50 * PAGE)
    (place / "f").write_bytes(data)
    (place / "g").write_text("other")
    if committed:
        place.settle()
    with opened(place / "f") as file:
        os.replace(place / "g", place / "f") if how == "replace" else (place / "f").unlink()
        assert os.fstat(file).st_nlink == 0
        os.pwrite(file, b"more", len(data))
        os.fchmod(file, 0o600)
        os.setxattr(file, "user.a", b"1")
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file, 1 << 20, 0) == data + b"more"
        os.ftruncate(file, 3)
        assert (os.fstat(file).st_size, os.getxattr(file, "user.a")) == (3, b"1")
    place.settle()
    assert [path.read_text() for path in place.path.iterdir()] == ["other"]


def test_a_plain_reader_keeps_a_file_that_a_commit_deletes(shared_mount, home):
    data = os.urandom(50 * PAGE)
    (home / "f").write_bytes(data)
    with opened(home / "f", os.O_RDONLY) as file:
        shared_mount.run(f"echo new > {home}/f; rm {home}/f")
        shared_mount.ctl("snapshot create reclaims")
        shared_mount.ctl("snapshot delete reclaims")
        assert os.fstat(file).st_nlink == 0 and os.pread(file, 1 << 20, 0) == data


def test_a_crash_frees_unlinked_open_files(mount):
    with opened(mount.path / "f") as file:
        os.write(file, os.urandom(4 << 20))
        (mount.path / "f").unlink()
        os.fsync(file)
        mount.kill()
    mount.remount()
    mount.remount()
    wait_until(lambda: mount.status()["space"]["used_bytes"] < 1 << 20)


def test_shared_mappings_agree_with_reads_and_writes(place):
    (place / "f").write_bytes(b"." * (3 * PAGE + 10))
    place.settle()
    with opened(place / "f") as file, mmap.mmap(file, 0) as mapped:
        mapped[PAGE - 2 : PAGE + 2] = b"span"
        mapped[-1:] = b"$"
        with opened(place / "f", os.O_WRONLY) as writer:
            os.pwrite(writer, b"written", PAGE + 10)
        assert mapped[PAGE + 10 : PAGE + 17] == b"written"
        assert os.pread(file, 4, PAGE - 2) == b"span"
        mapped[0:1] = b"^"
        expected = mapped[:]
        place.settle()  # with the mapping still dirty
    place.remount()
    assert (place / "f").read_bytes() == expected


def test_private_mappings_change_nothing(place):
    (place / "f").write_text("original")
    with opened(place / "f") as file, mmap.mmap(file, 0, access=mmap.ACCESS_COPY) as mapped:
        mapped[:4] = b"COPY"
        assert mapped[:] == b"COPYinal"
    place.settle()
    assert (place / "f").read_text() == "original"


def test_exec(place):
    (place / "script").write_text("#!/bin/sh\necho script\n")
    with fails(errno.EACCES):
        execute(place / "script")
    (place / "script").chmod(0o755)
    assert execute(place / "script").stdout == "script\n"
    shutil.copy("/bin/echo", place / "program")
    assert execute(place / "program", "hello").stdout == "hello\n"
    place.settle()
    shutil.copy("/bin/false", place / "program")
    assert execute(place / "program", check=False).returncode == 1


def test_appending_and_byte_granular_descriptors_can_be_mapped_shared(shared_mount, home):
    (home / "f").write_text("data")
    with opened(home / "f", os.O_RDWR | os.O_APPEND) as file, mmap.mmap(file, 0) as mapped:
        mapped[:1] = b"D"
        os.write(file, b"!")
    view = shared_mount.begin("--granularity byte")
    with opened(view / home.name / "f") as file, mmap.mmap(file, 0) as mapped:
        mapped[1:2] = b"A"
    shared_mount.commit(view)
    assert (home / "f").read_text() == "DAta!"
