"""A transaction is a view: private until it commits, and gone when it ends."""

import errno
import json
import mmap
import os
import shutil
import signal

import pytest

from tests.support.mounts import execute, wait_until
from tests.support.waiting import fails_with, opened


def observe(root):
    """Everything that the kernel could have cached."""
    seen = {}
    for name in ("same", "longer", "shorter", "gone", "moved", "arrived", "new", "d/replaced"):
        try:
            status = os.stat(root / name)
        except FileNotFoundError:
            continue
        seen[name] = (root / name).read_bytes(), status.st_size, status.st_mode, status.st_mtime_ns
    return seen, sorted(os.listdir(root)), os.listxattr(root / "same")


def undated(observed):
    """A commit moves the times of its writes to its own moment."""
    files, *rest = observed
    return {name: seen and seen[:-1] for name, seen in files.items()}, rest


def test_warm_caches_show_nothing_before_the_commit_and_everything_after(mount):
    root = mount.path
    (root / "d").mkdir()
    for name in ("same", "longer", "shorter", "gone", "moved", "d/replaced"):
        (root / name).write_text("old " + name)
    before = observe(root)
    view = mount.begin()
    times = os.stat(view / "same")
    (view / "same").write_text("NEW same")
    os.utime(view / "same", ns=(times.st_atime_ns, times.st_mtime_ns))
    os.setxattr(view / "same", "user.a", b"1")
    (view / "longer").write_text("x" * 10000)
    os.truncate(view / "shorter", 2)
    os.chmod(view / "shorter", 0o600)
    (view / "gone").unlink()
    (view / "moved").rename(view / "arrived")
    (view / "new").write_text("new")
    (view / "temporary").write_text("replacement")
    (view / "temporary").rename(view / "d/replaced")
    inside = observe(view)
    with opened(root / "longer") as longer, opened(root / "shorter") as shorter:
        assert observe(root) == before != inside
        mount.commit(view)
        assert os.pread(longer, 20000, 0) == b"x" * 10000
        assert os.pread(shorter, 100, 0) == b"ol"
    after = observe(root)
    assert undated(after) == undated(inside) and after[0]["same"] == inside[0]["same"]


def test_mkdir_and_echo_alone(mount):
    mount.shell("""
        mkdir .txfs/tx/t .txfs/tx/u
        echo kept > .txfs/tx/t/a; echo dropped > .txfs/tx/u/b; test ! -e a
        echo commit > .txfs/tx/t/.txfs/ctl; echo abort > .txfs/tx/u/.txfs/ctl
        mkdir .txfs/tx/t; echo dropped > .txfs/tx/t/a; rmdir .txfs/tx/t
    """)
    assert os.listdir(mount.path) == ["a"] and (mount.path / "a").read_text() == "kept\n"
    assert os.listdir(mount.path / ".txfs/tx") == []


def test_setfattr_alone(mount):
    (mount.path / "old").touch()
    mount.shell("""
        ctl() { setfattr -n user.txfs.ctl -v "$1" "$2"; }
        ctl 'begin t' .txfs; ctl 'append new text' .txfs/tx/t; rm .txfs/tx/t/old; test -e old
        ctl commit .txfs/tx/t/new
        ctl 'begin u' .txfs; ctl 'append new more' .txfs/tx/u/new; ctl abort .txfs/tx/u
    """)
    assert os.listdir(mount.path) == ["new"] and (mount.path / "new").read_text() == "text"
    view = mount.begin("v")
    assert json.loads(os.getxattr(view / "new", "user.txfs.status"))["name"] == "v"
    assert os.listxattr(view / "new") == os.listxattr(view) == []


