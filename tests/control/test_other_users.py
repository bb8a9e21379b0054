"""Under allow_other, nothing of txfs's own gives a user more than the files' permissions do."""

import errno
import json
import os
import pickle

import pytest

from tests.support.waiting import PATIENT, Background, fails_with, opened, wait_for_waiters

ALICE, BOB, STAFF = 1001, 1002, 1500


def do(uid, call, *arguments, groups=()):
    """Makes a call in a child that has dropped to another user."""
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.setgroups(groups)
            os.setresgid(uid, uid, uid)
            os.setresuid(uid, uid, uid)
            try:
                outcome = call(*arguments), None
            except BaseException as error:
                outcome = None, error
            with open(writer, "wb") as pipe:
                pickle.dump(outcome, pipe)
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        value, error = pickle.load(pipe)
    os.waitpid(child, 0)
    if error:
        raise error
    return value


@pytest.fixture
def shared(make_mount):
    mount = make_mount("allow_other," + PATIENT)
    mount.shell(f"""
        mkdir -m 700 private; mkdir -m 777 open; mkdir -m 1777 sticky; mkdir -m 711 unlisted
        echo 1 | tee private/hidden readable secret staff open/common sticky/roots unlisted/name
        chmod 600 secret; chmod 666 private/hidden open/common; chmod 660 staff; chgrp {STAFF} staff
        ln -s ../secret open/link; ln -s ../private open/tunnel
    """)
    return mount


def test_a_transaction_is_its_owners(shared):
    view = do(ALICE, shared.begin, "alices")
    do(ALICE, (view / "open/draft").write_text, "uncommitted")
    shared.begin("roots")
    bobs = do(BOB, shared.begin, "bobs")
    control = shared.path / ".txfs"
    attempts = [
        (view / "open/draft").read_text,
        (view / ".txfs/status").read_text,
        view.rmdir,
        lambda: os.listdir(view),
        lambda: os.open(view, os.O_PATH),
        lambda: os.getxattr(view, "user.txfs.status"),
        lambda: os.setxattr(control, "user.txfs.ctl", b"abort alices"),
        lambda: shared.ctl("diff alices --patch", bobs),
        *(lambda c=c: shared.ctl(f"{c} alices") for c in ("commit", "abort", "prepare", "diff")),
    ]
    for attempt in attempts:
        assert do(ALICE, (view / "open/draft").read_text)  # The kernel's caches are warm.
        with fails_with(errno.EACCES):
            do(BOB, attempt)
    with fails_with(errno.EPERM, errno.EACCES):
        do(BOB, bobs.rename, view)
    assert do(BOB, os.listdir, control / "tx") == list(do(BOB, shared.transactions)) == ["bobs"]
    assert b"alices" not in do(BOB, os.getxattr, control, "user.txfs.status")
    assert "alices" not in json.dumps(do(BOB, shared.ctl, "status"))
    assert set(shared.transactions()) == {"alices", "bobs", "roots"}
    do(ALICE, shared.commit, view)
    assert (shared.path / "open/draft").stat().st_uid == ALICE


def test_views_and_snapshots_keep_the_permissions(shared):
    shared.ctl("snapshot create s")
    roots = do(BOB, shared.begin), do(BOB, shared.begin, "--read-only")
    for root in (*roots, shared.path / ".txfs/snapshots/s"):
        assert do(BOB, (root / "readable").read_text) == (root / "secret").read_text()
        for name in ("secret", "private/hidden", "open/link", "staff"):
            with fails_with(errno.EACCES):
                do(BOB, (root / name).read_text)
        with fails_with(errno.EACCES, errno.EROFS):
            do(BOB, (root / "readable").write_text, "mine")
    with fails_with(errno.EROFS):
        do(BOB, (root / "open/common").write_text, "mine")


def test_only_the_mounts_owner_manages_snapshots(shared):
    shared.ctl("snapshot create s")
    view, snapshots = do(BOB, shared.begin), shared.path / ".txfs/snapshots"
    for words in (
        "create t",
        "delete s",
        "list",
        "diff s s --patch",
        "restore s",
        "restore s open",
    ):
        for place in (None, view):
            with fails_with(errno.EACCES):
                do(BOB, shared.ctl, "snapshot " + words, place)
    for attempt in (lambda: shared.ctl("dump s"), (snapshots / "t").mkdir, (snapshots / "s").rmdir):
        with fails_with(errno.EACCES):
            do(BOB, attempt)
    assert os.listdir(snapshots) == ["s"]


