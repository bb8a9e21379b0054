"""Conflicts end quickly and fairly, and retries converge."""

import errno
import os

import pytest

from tests.support.mounts import PATIENCE, wait_until
from tests.txn.support import PATIENT, await_waiters, counter, fill, pwrite
from txfs.txn.locks import ESCALATE_AFTER


def test_eight_shell_loops_increment_one_counter(either):
    mount = either()
    fill(mount.path, n="0\n")
    increment = "n=$(cat n); sleep 0.05; echo $((n + 1)) > n"
    loop = f"for i in 1 2 3; do txfs run --retry 10 -- sh -ec '{increment}'; done"
    for process in [mount.start("sh", "-ec", loop) for _ in range(8)]:
        _, errors = process.communicate(timeout=PATIENCE)
        assert process.returncode == 0, errors
    assert (mount.path / "n").read_text() == "24\n"
    assert counter(mount, "conflicts") > 0


def test_a_deadlock_ends_at_once_with_75(either, later, scratch):
    """No wait here can time out, so only the graph can have ended this."""
    mount = either("read_wait=600,lock_wait=600")
    fill(mount.path, a="", b="")
    os.mkfifo(go := scratch / "go")
    rival = mount.begin("rival")
    fill(rival, b="rival")
    run = later(mount.run, f"echo run > a; read x < {go}; echo run > b || true", check=False)
    with go.open("w") as signal:
        write = later(fill, rival, a="rival")
        await_waiters(mount, 1)
        signal.write("\n")
    result = run.result(PATIENCE)
    assert result.returncode == 75
    assert "conflict on b with transaction rival: deadlock" in result.stderr
    write.result(PATIENCE)
    mount.commit(rival)
    assert [(mount.path / name).read_text() for name in "ab"] == ["rival", "rival"]


def test_waiting_writers_are_served_in_order(either, later):
    mount = either(PATIENT)
    fill(mount.path, log="")

    def sign(view):
        mount.ctl("lock log", view)
        with (view / "log").open("a") as log:
            log.write(view.name)
        mount.commit(view)

    first, *views = [mount.begin(name) for name in "0dbca"]
    mount.ctl("lock log", first)
    signed = []
    for view in reversed(views):
        signed.append(later(sign, view))
        await_waiters(mount, len(signed))
    sign(first)
    for one in signed:
        one.result(PATIENCE)
    assert (mount.path / "log").read_text() == "0acbd"


@pytest.mark.parametrize("plain", [False, True])
def test_new_readers_do_not_starve_a_waiting_writer(make_mount, later, plain):
    mount = make_mount(f"concurrency=locking,{PATIENT}")
    fill(mount.path, f="old")
    early, writer, late = mount.begin(), mount.begin(), mount.begin()
    assert (early / "f").read_text() == "old"
    write = later(pwrite, (mount.path if plain else writer) / "f", 0, b"new")
    await_waiters(mount, 1)
    read = later((late / "f").read_text)
    await_waiters(mount, 2)
    mount.commit(early)
    write.result(PATIENCE)
    mount.commit(writer)
    assert read.result(PATIENCE) == "new"


def test_adders_do_not_starve_a_waiting_writer(either, later):
    mount = either(PATIENT)
    fill(mount.path, n="0\n")
    early, writer, late = mount.begin(), mount.begin(), mount.begin()
    mount.ctl("add n 1", early)
    lock = later(mount.ctl, "lock n", writer)
    await_waiters(mount, 1)
    add = later(mount.ctl, "add n 5", late)
    await_waiters(mount, 2)
    mount.commit(early)
    lock.result(PATIENCE)
    fill(writer, n="100\n")
    mount.commit(writer)
    add.result(PATIENCE)
    mount.commit(late)
    assert (mount.path / "n").read_text() == "105\n"


def test_a_wait_ends_after_lock_wait_and_dooms(either):
    mount = either("lock_wait=0.2")
    fill(mount.path, f="")
    fill(mount.begin("holder"), f="held")
    result = mount.run("txfs lock f || true", check=False)
    assert result.returncode == 75
    assert "conflict on f with transaction holder: timed out" in result.stderr


def test_timeout_frees_the_locks_of_a_holder_and_ends_a_wait(either):
    mount = either(PATIENT)
    fill(mount.path, f="old", g="old")
    fill(mount.begin("endless"), g="held")
    view = mount.begin("--timeout 2")
    with pytest.raises(OSError) as waited:
        fill(view, f="late", g="late")
    with pytest.raises(OSError) as committed:
        mount.commit(view)
    assert waited.value.errno == committed.value.errno == errno.ETIMEDOUT
    assert (mount.path / "f").read_text() == "old"
    fill(mount.path, f="free")
    result = mount.run("echo late > f; exec sleep 600", "--timeout", "0.5", check=False)
    assert result.returncode == 1 and "timed out after 0.5 s" in result.stderr
    assert (mount.path / "f").read_text() == "free"


def test_kept_versions_are_bounded_and_the_oldest_reader_pays(make_mount):
    mount = make_mount("cache_size=1M")
    fill(mount.path, f="0")
    oldest, snapshot = mount.begin("oldest"), mount.begin("--read-only")
    assert (oldest / "f").read_text() == "0"
    mount.ctl("commit_files put f 19")
    for batch in range(40):  # Each new name is a lock that has to be kept.
        mount.ctl("commit_files " + " ".join(f"put {batch}-{name} x" for name in range(50)))
    younger = mount.begin()
    assert (younger / "f").read_text() == "19"
    mount.ctl("commit_files put f 20")
    wait_until(lambda: mount.transactions()["oldest"]["state"] == "doomed")
    with pytest.raises(OSError, match="too many old versions") as refused:
        mount.commit(oldest)
    assert refused.value.errno == errno.EDEADLK
    assert [(view / "f").read_text() for view in (snapshot, younger)] == ["0", "19"]
    mount.commit(younger)
    assert counter(mount, "kept_versions") == 0


def test_a_very_large_transaction_escalates_to_the_whole_file(either):
    mount = either("plain_wait=0")
    far = 4 * ESCALATE_AFTER
    fill(mount.path, f="." * (far + 1))
    view = mount.begin()
    descriptor = os.open(view / "f", os.O_WRONLY)
    try:
        for count in range(ESCALATE_AFTER + 1):
            os.pwrite(descriptor, b"x", 2 * count)
            if count == 100:
                pwrite(mount.path / "f", far, b"!")
    finally:
        os.close(descriptor)
    with pytest.raises(OSError) as refused:
        pwrite(mount.path / "f", far, b"?")
    assert refused.value.errno == errno.EBUSY
    mount.commit(view)
    assert (mount.path / "f").read_text() == ("x." * (ESCALATE_AFTER + 1)).ljust(far, ".") + "!"
