"""Who finishes an interrupted commit, what it keeps of others' work, and what it distrusts."""

import errno
import os
import signal
import stat
from pathlib import Path
from unittest import mock

import pytest

from tests.inplace.commit.support import Stopped
from tests.support.commands import refusal
from tests.support.mounts import execute, txfs
from txfs.errors import TxfsError
from txfs.inplace.commit import committing, host, pending, record, redo, sectors, sweeping
from txfs.inplace.commit.plan import File, Plan

SETUP = "mkdir d gone; for f in written replaced removed moved d/f gone/f; do echo old > $f; done"
CHANGE = """echo ours > written; echo ours > t; mv t replaced; rm -r removed gone; mv moved there
    echo ours > new; echo ours > d/new"""


@pytest.fixture
def interrupted(project):
    made = project(SETUP, CHANGE)
    made.stop_after_commit_point()
    return made


@pytest.mark.parametrize(
    ("theirs", "stays", "kept"),
    [
        ("echo theirs > written", "written", {"written": "ours\n"}),
        ("echo theirs > t; mv t written", "written", {"written": "ours\n"}),
        ("echo theirs > replaced", "replaced", {"replaced": "ours\n"}),
        ("echo theirs > new", "new", {"new": "ours\n"}),
        ("echo theirs > removed", "removed", {}),
        ("echo theirs > there", "there", {}),
        ("echo theirs > gone/f", None, {"f": "theirs\n"}),
        ("echo theirs > gone/g", None, {"g": "theirs\n"}),
        ("rm -r d; echo theirs > d", "d", {"new": "ours\n"}),
    ],
)
@pytest.mark.parametrize("crashed", [True, False], ids=["after a crash", "at the last moment"])
def test_both_versions_are_kept_and_reported(project, crashed, theirs, stays, kept):
    made = project(SETUP, CHANGE, user=0)
    if crashed:
        made.stop_after_commit_point()
        made.shell(theirs)
        assert not made.recover()
        remarks = made.told[1:]
    else:
        real = redo.finish
        with mock.patch.object(redo, "finish", lambda *a, **k: made.shell(theirs) or real(*a, **k)):
            remarks = made.commit()
    assert stays is None or (made.path / stays).read_text() == "theirs\n"
    assert made.kept() == kept and len(remarks) == 1 and ("txfs-kept-" in remarks[0]) == bool(kept)
    assert (made.path / "moved").exists() == (stays == "there")
    assert not (made.path / ".txfs-commit").exists() and not (made.path / "gone").exists()


def test_a_save_between_the_last_look_and_the_exchange_is_kept(project):
    made = project("echo old > f", "echo ours > t; mv t f")

    def rename(*arguments, real=host.rename):
        if arguments[-1] == host.EXCHANGE:
            (made.path / "f").write_text("theirs\n")
        real(*arguments)

    with mock.patch.object(host, "rename", rename):
        assert len(made.commit()) == 1
    assert (made.path / "f").read_text() == "ours\n" and made.kept() == {"f": "theirs\n"}


@pytest.mark.parametrize(
    "theirs", ["sed '$d' f > t; cat t > f", "printf x | dd of=f conv=notrunc status=none", ": > f"]
)
def test_an_edit_of_the_new_version_is_not_taken_for_a_torn_write(project, theirs):
    made = project("seq 500 > f", "seq 9 >> f")
    made.stop_after_commit_point()
    with mock.patch.object(redo.attributes, "give", side_effect=Stopped), pytest.raises(Stopped):
        made.recover()
    ours = (made.path / "f").read_text()
    assert ours.endswith("8\n9\n")
    made.shell(theirs)
    edited = (made.path / "f").read_text()
    assert not made.recover()
    assert (made.path / "f").read_text() == edited and made.kept() == {"f": ours}


def test_of_a_large_file_the_kept_version_is_built_on_theirs(project):
    made = project(f"yes | head -c {sectors.SMALL * 2} > f", "echo ours >> f")
    made.stop_after_commit_point()
    made.shell("echo theirs >> f")
    assert not made.recover() and "taken from their version" in made.told[1]
    assert made.kept() == {"f": "y\n" * sectors.SMALL + "ours\n"}


def test_a_failure_after_the_commit_point_says_how_to_go_on(project):
    made = project(SETUP, CHANGE)
    failure = OSError(errno.EIO, "Input/output error")
    failing = mock.patch.object(sweeping, "sweep", side_effect=failure)
    with failing, pytest.raises(committing.Unfinished, match="txfs recover"):
        made.commit()
    assert made.recover() and made.differences() == []


