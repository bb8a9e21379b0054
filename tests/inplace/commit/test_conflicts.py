"""What someone else does before the commit is never overwritten, and ours is then saved."""

import mmap
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest
from xxhash import xxh3_64_intdigest

from txfs.errors import ConflictError
from txfs.inplace.commit import committing, saving, staging

SETUP = "mkdir d gone; echo 1 > f; echo 1 > g; echo 1 > d/h; echo 1 > gone/i"


@pytest.mark.parametrize(
    ("ours", "theirs", "path", "reason"),
    [
        ("echo 2 > f", "echo 3 > f", "f", "changed it"),
        ("echo 2 > f", "cp -p f t; echo 3 > f; touch -r t f; rm t", "f", "changed it"),
        ("echo 2 > f", "echo 3 > t; mv t f", "f", "replaced it"),
        ("echo 2 > f", "rm f", "f", "removed or moved it"),
        ("rm f", "echo 3 >> f", "f", "changed it"),
        ("mv f x", "mv f y", "f", "removed or moved it"),
        ("mv g f", "chmod 600 f", "f", "changed it"),
        ("echo 2 > new", "ln -s nowhere new", "new", "made it too"),
        ("rm -r gone", "touch gone/new", "gone", "put new into it"),
        ("touch gone/new", "rm -r gone", "gone/new", "its directory"),
        ("mv d e; touch e/new", "touch d/new", "e/new", "made it too"),
        ("mv d gone", "mv gone d", "gone/d", "its directory"),
        ("chmod 700 d", "chmod 750 d", "d", "its permissions"),
        ("setfattr -n user.a -v 1 d", "setfattr -n user.a -v 2 d", "d", "its attributes"),
        ("echo 2 > d/h", "mv d e; ln -s e d", "d/h", "removed or moved it"),
    ],
)
def test_the_same_path_is_a_conflict(project, ours, theirs, path, reason):
    made = project(SETUP, ours)
    made.shell(theirs)
    error = made.refusal()
    assert isinstance(error, ConflictError) and reason in error.conflicts[path]
    with pytest.raises(ConflictError):
        committing.check(made.plan)


def test_another_path_is_none(project):
    made = project(SETUP, "echo 2 > f; mv d e; touch e/ours; chmod 700 gone")
    made.shell("echo 3 > g; echo 3 > d/h; touch d/theirs gone/theirs theirs")
    theirs = (made.path / "d").stat().st_mtime_ns
    made.commit()
    assert (made.path / "e").stat().st_mtime_ns == theirs
    made.shell("test $(cat f g e/h | tr -d '\n') = 233; ls e/ours e/theirs gone/theirs theirs >&2")


def test_a_write_that_left_the_times_alone(project):
    made = project("echo 1 > f", "echo 2 >> f")
    with open(made.path / "f", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0:1] = b"1"
        (planned,) = made.plan.files
        planned.seen = planned.seen.of(os.fstat(file.fileno()))
        planned.contents.relied_on = [(0, 2, xxh3_64_intdigest(b"1\n"))]
        committing.check(made.plan)
        mapping[0:1] = b"7"
        assert isinstance(made.refusal(), ConflictError)


def test_a_save_while_the_commit_is_being_staged(project):
    made = project(SETUP, "echo 2 > f; echo 2 > g")

    def stage(*arguments, real=staging.stage):
        (made.path / "f").write_text("theirs")
        return real(*arguments)

    with mock.patch.object(staging, "stage", stage), pytest.raises(ConflictError):
        made.commit()
    assert sorted(os.listdir(made.path)) == ["d", "f", "g", "gone"]
    assert [(made.path / name).read_text() for name in "fg"] == ["theirs", "1\n"]


def test_the_saved_version_has_all_that_the_command_changed(project, scratch, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(scratch))
    script = """echo 2 >> f; mv d e; echo 2 > e/h; rm -r gone; chmod 600 g; mkdir -p n/empty
        echo new > 'n/a\nb'; ln n/a?b twin; ln -s f link; chmod 500 n"""
    made = project(SETUP, script)
    before = made.everything()
    place = Path(saving.save(made.plan))
    assert made.everything() == before and place.is_relative_to(scratch)
    files = place / "files"
    texts = {name: (files / name).read_text() for name in ("f", "e/h", "n/a\nb", "link")}
    assert texts == {"f": "1\n2\n", "e/h": "2\n", "n/a\nb": "new\n", "link": "1\n2\n"}
    assert (files / "twin").samefile(files / "n/a\nb") and (files / "n/empty").is_dir()
    lines = set((place / "changes.txt").read_text().splitlines())
    assert {"e: moved here from d", "gone/i: removed", "g: mode 0600", '"n/a\\nb": new'} <= lines


def test_saving_tells_of_bytes_that_are_gone_and_stays_out_of_the_directory(project, monkeypatch):
    made = project("seq 100 > f", "echo end >> f")
    monkeypatch.setenv("XDG_STATE_HOME", str(made.path))
    contents = made.plan.files[0].contents
    whole = contents.read

    def read(offset, length):
        if offset < 200:
            raise OSError("gone")
        return whole(offset, length)

    contents.read = read
    place = Path(saving.save(made.plan))
    try:
        assert os.listdir(made.path) == ["f"]
        assert (place / "partial/f").read_bytes() == bytes(200) + whole(200, 1000)
        assert (
            "f: saved in partial/, with zeros for bytes 0 to 200"
            in (place / "changes.txt").read_text()
        )
    finally:
        shutil.rmtree(place)