def test_paths_in_commands_are_checked(shared):
    view = do(BOB, shared.begin)
    commands = ("lock {}", "add {} 1", "append {} x", "commit_files put {} x")
    barred = ("readable", "secret", "staff", "new", "private/hidden", "private/missing")
    for path in (*barred, "open/link", "open/tunnel/hidden", "private/../open/common"):
        for command in commands:
            with fails_with(errno.EACCES):
                do(BOB, shared.ctl, command.format(path), view)
        assert shared.status(view)["holds"] == []
        with fails_with(errno.EACCES):
            do(BOB, shared.ctl, f"commit_files put open/new x put {path} x")
    for path in ("readable", "sticky/roots", "private/hidden", "private/missing"):
        for place in (view, None):
            with fails_with(errno.EACCES, errno.EPERM):
                do(BOB, shared.ctl, f"commit_files delete {path}", place)
    assert shared.status(view)["holds"] == []  # A refusal must not leave others locked out.
    assert shared.ctl("diff", view)["changes"] == [] and not (shared.path / "open/new").exists()
    for command in commands:
        do(BOB, shared.ctl, command.format("open/common"), view)
        do(BOB, shared.ctl, command.format("staff"), view, groups=[STAFF])
    do(BOB, shared.ctl, "commit_files put open/d/new x")
    assert (
        (shared.path / "open/d").stat().st_uid == (shared.path / "open/d/new").stat().st_uid == BOB
    )


def test_a_diff_shows_nothing_that_its_reader_could_not_read(shared):
    shared.shell("""
        mkdir -m 700 open/vault; echo TOPSECRET > open/vault/INSIDE
        echo TOPSECRET | tee open/deleted open/replaced open/blind
        chmod 600 open/deleted open/replaced
        chmod 622 open/blind; ln open/blind private/INSIDE; ln open/blind unlisted/INSIDE
    """)
    view = do(BOB, shared.begin)

    def change():
        (view / "open/deleted").unlink()
        (view / "open/mine").write_text("mine\n")
        (view / "open/mine").rename(view / "open/replaced")
        (view / "open/vault").rename(view / "open/moved")
        shared.ctl("append open/blind more", view)
        return json.dumps([shared.ctl("diff --patch", view), shared.status(view)])

    shown = do(BOB, change)
    assert "open/deleted" in shown and "open/blind" in shown
    assert "TOPSECRET" not in shown and "INSIDE" not in shown


def test_waits_and_conflicts_do_not_name_another_users_transaction(shared):
    alices, bobs = do(ALICE, shared.begin, "alices"), do(BOB, shared.begin, "bobs")
    do(BOB, (bobs / "open/common").read_text)
    do(ALICE, shared.ctl, "lock open/new", alices)
    waiter = Background(shared.ctl, "lock open/new", bobs)
    wait_for_waiters(shared)
    assert do(BOB, shared.status, bobs)["waiting_for"] == [
        {"transaction": None, "path": "open/new"}
    ]
    shared.abort(alices)
    waiter.result()
    do(ALICE, shared.begin, "alices")
    do(ALICE, (alices / "open/common").write_text, "2")
    do(ALICE, shared.commit, alices)
    with fails_with(errno.EDEADLK):
        do(BOB, (bobs / "open/common").write_text, "3")
    doomed = do(BOB, shared.status, bobs)["doomed"]
    assert doomed["path"] == "open/common" and "alices" not in json.dumps(doomed)


def test_a_plain_change_is_checked_again_after_its_wait(shared):
    view = shared.begin()
    shared.ctl("lock open/new", view)
    (view / "open").chmod(0o755)
    waiter = shared.start("mkdir", "open/new", user=BOB, group=BOB)
    wait_for_waiters(shared)
    shared.commit(view)
    assert waiter.wait() == 1 and "Permission denied" in waiter.stderr.read()


def test_a_child_that_drops_to_another_user_stays_inside_without_control(shared):
    drop = f"setpriv --reuid {BOB} --regid {BOB} --clear-groups"
    shared.run(f"""
        echo uncommitted > open/first
        {drop} sh -ec 'cat {shared.path}/open/first > open/second
            if cat secret || cat .txfs/status; then exit 1; fi
            for command in abort commit diff "savepoint s" "commit_files put open/x y"; do
                if echo $command > .txfs/ctl; then exit 1; fi
            done'
    """)
    second = shared.path / "open/second"
    assert second.read_text() == "uncommitted\n" and second.stat().st_uid == BOB


def test_a_reply_belongs_to_its_handle(shared):
    with opened(shared.path / ".txfs/ctl", os.O_RDWR) as ctl:
        os.write(ctl, b"snapshot list")
        assert do(BOB, (shared.path / ".txfs/ctl").read_bytes) == b""
        assert b"snapshots" in os.read(ctl, 100)


def test_without_allow_other_nobody_else_gets_in(mount):
    for path in ("", ".txfs", ".txfs/tx"):
        with fails_with(errno.EACCES):
            do(BOB, os.listdir, mount.path / path)
