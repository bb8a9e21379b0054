"""A commit leaves what the work would have left, and does to each file what the work did."""

import os
import resource
import stat
import threading

import pytest

from tests.inplace.commit.support import Project
from tools.dircrash import scripts
from tools.dircrash.tracing import traced
from txfs.inplace.commit import committing
from txfs.inplace.commit.plan import Contents, File, Plan, Seen


@pytest.mark.parametrize(
    ("kind", "first"), [("tmpfs", 0), ("ext4", 100), ("xfs", 200), ("btrfs", 300)]
)
def test_random_work_leaves_the_same_tree(memory, disk, kind, first):
    point = disk(kind)
    for seed in range(first, first + 15):
        project = Project(scripts.random_case(seed, memory, calls=25), point)
        assert project.commit() == []
        assert project.differences() == [], seed


CASES = {
    "every step": scripts.EVERY_STEP,
    "special files": scripts.SPECIAL_FILES,
    "two names swap": ("echo 1 > a; mkdir b", "mv a t; mv b a; mv t b"),
    "parent and child swap": ("mkdir -p a/b/c; echo 1 > a/f", "mv a/b t; mv a t/c/a; mv t a"),
    "same path, other directory": ("mkdir a; echo 1 > a/f", "mv a b; mkdir a; mv b/f a"),
    "saved from a removed tree": ("mkdir -p a/b/c; touch a/b/c/f a/b/g", "mv a/b/c .; rm -r a"),
    "read-only tree goes": ("mkdir -p a/b; touch a/b/f; chmod -R a-w a", "chmod -R u+w a; rm -r a"),
    "closed tree comes": ("touch f", "mkdir -p a/b; mv f a/b; chmod 0 a/b/f a/b a"),
    "directory ends read-only": ("touch f", "touch g; chmod 555 ."),
    "directory is read-only": ("mkdir d; chmod 555 .", "touch d/f"),
    "written, then one name goes": ("echo 1 > a; ln a b", "echo 2 >> a; rm a"),
    "many files": ("touch $(seq 80)", "for n in $(seq 80); do echo $n > $n; : > new$n; done"),
}


@pytest.mark.parametrize("name", CASES)
def test_hard_cases(project, name):
    made = project(*CASES[name])
    assert made.commit() == [] and made.differences() == []


def test_with_few_descriptors_and_the_worst_umask(project):
    change = "mkdir -p d/e; for n in $(seq 400); do echo $n > $n; done; touch d/e/f"
    made = project("touch $(seq 400)", change)

    def commit():
        os.umask(0o777)
        room = len(os.listdir("/proc/self/fd")) + 300
        resource.setrlimit(resource.RLIMIT_NOFILE, (room - 200, room))
        committing.commit(made.plan)

    with traced(commit, made.case.user) as calls:
        assert any(call.name == "syncfs" for call in [*calls])
    assert made.differences() == []


def test_what_an_ordinary_user_may_do_to_the_files_of_others(project):
    setup = "mkdir full empty; touch full/f theirs; echo 1 > shared; chmod 666 shared"
    made = project(
        setup, "mv full renamed; rmdir empty; rm -f theirs; echo 2 >> shared", setup_user=0
    )
    assert made.commit() == []
    assert sorted(os.listdir(made.path)) == ["renamed", "shared"]
    assert (made.path / "shared").read_text() == "1\n2\n"
    assert (made.path / "shared").stat().st_uid == 0


def test_a_file_written_in_place_keeps_its_inode_and_its_readers(project, memory):
    made = project("echo old > f; echo old > g", "echo new > f; echo new > t; mv t g")
    os.link(made.path / "f", f"{memory}/outside")
    made.plan.files[1].seen = Seen.of((made.path / "f").stat())
    with open(made.path / "f") as written, open(made.path / "g") as replaced:
        made.commit()
        assert (written.read(), replaced.read()) == ("new\n", "old\n")
    assert os.path.samefile(made.path / "f", f"{memory}/outside")


def moved_bytes():
    with open("/proc/self/io") as counts:
        return sum(int(line.split()[1]) for line in counts if line.startswith(("rchar", "wchar")))


def test_one_byte_of_a_huge_file_moves_few_bytes_and_holes_stay(scratch):
    path = scratch / "huge"
    path.write_bytes(b"x" * (8 << 20))
    os.truncate(path, 4 << 30)
    contents = Contents(
        size=4 << 30, read=lambda *_: b"y", written=[(5000, 5001)], holes=[(8192, 12288)]
    )
    file = File(kind=stat.S_IFREG, seen=Seen.of(path.stat()), origin=b"huge", contents=contents)
    before = moved_bytes()
    committing.commit(Plan(str(scratch), [file]))
    assert moved_bytes() - before < 20_000
    with open(path, "rb") as result:
        assert result.read(8193)[4999:] == b"xy" + b"x" * 3191 + b"\0"
        assert os.lseek(result.fileno(), 0, os.SEEK_HOLE) == 8192


def test_paths_longer_than_the_kernel_takes(scratch):
    name, count = b"d" * 200, 150
    paths = [b"/".join([name] * depth) for depth in range(1, count + 1)]
    new = [File(kind=stat.S_IFDIR, added=[path], mode=0o755, uid=0, gid=0) for path in paths]
    committing.commit(Plan(str(scratch), new))
    old, directory = [], os.open(scratch, os.O_RDONLY)
    for path in paths:
        above, directory = directory, os.open(name, os.O_RDONLY, dir_fd=directory)
        os.close(above)
        seen = Seen.of(os.fstat(directory))
        old.append(File(kind=stat.S_IFDIR, seen=seen, origin=path, removed=[path]))
    os.close(directory)
    committing.commit(Plan(str(scratch), old))
    assert os.listdir(scratch) == []


def test_a_large_tree_arrives_with_its_modes_and_times_whatever_the_umask(project):
    script = """mkdir d; cd d; for n in $(seq 300); do echo $n > $n; done
        chmod 444 1; chmod 200 2; chmod 4755 3; chmod 666 4; touch -d 2001-01-01 5"""
    made, threads = project("true", script), threading.active_count()
    umask = os.umask(0o077)
    try:
        made.commit()
    finally:
        os.umask(umask)
    assert made.differences() == [] and threading.active_count() == threads
