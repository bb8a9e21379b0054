"""A commit is atomic to plain readers, and takes nothing from plain writers."""

import mmap
import os
import struct
from pathlib import Path

import pytest

from tests.support.mounts import PATIENCE
from tests.support.waiting import PATIENT, Background, finish, opened, python, wait_for_waiters

READER = (Path(__file__).parent / "reader.py").read_text()
NAMES = "abc"
COMMITS = 60


def rewrite(path, generation):
    """Leaves the size and the time as they were, so that the kernel has no hint."""
    with opened(path, os.O_WRONLY | os.O_CREAT) as file:
        os.write(file, b"%08d" % generation * 2048)
    os.utime(path, ns=(0, 0))


def grow(path, generation):
    path.write_bytes(b"%08d" % generation * (generation + 1))


def resize(path, generation):
    path.write_bytes(b"%08d" % generation * (1 + generation % 2 * 700))


def replace(path, generation):
    temporary = path.with_name("temporary")
    temporary.write_bytes(b"%08d" % generation)
    temporary.rename(path)


def rename(path, generation):
    path.mkdir(exist_ok=True)
    (path / str(generation)).touch()
    (path / str(generation - 1)).unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("change", "ways", "options"),
    [
        (rewrite, ["pread", "open"], ""),
        (rewrite, ["mapping", "mapping,pread"], ""),
        (rewrite, ["mapping,open", "pread"], "--durability relaxed"),
        (grow, ["stat,fstat", "whole,open,stat"], ""),
        (resize, ["sized", "sized"], ""),
        (replace, ["open", "open"], ""),
        (rename, ["listing,names", "names"], ""),
    ],
    ids=lambda value: getattr(value, "__name__", None) or "+".join(value) * (type(value) is list),
)
def test_a_reader_never_goes_back_in_time(mount, scratch, change, ways, options):
    for name in NAMES:
        change(mount.path / name, 0)
    readers = [python(mount, READER, way, COMMITS, *NAMES) for way in ways]
    for reader in readers:
        assert reader.stdout.readline() == "ready\n"
    for generation in range(1, COMMITS + 1):
        view = mount.begin(options)
        for name in NAMES:
            change(view / name, generation)
        mount.commit(view)
    for reader in readers:
        assert int(finish(reader)) > 2, "the reader has to see commits go by"


def test_a_commit_beside_streaming_readers(mount):
    size = 8 << 20
    (mount.path / "big").write_bytes(bytes(size))
    program = """if True:
        import mmap, os, sys
        file = os.open("big", os.O_RDONLY)
        mapping = mmap.mmap(file, 0, prot=mmap.PROT_READ)
        print(flush=True)
        while (mapping[:] if sys.argv[1] == "map" else os.pread(file, 8 << 20, 0))[-1] != 10:
            pass
    """
    readers = [python(mount, program, way) for way in ("map", "read")]
    for reader in readers:
        reader.stdout.readline()
    with opened(mount.path / "big") as plain, mmap.mmap(plain, 0, prot=mmap.PROT_READ) as mapping:
        for generation in range(1, 11):
            view = mount.begin()
            with opened(view / "big", os.O_WRONLY) as file:
                for offset in (0, size // 2, size - 1):
                    os.pwrite(file, bytes([generation]), offset)
            mount.commit(view)
            assert mapping[0] == mapping[size // 2] == mapping[-1] == generation
    for reader in readers:
        finish(reader)


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR])
def test_a_long_lived_append_handle_follows_commits(mount, access):
    log = mount.path / "log"
    with opened(log, access | os.O_APPEND | os.O_CREAT) as file:
        os.write(file, b"1")
        mount.run("printf 23 >> log")
        os.write(file, b"4")
        assert log.read_bytes() == b"1234"
        mount.ctl("commit_files put log a")
        os.write(file, b"b")
    assert log.read_bytes() == b"ab"


def test_appends_beside_appending_commits_lose_nothing(mount):
    (mount.path / "log").touch()
    program = """if True:
        import os, sys
        file, count = os.open("log", os.O_WRONLY | os.O_APPEND), 0
        print(flush=True)
        while not os.path.exists("stop"):
            os.write(file, b"plain %d\\n" % count)
            count += 1
        print(count)
    """
    appender = python(mount, program)
    appender.stdout.readline()
    for number in range(40):
        view = mount.begin()
        mount.ctl(f'append log "tx {number}\\n"', view)
        mount.commit(view)
        assert f"tx {number}\n" in (mount.path / "log").read_text()
    (mount.path / "stop").touch()
    counts = {"plain": int(finish(appender)), "tx": 40}
    lines = (mount.path / "log").read_text().splitlines()
    assert len(lines) == sum(counts.values())
    for kind, count in counts.items():
        expected = [f"{kind} {number}" for number in range(count)]
        assert [line for line in lines if line.startswith(kind)] == expected