@pytest.mark.parametrize("ending", ["commit", "abort", "rmdir"])
def test_an_ended_view_is_stale_and_leaves_no_inodes(mount, ending):
    view = mount.begin("t")
    (view / "d/e").mkdir(parents=True)
    for number in range(20):
        (view / f"d/e/{number}").write_text("data")
    os.link(view / "d/e/0", view / "d/alias")
    (view / "d/e/1").rename(view / "d/moved")
    with (
        opened(view / "d/e/0", os.O_RDWR) as file,
        opened(view / "d/alias") as alias,
        opened(view / "d/moved") as moved,
        opened(view / "d/e") as directory,
    ):
        assert os.pread(file, 4, 0) == b"data" and os.listdir(directory)
        view.rmdir() if ending == "rmdir" else mount.ctl(ending, "t")
        for use in (
            lambda: os.pread(file, 4, 0),
            lambda: os.write(file, b"late"),
            lambda: os.fstat(alias),
            lambda: os.fstat(moved),
            lambda: os.fsync(file),
            lambda: os.stat("2", dir_fd=directory),
            lambda: os.stat("missing", dir_fd=directory),
            lambda: os.mkdir("late", dir_fd=directory),
        ):
            with fails_with(errno.ESTALE):
                use()
        assert not view.exists()
        # Descriptors that outlast the first sweep of the view are the hard case.
        wait_until(lambda: mount.status()["counters"]["kernel_inodes"] < 16)
        execute("sleep", "0.2")
    # What stays is the root, .txfs, and its tx, status and last ctl.
    wait_until(lambda: mount.status()["counters"]["kernel_inodes"] <= 5)


def test_a_name_can_be_used_again_at_once(mount):
    for number in range(50):
        view = mount.begin("t")
        assert not (view / "a").exists()
        (view / "a").write_text(str(number))
        mount.abort("t")
    wait_until(lambda: mount.status()["counters"]["kernel_inodes"] <= 5)


def test_inode_numbers_agree_across_views_in_their_low_bits(mount):
    (mount.path / "a").touch()
    numbers = {os.stat(root / "a").st_ino for root in (mount.path, mount.begin(), mount.begin())}
    assert len(numbers) == 3 and len({number % 2**32 for number in numbers}) == 1


def test_warm_calls_do_not_reach_the_daemon(mount):
    (mount.path / "a").write_text("first")
    (mount.path / "a").read_text()
    mount.ctl("commit_files put a second")
    view = mount.begin()
    with opened(mount.path / "a") as plain, opened(view / "a") as inside:
        program = f"""if True:
            import os, signal
            def look():
                os.stat("a"), os.stat("{view}/a"), os.path.exists("{view}/missing")
                return os.pread({plain}, 6, 0), os.pread({inside}, 6, 0)
            look(), look()
            os.kill({mount.pid}, signal.SIGSTOP)
            try:
                print(*look())
            finally:
                os.kill({mount.pid}, signal.SIGCONT)  # A `close` does reach it.
        """
        try:
            output = execute(
                "python3", "-c", program, cwd=mount.path, pass_fds=(plain, inside), timeout=20
            ).stdout
        finally:
            os.kill(mount.pid, signal.SIGCONT)
    assert output == "b'second' b'second'\n"


def test_mappings_are_flushed_and_only_their_stores_are_locked(mount):
    (mount.path / "a").write_bytes(b"." * 8192)
    view = mount.begin()
    with opened(view / "a", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        mapping[5000:5002] = b"tx"
        mapping.flush()
        with opened(mount.path / "a", os.O_WRONLY) as plain:
            os.pwrite(plain, b"plain", 5002)
        mapping[10:12] = b"TX"
        mount.commit(view)
    data = (mount.path / "a").read_bytes()
    assert data[10:12] == b"TX" and data[5000:5007] == b"txplain" and data.count(b".") == 8183


def test_a_program_runs_from_a_view_and_open_truncates(mount):
    view = mount.begin()
    (view / "echo").write_bytes(b"x" * 1_000_000)
    shutil.copy("/bin/echo", view / "echo")
    assert os.path.getsize(view / "echo") == os.path.getsize("/bin/echo")
    assert execute(view / "echo", "hello").stdout == "hello\n"


def test_a_doomed_view_fails_even_with_warm_caches(mount):
    (mount.path / "a").write_text("old")
    view = mount.begin("t")
    with opened(view / "a") as file:
        os.pread(file, 3, 0)
        mount.ctl("commit_files put a new")
        with fails_with(errno.EDEADLK):
            (view / "a").write_text("lost update")
        with fails_with(errno.EDEADLK):
            os.pread(file, 3, 0)
    assert mount.status("t")["state"] == "doomed"
    with fails_with(errno.EDEADLK):
        mount.ctl("commit", "t")
    assert not mount.transactions()
