"""What others do to the directory while a transaction is open on it."""

import mmap
import os
import time
from pathlib import Path

import pytest

import txfs
from tests.support.commands import tree
from txfs.inplace.view import ticks
from txfs.inplace.view.reading import BLOCK

LONG = 64 * BLOCK  # more than the kernel reads ahead
LEASED = 160 * BLOCK  # more than is copied at once for a write


def lose(tx, path, why=""):
    """Requires a conflict, and returns the files that were saved."""
    with pytest.raises(txfs.ConflictError) as caught:
        tx.commit()
    assert why in caught.value.conflicts[path] and caught.value.kept == tx.kept
    return tree(type(tx.path)(tx.kept) / "files")


def test_other_files_are_no_conflict_even_if_they_were_read(served):
    served.shell("echo 1 | tee read listed gone > mine")
    with served.begin() as tx:
        assert tree(tx.path)["read"] == b"1\n"
        served.shell("echo 22 | tee read listed > new; rm gone")
        (tx.path / "mine").write_bytes((tx.path / "read").read_bytes() * 2)
    expected = dict.fromkeys(["read", "listed", "new"], b"22\n") | {"mine": b"1\n1\n"}
    assert tree(served.path) == expected


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("echo x >> d/f", "echo 2 > new; mv new d/f"),
        ("echo x >> d/f", "rm d/f"),
        ("echo x > d/f", "chmod 600 d/f"),
        ("rm d/f", "echo 2 >> d/f"),
        ("mv d/f g", "echo 2 >> d/f"),
        ("echo x > d/new", "echo 2 > d/new"),
        ("echo x > d/new", "rm -r d"),
        ("rm -r d", "echo 2 > d/new"),
        ("echo x >> d/f", "echo 2 >> link"),
    ],
)
def test_the_same_path_is_a_conflict(served, ours, theirs):
    served.shell("mkdir d; echo 1 > d/f; ln d/f link")
    tx = served.begin()
    served.shell(ours, cwd=tx.path)
    served.shell(theirs)
    expected = tree(served.path)
    with pytest.raises(txfs.ConflictError):
        tx.commit()
    assert tree(served.path) == expected and len(served.saved()) == 1


@pytest.mark.parametrize("script", ["echo x > f", "rm f", "echo x > g; mv g f"])
def test_a_save_before_the_first_look_is_not_destroyed_unread(served, script):
    tx = served.begin()
    ticks.wait_out(time.time_ns())
    served.shell("echo theirs > f")
    served.shell(script, cwd=tx.path)
    lose(tx, "f", "while the command ran")
    assert tree(served.path) == {"f": b"theirs\n"}


def test_a_save_before_the_first_look_can_be_built_on(served):
    with served.begin() as tx:
        ticks.wait_out(time.time_ns())
        served.shell("echo theirs | tee f > g")
        served.shell("sed -i s/theirs/ours/ f; echo ours >> g", cwd=tx.path)
    assert tree(served.path) == {"f": b"ours\n", "g": b"theirs\nours\n"}


def test_no_file_is_shown_within_the_tick_of_its_last_change(served):
    """Kernels before 6.13 would give a second change in that tick the same times."""
    tx = served.begin()
    for number in range(20):
        (served.path / str(number)).touch()
        changed = (tx.path / str(number)).stat().st_ctime_ns
        assert time.clock_gettime_ns(5) > changed


def test_a_save_of_the_same_length_and_time_is_noticed(served):
    (file := served.path / "f").write_text("1")
    tx, status = served.begin(), file.stat()
    (tx.path / "f").write_text((tx.path / "f").read_text() + "x")
    file.write_text("2")
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert lose(tx, "f") == {"f": b"1x"}


@pytest.mark.parametrize("save", ["echo longer > f", "echo longer > new; mv new f"])
def test_a_file_that_was_only_listed_is_read_as_it_is_now(served, save):
    served.shell("echo 1 > f")
    with served.begin() as tx:
        assert os.listdir(tx.path) == ["f"] and (tx.path / "f").stat().st_size == 2
        served.shell(save)
        assert (tx.path / "f").read_text() == "longer\n"
        served.shell("cp f copy", cwd=tx.path)
    assert tree(served.path) == {"f": b"longer\n", "copy": b"longer\n"}


def copy_in_halves(tx, between):
    with open(tx.path / "f", "rb", buffering=0) as file:
        start = file.read(BLOCK)
        between()
        (tx.path / "copy").write_bytes(start + file.read())