def test_a_dirty_mapping_and_a_commit_share_a_page(mount):
    path = mount.path / "a"
    path.write_bytes(b"." * 200)
    with opened(path, os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        os.ftruncate(file, 200)  # The kernel asks for the same xattr as before a write.
        mapping[0:200:2] = b"m" * 100
        view = mount.begin()
        with opened(view / "a", os.O_WRONLY) as inside:
            os.pwrite(inside, b"T", 101)
            os.pwrite(inside, b"tail", 200)
        mount.commit(view)
        expected = b"m." * 50 + b"mT" + b"m." * 49
        assert mapping[:] == expected
    mount.remount()
    assert path.read_bytes() == expected + b"tail"


def test_a_busy_mapping_and_commits_lose_nothing(mount):
    path = mount.path / "a"
    path.write_bytes(bytes(4096))
    program = """if True:
        import mmap, os, time
        words = memoryview(mmap.mmap(os.open("a", os.O_RDWR), 0)).cast("Q")
        count = 0
        print(flush=True)
        while words[1] != 60:
            words[0] += 1
            count += 1
            time.sleep(0.0001)
        print(count)
    """
    mapper = python(mount, program)
    mapper.stdout.readline()
    for number in range(1, 61):
        view = mount.begin()
        with opened(view / "a", os.O_WRONLY) as file:
            os.pwrite(file, struct.pack("Q", number), 8)
            os.pwrite(file, b"x", 100 + number)
        mount.commit(view)
    expected = struct.pack("QQ", int(finish(mapper)), 60).ljust(101, b"\0") + b"x" * 60
    mount.remount()
    assert path.read_bytes() == expected.ljust(4096, b"\0")


def test_a_write_back_that_waits_for_a_commit_follows_it(make_mount):
    mount = make_mount(PATIENT)
    path = mount.path / "a"
    path.write_bytes(b"....")
    view = mount.begin()
    with opened(view / "a", os.O_WRONLY) as inside:
        os.write(inside, b"TT")
    with opened(path, os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        mapping[1:3] = b"mm"
        syncing = Background(os.fsync, file)
        wait_for_waiters(mount)
        Background(mount.commit, view).result()
        syncing.result()
        assert mapping[:] == path.read_bytes() == b"Tmm."


def test_a_read_is_not_padded_when_commits_shrink_its_file_in_quick_succession(mount):
    program = """if True:
        import os
        file = os.open("a", os.O_RDONLY)
        print(flush=True)
        while (data := os.pread(file, 32, 0)) != b"e":
            assert 0 not in data, data
    """

    def commit_many(count):
        with opened(mount.path / ".txfs/ctl", os.O_RDWR) as ctl:
            for number in range(count):
                text = b"x" * (8 - number % 8)
                os.write(ctl, b"commit_files --durability relaxed put a " + text)

    commit_many(1)
    readers = [python(mount, program) for _ in range(2)]
    for reader in readers:
        reader.stdout.readline()
    for committer in [Background(commit_many, 100) for _ in range(3)]:
        committer.result(PATIENCE)
    mount.ctl("commit_files put a e")
    for reader in readers:
        finish(reader)


def test_a_read_is_not_padded_when_its_file_shrank_before_it_was_opened(mount):
    program = """if True:
        import os, time
        os.nice(19)  # The race needs a reader that is slow to wake.
        print(flush=True)
        while True:
            file = os.open("a", os.O_RDONLY)
            data = os.pread(file, 32, 0)
            os.close(file)
            assert 0 not in data, data
            if data == b"e":
                break
            time.sleep(0.002)
    """

    def commit_many(count):
        with opened(mount.path / ".txfs/ctl", os.O_RDWR) as ctl:
            for number in range(count):
                os.write(ctl, b"commit_files put a '%s'" % (b"12345" * (number % 3 == 0)))

    commit_many(1)
    readers = [python(mount, program) for _ in range(3)]
    for reader in readers:
        reader.stdout.readline()
    for committer in [Background(commit_many, 400) for _ in range(2)]:
        committer.result(PATIENCE)
    mount.ctl("commit_files put a e")
    for reader in readers:
        finish(reader)


def test_a_commit_stays_hidden_while_its_pages_are_being_dropped(make_mount):
    mount = make_mount(PATIENT)
    mount.shell("mkdir d; echo old | tee first second")
    holder, view = mount.begin(), mount.begin()
    mount.ctl("lock first --range 3:1", holder)
    (view / "d/marker").touch()
    for name in ("first", "second"):
        with opened(view / name, os.O_WRONLY) as file:
            os.write(file, b"new")
    with (
        opened(mount.path / "first", os.O_RDWR) as first,
        opened(mount.path / "second") as second,
        mmap.mmap(first, 0) as stuck,
        mmap.mmap(second, 0, prot=mmap.PROT_READ) as mapping,
    ):
        assert mapping[:3] == b"old"
        stuck[3] = 0  # Its write-back waits for the holder, and stops the drop half way.
        committer = Background(mount.commit, view)
        wait_for_waiters(mount)
        reader = Background(lambda: ((mount.path / "d/marker").exists(), mapping[:3]))
        reader.join(0.3)
        mount.abort(holder)
        committer.result()
        assert reader.result() == (True, b"new") and stuck[:] == b"new\0"
