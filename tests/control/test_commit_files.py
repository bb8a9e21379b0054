"""What `commit_files` does with each kind of path."""

import errno
import os
import random
import stat
import threading

import pytest

import txfs
from tests.support.mounts import execute
from tests.support.posix import USER, acting_as, check_from_now_on, fails, opened, texts
from tools.differential.trees import describe


@pytest.fixture
def commit_files(shared_mount, home):
    script = """
        mkdir empty full; echo old > f; ln f full/twin; chown 7:8 f; chmod 640 f; mkfifo pipe
        setfattr -n user.a -v 1 f; ln -s f link; ln -s made dangling; ln -s loop loop
        ln -s /nowhere absolute; ln -s ../.. outside
    """
    execute("sh", "-ec", script, cwd=home)

    def send(words, view=None):
        return shared_mount.ctl("commit_files " + words.replace("@", f"{home.name}/"), view)

    return send


def test_an_existing_file_keeps_all_but_its_contents(home, commit_files):
    before = describe(home)["f"]
    with opened(home / "f", os.O_RDONLY) as reader:
        assert os.read(reader, 10) == b"old\n"
        commit_files("put @link new!")
        assert os.pread(reader, 10, 0) == b"new!"
    assert describe(home)["f"] == before._replace(contents=repr(b"new!"))
    assert texts(home) == {"f": "new!", "full/twin": "new!"} and (home / "link").is_symlink()


def test_steps_run_in_order(home, commit_files):
    commit_files(
        "put @a longer put @a 1 put @b 2 delete @b delete @f put @f/x 3 delete @missing/x "
        "delete @full/twin delete @full put @full 4 delete @link put @dangling 5 put @empty/../c ''"
    )
    assert texts(home) == {"a": "1", "f/x": "3", "full": "4", "made": "5", "c": ""}


def test_new_files_follow_the_umask_and_a_setgid_directory(home, commit_files):
    os.chown(home / "empty", 0, 9)
    (home / "empty").chmod(0o2755)
    commit_files("--umask 027 put @empty/d/f x")
    made = [(home / path).stat() for path in ("empty/d", "empty/d/f")]
    assert [(stat.S_IMODE(one.st_mode), one.st_gid) for one in made] == [(0o2750, 9), (0o640, 9)]


@pytest.mark.parametrize(
    ("step", "code"),
    [
        ("put @empty x", errno.EISDIR),
        ("put @new/ x", errno.EISDIR),
        ("put @new/. x", errno.EISDIR),
        ("put '' x", errno.EISDIR),
        ("put @f/x x", errno.ENOTDIR),
        ("put @pipe x", errno.EINVAL),
        ("put @loop x", errno.ELOOP),
        ("put @absolute x", errno.EXDEV),
        ("put @outside/x x", errno.EXDEV),
        ("put .txfs/ctl x", errno.EPERM),
        ('put "@a\\x00b" x', errno.EINVAL),
        ("delete @full", errno.ENOTEMPTY),
        ("delete @f/", errno.ENOTDIR),
        ("delete @f/.", errno.ENOTDIR),
        ("delete .", errno.EINVAL),
    ],
)
def test_one_bad_step_undoes_all(shared_mount, home, commit_files, step, code):
    before = describe(home)
    with fails(code):
        commit_files(f"put @f changed put @d/new x delete @link {step}")
    assert describe(home) == before and not shared_mount.transactions()


def test_in_a_view_it_joins_the_transaction(shared_mount, home, commit_files):
    view = shared_mount.begin()
    inside = view / home.name
    assert texts(inside) == texts(home) and not (inside / "new").exists()
    commit_files("put @new 1 put @f 2 delete @full/twin", view)
    assert texts(inside) == {"new": "1", "f": "2"} and not (home / "new").exists()
    with fails(errno.EISDIR):
        commit_files("put @full x", view)  # Nothing was done, so the transaction goes on.
    shared_mount.commit(view)
    assert texts(home) == {"new": "1", "f": "2"}


def test_half_a_request_in_a_view_cannot_commit(shared_mount, home, commit_files):
    view = shared_mount.begin()
    with fails(errno.EISDIR):
        commit_files("put @new 1 put @full x", view)
    with fails(errno.EISDIR):
        shared_mount.commit(view)
    assert not (home / "new").exists()


def test_rivals_all_succeed_and_never_mix(mount):
    done = []

    def write(number):
        names = "abc" if number % 2 else "cba"
        for count in range(20):
            mount.ctl("commit_files " + " ".join(f"put d/{one} {number}-{count}" for one in names))
        done.append(number)

    threads = [threading.Thread(target=write, args=(number,)) for number in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(done) == 4

    def check(root):
        [text] = set(texts(root).values())
        assert text.endswith("-19") and sorted(texts(root)) == ["d/a", "d/b", "d/c"]

    check_from_now_on(mount, check)


@pytest.mark.parametrize(
    ("mode", "step", "code"),
    [
        (0o755, "put @new x", errno.EACCES),
        (0o755, "put @f x", errno.EACCES),
        (0o755, "delete @f", errno.EACCES),
        (0o1777, "delete @f", errno.EPERM),
    ],
)
def test_a_refused_user_keeps_no_write_lock(shared_mount, home, commit_files, mode, step, code):
    home.chmod(mode)
    with acting_as(USER):
        view = shared_mount.begin()
        with fails(code):
            commit_files(step, view)
    (home / "f").rename(home / "new")
    assert (home / "new").read_text() == "old\n"


def test_one_file_may_be_put_under_several_names(home, commit_files):
    commit_files("put @f 'the longest' put @full/twin a put @link middle")
    assert texts(home) == {"f": "middle", "full/twin": "middle"}
    commit_files("put @f 'longer than before' put @link cut")
    os.truncate(home / "f", 9)
    assert (home / "f").read_bytes() == b"cut" + bytes(6)


def test_old_new_and_large_files_may_come_in_any_order(mount):
    draw, expected = random.Random(0), {}
    for _ in range(6):
        names = [f"d{n % 2}/f{n}" for n in draw.sample(range(60), 50)]
        files = {name: draw.randbytes(draw.choice([0, 9, 5000, 9, 900, 70_000])) for name in names}
        txfs.commit_files(mount.path, files)
        expected |= files
        assert {name: (mount.path / name).read_bytes() for name in expected} == expected
