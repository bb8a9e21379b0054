"""A file that a commit changed never looks older than something made from its old contents."""

import os
import shutil
import time

import pytest
import trio

from tests.support.mounts import execute
from tests.txn.engine import running, simulated
from txfs.fs import attributes, clock
from txfs.fs.clock import Clock

MAKEFILE = "out: mid\n\tcat mid > out\nmid: d/src\n\tcat d/src > mid\n"
SECOND = 10**9


def test_the_clock_never_stands_still_unless_the_system_was_far_ahead(monkeypatch):
    readings = iter([100 * SECOND, 100 * SECOND, 99 * SECOND, 99 * SECOND, 101 * SECOND, SECOND])
    monkeypatch.setattr(time, "time_ns", readings.__next__)
    own = Clock()
    found = [own.now(), own.now(), own.reserve(50), own.now(), own.now(), own.now()]
    monkeypatch.undo()
    assert found == [*(100 * SECOND + step for step in (0, 1, 2, 53)), 101 * SECOND, SECOND]


@pytest.fixture
def project(home):
    (home / "d").mkdir()
    (home / "Makefile").write_text(MAKEFILE)
    (home / "d/src").write_text("old")
    return home


def shell(directory, script):
    return execute("sh", "-ec", script, cwd=directory).stdout


def is_up_to_date(directory):
    done = execute("make", "-q", cwd=directory, check=False)
    assert not done.stderr  # It would warn of times in the future.
    return done.returncode == 0


def built(directory):
    return shell(directory, "make -s; cat out")


def times(path):
    return path.stat().st_mtime_ns, path.stat().st_ctime_ns


def test_touch_is_never_older_than_the_write_before_it(place):
    for _ in range(50):
        (place / "src").write_text("x")
        (place / "stamp").touch()
        assert times(place / "src") < times(place / "stamp")


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize(
    "edit",
    [
        "printf new > d/src",
        "printf new > new; mv new d/src",
        "sleep .02; printf new > {0}; mv {0} d/src",
    ],
)
def test_a_build_and_a_backup_notice_a_commit(shared_mount, project, scratch, edit, prepared):
    backup = f"tar -g {scratch}/list -cf - d | tar -xO"
    view = shared_mount.begin()
    shell(view / project.name, edit.format(scratch / "new"))
    if prepared:
        shared_mount.ctl(f"prepare {view.name}")
    time.sleep(0.02)  # tar goes by the kernel's coarse clock.
    assert built(project) == shell(project, backup) == "old"
    shared_mount.commit(view)
    assert built(project) == shell(project, backup) == "new"


def test_what_a_transaction_has_built_is_up_to_date(shared_mount, project):
    shared_mount.run("printf new > d/src; make", cwd=project)
    assert is_up_to_date(project)
    shared_mount.run("printf 2 > d/src; make; printf 3 > d/src", cwd=project)
    assert built(project) == "3"


def test_order_and_ties_are_kept_and_other_times_stay_exactly(shared_mount, project):
    view = shared_mount.begin()
    inside, fixed = (
        view / project.name,
        {"past": 123456789, "future": time.time_ns() + 999 * SECOND},
    )
    for name in "c", "a", "b", *fixed:
        (inside / name).write_text(name)
    shutil.copy2(inside / "a", inside / "twin")
    shutil.copy2(inside / "d/src", inside / "copy")
    for name, when in fixed.items():
        os.utime(inside / name, ns=(when, when))
    (inside / "Makefile").chmod(0o600)
    fixed |= {"copy": times(project / "d/src")[0], "Makefile": times(project / "Makefile")[0]}
    before = time.time_ns()
    shared_mount.commit(view)
    c, a, b, twin = (times(project / name)[0] // 1000 for name in ("c", "a", "b", "twin"))
    assert before // 1000 <= c < a == twin < b
    assert {name: times(project / name)[0] for name in fixed} == fixed
    [ctime] = {times(project / name)[1] for name in (".", "a", "b", "c", *fixed)}
    assert b <= ctime // 1000 and ctime < time.time_ns()


@simulated
async def test_a_backup_that_began_during_a_long_install_is_older_than_the_change():
    async with running() as engine, trio.open_nursery() as nursery:
        await engine.put(f=b"old")
        tx, file, began = engine.begin(), engine.file(b"f"), []
        await engine.edit(tx).apply([(b"f", b"longer"), *((b"%d" % n, b"x") for n in range(2000))])
        nursery.start_soon(engine.commit, tx)
        while (inode := attributes.get(engine.volume.latest, file)).size == len(b"old"):
            began.append(clock.now())
            await trio.lowlevel.checkpoint()
        assert any(when > inode.mtime for when in began) and began[-1] < inode.ctime


EDITS = {
    "overwritten": "printf new | dd of=d/src conv=notrunc status=none",
    "rewritten": "printf new > d/src",
    "replaced": "printf new > d/new; mv d/new d/src",
    "replaced by an older file": "printf new > d/new; touch -d @1 d/new; mv d/new d/src",
    "its directory replaced": "mkdir e; printf new > e/src; mv d old; mv e d",
}


@pytest.mark.parametrize("prepared", ["never", "before", "after"])
@pytest.mark.parametrize("edit", EDITS)
def test_a_source_that_changed_behind_a_build_stays_newer(shared_mount, project, edit, prepared):
    view = shared_mount.begin()
    assert built(view / project.name) == "old"
    for stage in "before", "after":
        if prepared == stage:
            shared_mount.ctl(f"prepare {view.name}")
        if stage == "before":
            shell(project, EDITS[edit])
    times(project / "d/src")  # The kernel now has them cached.
    untouched = times(project / "Makefile")
    shared_mount.commit(view)
    assert times(project / "Makefile") == untouched
    assert built(project) == "new" and is_up_to_date(project)


def test_also_if_the_build_was_prepared_before_a_restart(shared_mount, project):
    view = shared_mount.begin()
    built(view / project.name)
    shared_mount.ctl(f"prepare {view.name}")
    shared_mount.kill()
    shared_mount.remount()
    shell(project, EDITS["replaced"])
    shared_mount.commit(view)
    assert built(project) == "new"


def test_also_if_a_symbolic_link_on_its_path_was_pointed_elsewhere(shared_mount, project):
    shell(project, "mv d v1; ln -s v1 d")
    view = shared_mount.begin()
    built(view / project.name)
    shell(project, "mkdir v2; printf new > v2/src; ln -s v2 e; mv -T e d")
    shared_mount.commit(view)
    assert built(project) == "new"


def test_an_input_that_was_itself_built_does_not_overtake_its_source(shared_mount, project):
    shell(project, "make mid")
    view = shared_mount.begin()
    built(view / project.name)
    shell(project, "printf 2 > d/src; make mid; printf 3 > d/src")
    shared_mount.commit(view)
    assert built(project) == "3"


def test_a_file_that_was_only_looked_at_or_fed_nothing_keeps_its_times(shared_mount, project):
    looker, reader = shared_mount.begin(), shared_mount.begin()
    shell(looker / project.name, "ls -l d > listing")
    shell(reader / project.name, "cat d/src")
    shell(project, EDITS["rewritten"])
    expected = times(project / "d/src")
    shared_mount.commit(looker)
    shared_mount.commit(reader)
    shared_mount.remount()
    assert times(project / "d/src") == expected