def test_a_file_that_is_rewritten_while_it_is_read_reaches_no_commit(served):
    (served.path / "f").write_bytes(b"a" * LONG)
    copy_in_halves(tx := served.begin(), lambda: (served.path / "f").write_bytes(b"b" * LONG))
    assert set(lose(tx, "f", "was reading")["copy"]) == set(b"ab")
    assert os.listdir(served.path) == ["f"]


def test_a_file_that_is_replaced_while_it_is_read_stays_whole(served):
    (served.path / "f").write_bytes(b"a" * LONG)
    with served.begin() as tx:
        copy_in_halves(tx, lambda: served.shell("echo b > new; mv new f"))
    assert tree(served.path) == {"f": b"b\n", "copy": b"a" * LONG}


@pytest.mark.parametrize("size", [10, LONG])
def test_stores_through_a_mapping_are_noticed_though_they_change_no_time(served, size):
    (path := served.path / "f").write_bytes(bytes(size))
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:] = b"a" * size
        tx, before = served.begin(), path.stat().st_ctime_ns
        if size == LONG:
            copy_in_halves(tx, lambda: mapping.write(b"b" * size))
        else:
            (tx.path / "f").write_bytes((tx.path / "f").read_bytes().upper())
            mapping.write(b"b" * size)
        assert path.stat().st_ctime_ns == before
        lose(tx, "f")
    assert tree(served.path) == {"f": b"b" * size}


def test_a_later_change_of_times_does_not_hide_a_mixture(served):
    (path := served.path / "f").write_bytes(bytes(LONG))
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:] = b"a" * LONG
        copy_in_halves(tx := served.begin(), lambda: mapping.write(b"b" * LONG))
    for _ in range(3):  # The daemon hears of the close, and then has a moment for itself.
        tx.diff()
    path.touch()
    lose(tx, "f", "was reading")


def test_the_saved_version_has_no_bytes_of_the_other_side(served):
    sizes = {"short": 5 * BLOCK, "long": LEASED, "open": LEASED, "cut": LEASED}
    for name, size in sizes.items():
        (served.path / name).write_bytes(b"a" * size)
    tx = served.begin()
    with open(served.path / "open", "ab"):  # which rules out a lease
        served.shell("printf x | tee -a short long open cut", cwd=tx.path)
    os.truncate(served.path / "cut", 0)
    for name, size in sizes.items():
        (served.path / name).write_bytes(b"b" * size)
    saved = lose(tx, "short")
    assert {name: saved[name] == b"a" * sizes[name] + b"x" for name in sizes} == dict.fromkeys(
        sizes, True
    )


def test_a_saved_version_that_lacks_bytes_is_kept_apart(served):
    (served.path / "f").write_bytes(b"a" * LONG)
    os.truncate((tx := served.begin()).path / "f", LONG - 1)  # No open, and so no copy.
    (served.path / "f").write_bytes(b"b" * LONG)
    assert lose(tx, "f") == {} and os.listdir(f"{tx.kept}/partial") == ["f"]
    assert "zeros for bytes 0 to" in (served.saved()[0] / "changes.txt").read_text()


def test_a_leased_file_is_committed_in_place(served):
    (path := served.path / "f").write_bytes(b"a" * LEASED)
    with served.begin() as tx:
        served.shell("printf x >> f", cwd=tx.path)
        assert f":{path.stat().st_ino} " in Path("/proc/locks").read_text()
    assert path.stat().st_size == LEASED + 1


def test_a_directory_that_someone_moved_in_is_not_destroyed_unread(served):
    served.shell("mkdir build precious; echo 1 > precious/f")
    ticks.wait_out(time.time_ns())
    tx = served.begin()
    ticks.wait_out(time.time_ns())
    served.shell("mv precious build")
    served.shell("rm -r build", cwd=tx.path)
    with pytest.raises(txfs.ConflictError, match="build/precious"):
        tx.commit()
    assert (served.path / "build/precious/f").read_text() == "1\n"


@pytest.mark.parametrize("is_edited", [False, True])
def test_make_is_not_misled_by_the_times_of_a_commit(served, is_edited):
    served.shell("echo 1 > source")
    with served.begin() as tx:
        served.shell("cp source output", cwd=tx.path)
        ticks.wait_out(time.time_ns())
        served.shell("echo 2 > source" if is_edited else "touch built-meanwhile")
    newest = max(served.path.iterdir(), key=lambda path: path.stat().st_mtime_ns)
    assert newest.name == ("source" if is_edited else "output")