def test_ctrl_c_after_the_commit_point_waits_for_the_end(project):
    made = project(SETUP, CHANGE)

    def finish(*arguments, real=redo.finish, **options):
        signal.raise_signal(signal.SIGINT)
        return real(*arguments, **options)

    with mock.patch.object(redo, "finish", finish), pytest.raises(KeyboardInterrupt):
        made.commit()
    assert made.differences() == []


# Who finishes it


@pytest.mark.parametrize("place", [".", "..", "d"])
def test_recover_on_above_or_below(project, place):
    made = project(SETUP, CHANGE, user=0)
    made.stop_after_commit_point()
    assert "finished an interrupted commit" in txfs("recover", made.path / place).stderr
    assert made.differences() == []


def test_recover_exits_with_0_if_there_is_nothing_and_1_if_it_kept_something(project):
    made = project(SETUP, CHANGE, user=0)
    before = made.everything()
    assert txfs("recover", made.path).stderr == "" and made.everything() == before
    assert "No such file" in refusal(txfs("recover", made.path / "missing", check=False))
    made.stop_after_commit_point()
    made.shell("echo theirs > new")
    result = txfs("recover", made.path, check=False)
    assert result.returncode == 1 and "is kept as" in result.stderr


@pytest.mark.parametrize(("place", "name"), [(".", "d/new"), ("..", "project/d/new"), ("d", "new")])
def test_run_finishes_it_before_it_reads(project, scratch, place, name):
    made = project(SETUP, CHANGE, user=0)
    made.stop_after_commit_point()
    result = txfs("run", "--dir", made.path / place, "--", "cat", name)
    assert result.stdout == "ours\n" and "finished an interrupted commit" in result.stderr
    assert made.differences() == []


def test_import_finishes_it_first(project, scratch):
    made = project(SETUP, CHANGE, user=0)
    made.stop_after_commit_point()
    txfs("import", made.top, scratch / "store")
    assert made.differences() == []


@pytest.mark.parametrize(("place", "name"), [(".", "x"), ("..", "project/d/x"), ("d", "x")])
def test_another_commit_finishes_it_first(project, place, name):
    made = project(SETUP, CHANGE, user=0)
    made.stop_after_commit_point()
    new = File(kind=stat.S_IFIFO, added=[name.encode()], mode=0o600, uid=0, gid=0)
    committing.commit(Plan(str((made.path / place).resolve()), [new]))
    assert (made.path / "written").read_text() == "ours\n" and (made.path / place / name).exists()


# What it distrusts


def distrusted(made, words):
    before = made.everything()
    with pytest.raises(TxfsError, match=words):
        made.recover()
    assert made.everything() == before


@pytest.mark.parametrize(
    ("roots", "words"),
    [
        ("chown 1 .txfs-commit", "belongs to user 1"),
        ("chmod 777 .txfs-commit", "only you"),
        ("chown 1 .txfs-commit/redo.0", "no commit makes"),
        ("mv .txfs-commit x; ln -s x .txfs-commit; chown -h nobody .txfs-commit", "only you"),
        ("mv .txfs-commit x; cp -a x .txfs-commit", "copied or moved"),
        ("echo >> .txfs-commit/redo.0", "checksum"),
        ("rm .txfs-commit/redo.0; touch .txfs-commit/diary", "no commit makes"),
    ],
)
def test_a_record_that_is_not_ours_is_neither_obeyed_nor_deleted(interrupted, roots, words):
    interrupted.shell(roots, user=0)
    distrusted(interrupted, words)


def test_root_does_not_obey_a_users_record(interrupted):
    assert "that user must run" in refusal(txfs("recover", interrupted.path, check=False))


def test_a_record_with_a_path_that_leads_out(interrupted):
    path = interrupted.path / ".txfs-commit/redo.0"
    changed = record.decode(path.read_bytes())
    changed.rounds[0][0].path = b"../out"
    path.write_bytes(record.encode(changed))
    distrusted(interrupted, "leads out")


def test_no_link_is_followed(interrupted):
    interrupted.shell("mv d written ..; ln -s ../d d; ln -s ../written written")
    assert not interrupted.recover()
    outside = interrupted.path.parent
    assert os.listdir(outside / "d") == ["f"] and (outside / "written").read_text() == "old\n"
    assert interrupted.kept() == {"new": "ours\n", "written": "ours\n"}


def test_a_stranger_cannot_stop_work_below_a_public_directory(project):
    made = project(SETUP, CHANGE, user=0)
    top = Path(os.fsdecode(made.top))
    execute("sh", "-ec", "chmod 1777 .; mkdir .txfs-commit; chown 1 .txfs-commit", cwd=top)
    pending.finish_around(str(made.path), print)
    assert made.commit() == []
    top.chmod(0o777)
    with pytest.raises(TxfsError, match="belongs to user 1"):
        pending.finish_around(str(made.path), print)
