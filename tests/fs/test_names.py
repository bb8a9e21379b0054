"""Names and directories, plain and in views."""

import errno
import os
from collections import Counter

import pytest

from tests.support.mounts import execute
from tests.support.posix import fails, opened, texts
from tools.differential.calls import EXCHANGE, NOREPLACE, renameat2


def test_hard_links(place):
    (place / "d").mkdir()
    (place / "a").write_text("one")
    os.link(place / "a", place / "d/b")
    place.settle()
    (place / "d/b").write_text("two")
    assert (place / "a").read_text() == "two" and (place / "a").samefile(place / "d/b")
    os.rename(place / "a", place / "d/b")  # POSIX: between names of one file, this does nothing
    assert (place / "a").stat().st_nlink == 2
    (place / "a").unlink()
    place.settle()
    assert (place / "d/b").stat().st_nlink == 1 and texts(place.path) == {"d/b": "two"}


def test_symbolic_links(place):
    targets = {"dangling": "\udcff/\n", "longest": "x" * 4095, "loop": "loop", "up": "d/.."}
    (place / "d").mkdir()
    for name, target in targets.items():
        (place / name).symlink_to(target)
    place.remount()
    assert {name: os.readlink(place / name) for name in targets} == targets
    assert (place / "longest").lstat().st_size == 4095 and (place / "up").samefile(place.path)
    with fails(errno.ELOOP):
        (place / "loop").stat()


def test_rename_noreplace(place):
    (place / "a").write_text("a")
    (place / "b").symlink_to("nowhere")
    with fails(errno.EEXIST):
        renameat2(place / "a", place / "b", NOREPLACE)
    renameat2(place / "a", place / "c", NOREPLACE)
    place.settle()
    assert sorted(os.listdir(place.path)) == ["b", "c"] and texts(place.path) == {"c": "a"}


def test_rename_exchange(place):
    execute("sh", "-ec", "mkdir -p x/d y; echo in > x/d/in; echo f > y/f", cwd=place.path)
    place.settle()
    with fails(errno.ENOENT):
        renameat2(place / "y/f", place / "missing", EXCHANGE)
    with fails(errno.EINVAL):
        renameat2(place / "x", place / "x/d/in", EXCHANGE)
    renameat2(place / "x/d", place / "y/f", EXCHANGE)
    for step in place.remount, place.settle:
        assert texts(place.path) == {"x/d": "f\n", "y/f/in": "in\n"}
        assert [(place / name).stat().st_nlink for name in "xy"] == [2, 3]
        assert (place / "y/f/..").samefile(place / "y")
        step()


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ("empty", "full", errno.ENOTEMPTY),
        ("empty", "file", errno.ENOTDIR),
        ("file", "empty", errno.EISDIR),
        ("full", "full/sub/x", errno.EINVAL),
        ("missing", "file", errno.ENOENT),
    ],
)
def test_a_refused_rename_changes_nothing(place, old, new, code):
    execute("sh", "-ec", "mkdir -p empty full/sub; touch file", cwd=place.path)
    with fails(code):
        os.rename(place / old, place / new)
    place.settle()
    assert sorted(os.listdir(place.path)) == ["empty", "file", "full"]


def test_nothing_is_made_in_a_removed_directory(place):
    (place / "d").mkdir()
    place.settle()
    with opened(place / "d", os.O_RDONLY) as directory:
        (place / "d").rmdir()
        assert os.fstat(directory).st_nlink == 0 and os.listdir(directory) == []
        with fails(errno.ENOENT):
            os.mkdir("x", dir_fd=directory)


def test_links_and_renames_do_not_cross_views(shared_mount, home):
    (home / "f").touch()
    inside = shared_mount.begin() / home.name
    for call in os.link, os.rename:
        with fails(errno.EXDEV):
            call(home / "f", inside / "g")
        with fails(errno.EXDEV):
            call(inside / "f", home / "g")


def test_only_the_root_reserves_the_name_of_the_control_directory(place):
    (place / ".txfs").write_text("ordinary")
    assert os.listdir(place.path) == [".txfs"]
    with pytest.raises(OSError):
        os.rename(place / ".txfs", place.path.parent / ".txfs")
    assert ".txfs" not in os.listdir(place.path.parent)


def fill(place, names):
    place.mount.ctl(
        "commit_files " + " ".join(f"put {place.home.name}/{name} ''" for name in names), place.view
    )


def test_a_big_directory_that_changes_while_it_is_listed(place):
    """What is there throughout comes exactly once. What comes and goes, at most once."""
    stable, doomed = ({f"{kind}{n}" for n in range(1000)} for kind in ("stable", "doomed"))
    fill(place, stable | doomed)
    place.settle()
    seen, added = Counter(), set()
    with os.scandir(place.path) as entries:
        for count, entry in enumerate(entries):
            seen[entry.name] += 1
            if count % 8 == 0:
                (place / doomed.pop()).unlink()
                added.add(name := f"added{count}")
                (place / name).touch()
    assert stable | doomed <= seen.keys() and set(seen.values()) == {1}
    place.settle()
    assert set(os.listdir(place.path)) == stable | doomed | added


def test_a_plain_listing_goes_on_across_commits(shared_mount, home):
    def change(*words):
        shared_mount.ctl(" ".join(["commit_files", *words]))

    change(*(f"put {home.name}/{n} ''" for n in range(1500)))
    seen = Counter()
    with os.scandir(home) as entries:
        for count, entry in enumerate(entries):
            seen[entry.name] += 1
            if count % 100 == 0:
                change(f"delete {home.name}/{count}", f"put {home.name}/new{count} ''")
    assert {str(n) for n in range(1500) if n % 100} <= seen.keys() and set(seen.values()) == {1}


def test_removing_each_entry_as_it_is_listed_empties_a_directory(place):
    fill(place, map(str, range(700)))
    place.settle()
    with os.scandir(place.path) as entries:
        for entry in entries:
            os.unlink(entry.path)
    place.path.rmdir()
    assert not place.path.exists()
