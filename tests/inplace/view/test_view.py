"""What the view shows of a directory, and what a commit makes of the changes to it."""

import ctypes
import errno
import fcntl
import mmap
import os
import sys
import threading
import time
from contextlib import closing
from unittest import mock

import pytest

import txfs
from tests.support.commands import tree
from tests.support.mounts import execute
from tools.differential.trees import describe
from txfs.inplace.view import scratch
from txfs.store.layout import PAGE_FILE

GIB = 1 << 30
DIFFERENTIAL = """
import encodings.utf_8, sys
from tests.support import as_nobody
from tools.differential.__main__ import main
as_nobody.load_txfs()
if sys.argv.pop(1) == "nobody":
    as_nobody.become_nobody()
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("filesystem", "user", "seed"),
    [("ext4", "root", 0), ("xfs", "nobody", 1), ("tmpfs", "nobody", 2)],
)
def test_random_scripts_leave_the_same_tree_as_when_run_directly(project, filesystem, user, seed):
    script = 'chmod 777 . dir tmp; exec "$@"'
    options = "--in-place", "dir", "--directory", ".", "--seed", str(seed), "--seeds", "1"
    command = sys.executable, "-c", DIFFERENTIAL, user, *options, "--steps", "900"
    result = project.in_namespace(filesystem, script, *command)
    assert "0 of 1 seeds failed" in result.stdout
    assert all(event in result.stdout for event in ("commit", "abort", "rollback"))


def test_the_view_shows_all_that_the_directory_has(served):
    served.shell("""
        mkdir -m 2750 d; echo 1 > d/f; ln d/f "$(printf 'odd\\n\\377')"; ln -s d/f link; mkfifo pipe
        mknod null c 1 3; chown 7:8 d/f; setfacl -m u:9:rw d/f; setfacl -dm g:9:rx d
        setfattr -n user.empty d/f; setfattr -n trusted.t -v 1 d; touch -d @-5 pipe
        mkdir d/.txfs; truncate -s 3M sparse; echo end >> sparse
    """)
    tx = served.begin()
    assert describe(tx.path) == describe(served.path)
    with open(tx.path / "sparse") as file:
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == 3 << 20


def test_only_what_is_touched_is_read_or_written(served):
    served.shell(f"mkdir d; seq 2000 | (cd d; xargs touch); truncate -s {64 * GIB} d/huge")
    tx = served.begin()
    daemon = txfs.status(tx.path)["pid"]

    def bytes_read():
        with open(f"/proc/{daemon}/io") as counters:
            return int(counters.readline().split()[1])

    before = bytes_read()
    tx.run(f"printf x | dd of=d/huge bs=1 seek={GIB} conv=notrunc", shell=True, check=True)
    assert bytes_read() - before < 1 << 20
    (served.path / "d" / "5").write_text("It was not looked at before.")
    assert (tx.path / "d" / "5").stat().st_size == 28
    tx.commit()
    with open(served.path / "d" / "huge", "rb") as file:
        assert os.pread(file.fileno(), 3, GIB - 1) == b"\0x\0"
        assert os.fstat(file.fileno()).st_blocks <= 16


def test_holes_stay_holes(served):
    served.shell("head -c 1M /dev/urandom > full; truncate -s 9M sparse; echo end >> sparse")
    with served.begin() as tx:
        served.shell("cp sparse copy; fallocate -p -o 4096 -l 1M full", cwd=tx.path)
    blocks = [(served.path / name).stat().st_blocks for name in ("copy", "full")]
    assert blocks == [8, 8] and (served.path / "copy").read_bytes() == bytes(9 << 20) + b"end\n"


def test_the_holes_of_a_short_file_are_found(served):
    served.shell("echo start > f; truncate -s 40K f; echo end >> f")
    with served.begin() as tx, open(tx.path / "f") as file:
        assert os.lseek(file.fileno(), 0, os.SEEK_HOLE) == 4096


@pytest.mark.parametrize("exclude", [[], ["other"]])
def test_a_write_reaches_a_name_that_was_never_seen(served, exclude):
    served.shell("echo 1 > seen; ln seen unseen")
    tx = served.begin()
    served.shell("echo 2 >> seen; rm seen", cwd=tx.path)
    tx.commit(exclude=exclude)
    assert tree(served.path) == {"unseen": b"1\n2\n"}


def test_a_name_that_came_and_went_dates_its_directory(served):
    served.shell("mkdir d; touch -d @1 d")
    with served.begin() as tx:
        served.shell("touch d/lock; rm d/lock", cwd=tx.path)
    assert (served.path / "d").stat().st_mtime > 1


def test_paths_longer_than_the_kernel_takes(served):
    down = "import os\nfor d in ['d' * 200] * 30: os.makedirs(d, exist_ok=True); os.chdir(d)\n"
    execute(sys.executable, "-Sc", down + "print(1, file=open('f', 'a'))", cwd=served.path)
    with served.begin() as tx:
        execute(sys.executable, "-Sc", down + "print(2, file=open('f', 'a'))", cwd=tx.path)
    assert served.shell("find . -name f -execdir cat {} +").stdout == "1\n2\n"


def test_git_finds_its_index_valid(served):
    served.shell("git init -q; echo 1 > f; touch -d @9 f; git add f")
    tx = served.begin()
    assert tx.run(["git", "diff-files", "--quiet"]).returncode == 0


def test_add_append_and_revert(served):
    served.shell("echo 1 | tee count log > kept")
    with served.begin() as tx:
        tx.add("count", 2)
        tx.append("log", "2\n")
        (tx.path / "kept").unlink()
        tx.revert("kept")
    assert tree(served.path) == {"count": b"3\n", "log": b"1\n2\n", "kept": b"1\n"}


def test_after_a_refusal_another_choice_can_be_committed(served):
    served.shell("echo 1 | tee a b > fixed; chattr +i fixed")
    try:
        tx = served.begin()
        served.shell("echo 2 | tee a b > fixed", cwd=tx.path)
        with pytest.raises(txfs.TxfsError, match="fixed"):
            tx.commit(exclude="b")
        assert set(tree(served.path).values()) == {b"1\n"}
        tx.commit(exclude="fixed")
    finally:
        served.shell("chattr -i fixed")
    assert tree(served.path) == {"a": b"2\n", "b": b"2\n", "fixed": b"1\n"}
    assert served.saved() == []


def test_what_needs_a_mount_is_refused(served):
    tx = served.begin()
    root = tx.path.parents[2]
    for call in tx.prepare, (root / ".txfs/branches/b").mkdir, (root / ".txfs/snapshots/s").mkdir:
        with pytest.raises(OSError) as caught:
            call()
        assert caught.value.errno == errno.ENOTSUP
    with pytest.raises(OSError, match="Read-only"):
        (root / "f").touch()
    with pytest.raises(txfs.TxfsError, match="alone"):
        txfs.transaction(root)
    with pytest.raises(txfs.TxfsError, match=r"^read_only cannot work"):
        txfs.transaction(served.path, in_place=True, read_only=True)


def test_the_python_api(project):
    (counter := project.path / "n").write_text("1")
    seen = []

    def increment(tx):
        seen.append(int((tx.path / "n").read_text()))
        if len(seen) == 1:
            counter.write_text("10")
        if (child := os.fork()) == 0:  # It must not take the daemon with it.
            os._exit(0)
        os.waitpid(child, 0)
        tx.run(["sh", "-c", f"printf {seen[-1] + 1} > {counter}"], check=True)
        assert counter.read_text() == "10"

    txfs.atomically(project.path, increment, in_place=True)
    assert (seen, counter.read_text()) == ([1, 10], "11")
    assert project.leftovers() == project.saved() == []
    with pytest.raises(KeyError), txfs.transaction(project.path, in_place=True) as tx:
        (tx.path / "n").unlink()
        raise KeyError
    assert counter.exists()


def test_in_a_mount_it_is_an_ordinary_transaction(shared_mount, home):
    with txfs.transaction(home, in_place=True) as tx:
        assert tx.path.is_relative_to(shared_mount.path)
    assert shared_mount.txfs("run", "--dir", home, "--", "pwd").stdout == f"{home}\n"


def test_removed_files_that_the_kernel_forgets_late_do_not_upset_a_selection(served):
    served.shell("seq 200 | xargs touch")
    tx = served.begin()
    held = [os.open(tx.path / str(number), os.O_PATH) for number in range(1, 201)]
    served.shell("rm *; seq -f %g.log 200 | xargs touch", cwd=tx.path)

    def let_go():
        for descriptor in held:
            os.close(descriptor)
            time.sleep(0.001)

    (thread := threading.Thread(target=let_go)).start()
    try:
        tx.commit(exclude=["*.log"])
    finally:
        thread.join()
    assert os.listdir(served.path) == []


def test_scratch_space_is_not_pushed_out_of_the_hosts_cache(monkeypatch):
    advice = mock.Mock()
    monkeypatch.setattr(os, "posix_fadvise", advice)
    with closing(scratch.open_scratch_store()) as store:
        for offset in range(1 << 20, 80 << 20, 2 << 20):
            store.disk.write(PAGE_FILE, offset, bytes(64 << 10))
    assert not advice.called


def test_programs_in_the_view_exclude_each_other_by_their_locks(served):
    served.shell("touch f")
    tx = served.begin()
    probe = "import fcntl, sys; getattr(fcntl, sys.argv[1])(open('f', 'r+'), 6)"

    def is_free(kind):
        return not execute(sys.executable, "-c", probe, kind, cwd=tx.path, check=False).returncode

    with open(tx.path / "f", "r+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        fcntl.lockf(file, fcntl.LOCK_EX)
        assert not is_free("flock") and not is_free("lockf")
        (tx.path / "f").read_text()  # Closing any descriptor ends the process's `fcntl` locks.
        assert is_free("lockf") and not is_free("flock")
    assert is_free("flock")


def cached_pages(path):
    with open(path) as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as mapping:
        pages, start = ctypes.create_string_buffer(16), ctypes.c_char.from_buffer(mapping)
        assert ctypes.CDLL(None).mincore(ctypes.byref(start), len(mapping), pages) == 0
        del start
    return sum(page & 1 for page in pages.raw)


def test_a_short_file_is_cached_as_it_is_opened_unless_that_was_just_in_vain(served):
    served.shell("seq 2000 | tee a b > c")
    tx = served.begin()
    assert cached_pages(tx.path / "a") > 0
    assert (tx.path / "a").read_bytes() == (served.path / "a").read_bytes()
    with open(tx.path / "b") as source, open(tx.path / "copy", "w") as target:
        os.copy_file_range(source.fileno(), target.fileno(), 100)
    assert cached_pages(tx.path / "c") == 0


@pytest.mark.parametrize(
    ("change", "left"),
    [
        ("printf x | dd of=f conv=notrunc", "xld\n"),
        ("truncate -s 1 f", "o"),
        ("echo 2 >> f", "old\n2\n"),
    ],
)
def test_what_is_cached_ahead_never_hides_a_change_or_a_rollback(served, change, left):
    served.shell("mkdir d e; echo old | tee d/f > e/f")
    tx = served.begin()
    served.shell("ls -l d e; cat e/f", cwd=tx.path)
    tx.savepoint("before")
    for place in tx.path / "d", tx.path / "e":
        served.shell(change, cwd=place)
        assert (place / "f").read_text() == left
    tx.rollback("before")
    assert tree(tx.path) == tree(served.path)


def test_a_file_that_was_listed_shows_an_append_by_a_command(served):
    served.shell("echo 1 > f")
    with served.begin() as tx:
        assert os.listdir(tx.path) == ["f"]
        tx.append("f", b"2\n")
        assert (tx.path / "f").stat().st_size == 4 and (tx.path / "f").read_text() == "1\n2\n"
