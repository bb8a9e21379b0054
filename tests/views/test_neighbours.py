"""What programs beside a transaction rely on: syncs, mappings, appends, paths and mounts."""

import errno
import fcntl
import mmap
import os
import subprocess
import sys

import pytest

from tests.support.mounts import CHECKOUT, execute
from tests.support.waiting import fails_with, finish, opened, python


@pytest.mark.parametrize("flags", [os.O_WRONLY, os.O_WRONLY | os.O_APPEND, os.O_RDWR])
def test_a_synchronous_write_is_synced(mount, flags):
    def syncs():
        return mount.status()["counters"]["syncs"]

    (mount.path / "f").touch()
    for flag, per_call in (os.O_SYNC, 0), (os.O_DSYNC, 0), (0, os.RWF_DSYNC):
        mount.ctl("sync")
        with opened(mount.path / "f", flags | flag) as file:
            before = syncs()
            os.pwritev(file, [os.urandom(10)], 0, per_call)
            assert syncs() > before
    with opened(mount.path / "f", flags | os.O_SYNC) as file:
        os.write(file, b"the last word")
        mount.kill()
    mount.remount()
    assert b"the last word" in (mount.path / "f").read_bytes()


def test_a_write_back_undoes_no_commit_whoever_asks_for_capabilities(mount):
    (mount.path / "f").write_bytes(b"." * 4096)
    view = mount.begin()
    with opened(mount.path / "f", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        mapping[0:1] = b"P"
        with opened(view / "f", os.O_WRONLY) as inside:
            os.pwrite(inside, b"T", 100)
        with fails_with(errno.ENODATA):
            os.getxattr(file, "security.capability")
        mount.commit(view)
        mapping.flush()
    mount.remount()
    assert (mount.path / "f").read_bytes().replace(b".", b"") == b"PT"


def test_a_plain_store_outranks_a_transaction_that_holds_its_bytes(make_mount):
    mount = make_mount("plain_wait=0.1")
    (mount.path / "f").write_bytes(b"....")
    view = mount.begin()
    with opened(mount.path / "f", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        (view / "f").write_bytes(b"TTTT")
        mapping[0:1] = b"P"
        mapping.flush()
    with pytest.raises(OSError, match=r"conflict on f .* shared mapping"):
        mount.commit(view)
    mount.remount()
    assert (mount.path / "f").read_bytes() == b"P..."


def test_direct_writes_and_stores_to_one_page_undo_none_of_each_other(mount):
    (mount.path / "f").write_bytes(bytes(4096))
    program = """if True:
        import mmap, os, select
        mapping = mmap.mmap(os.open("f", os.O_RDWR), 0)
        print(flush=True)
        while not select.select([0], [], [], 0)[0]:
            mapping[4095] = (mapping[4095] + 1) % 256
    """
    with opened(mount.path / "f", os.O_WRONLY) as file:
        mapper = python(mount, program, stdin=subprocess.PIPE)
        mapper.stdout.readline()
        for offset in range(400):
            os.pwrite(file, b"w", offset)
    finish(mapper)
    assert (mount.path / "f").read_bytes()[:400] == b"w" * 400


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR])
def test_appending_follows_fcntl(mount, access):
    (mount.path / "f").write_text("1")
    with opened(mount.path / "f", access) as file:
        fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
        for text in "2345", "6":
            mount.ctl(f"commit_files put f {text}")
            os.write(file, b"+")
            assert (mount.path / "f").read_text() == text + "+"
    with opened(mount.path / "f", access | os.O_APPEND) as file:
        mount.ctl("commit_files put f abc")
        fcntl.fcntl(file, fcntl.F_SETFL, 0)
        os.pwrite(file, b"X", 1)
    assert (mount.path / "f").read_text() == "aXc"


@pytest.mark.parametrize(("options", "flags"), [((), os.O_APPEND), (("--granularity", "byte"), 0)])
def test_handles_that_bypass_the_page_cache_can_be_mapped(mount, options, flags):
    (mount.path / "f").write_text("old")
    view = mount.begin(*options)
    with opened(view / "f", os.O_RDWR | flags) as file, mmap.mmap(file, 0) as mapping:
        mapping[0:1] = b"O"
        os.pwrite(file, b"!", 3)
        mapping[1:2] = b"L"
        assert os.pread(file, 9, 0) == b"OLd!"
        mapping[2:3] = b"D"
        mount.commit(view)
    assert (mount.path / "f").read_text() == "OLD!"


def test_inode_numbers_last_from_run_to_run_and_differ_between_open_views(mount, scratch):
    mount.shell("mkdir d; echo text > d/f")
    writer = mount.begin()

    def backup():
        command = "tar", "-g", scratch / "list", "-cf", scratch / "tar", "."
        mount.txfs("run", "--read-only", "--", *command)
        return execute("tar", "-tf", scratch / "tar").stdout.split()

    assert "./d/f" in backup()
    mount.abort(writer)
    assert backup() == ["./", "./d/"]
    mount.ctl("snapshot create s")
    roots = [mount.begin(*options) for options in [(), ("--read-only",)] * 2]
    roots += mount.path, mount.path / ".txfs/snapshots/s"
    numbers = {(root / "d/f").stat().st_ino for root in roots}
    assert len(numbers) == 6
    assert {next(os.scandir(root / "d")).inode() for root in roots} == numbers


def test_a_descriptor_of_an_ended_view_never_reaches_the_next_one(mount):
    (mount.path / "f").touch()
    old = mount.begin()
    with opened(old / "f", os.O_WRONLY) as file:
        number = os.fstat(file).st_ino
        mount.abort(old)
        assert (mount.begin() / "f").stat().st_ino == number
        with fails_with(errno.ESTALE):
            os.write(file, b"late")


def cwd_of(process):
    return os.readlink(f"/proc/{process.pid}/cwd")


def test_a_working_directory_moves_along(mount):
    mount.shell("mkdir -p cur/sub a/b/c")
    sitters = [
        mount.start("sleep", "60", cwd=mount.path / at) for at in ("cur/sub", "cur", "a/b/c")
    ]
    mount.run("mv cur old; mkdir -p cur/sub; mv a/b old/b")
    assert list(map(cwd_of, sitters)) == [
        str(mount.path / at) for at in ("old/sub", "old", "old/b/c")
    ]


def test_a_working_directory_moves_back_with_a_rollback(mount):
    mount.shell("mkdir -p a/sub")
    output = mount.run("txfs savepoint s; mv a b; cd b/sub; txfs rollback s; /bin/pwd -P").stdout
    assert output == f"{mount.path}/a/sub\n"


@pytest.fixture
def volume(mount):
    mount.shell("mkdir -p app/vol; mount -t tmpfs none app/vol; echo kept > app/vol/k")
    yield mount.path / "app/vol"
    execute("umount", mount.path / "app/vol", check=False)


@pytest.mark.parametrize("script", ["mv app app2", "mv app/vol v", "rmdir app/vol; mkdir app/vol"])
def test_no_commit_takes_a_mount_away(mount, volume, script):
    view = mount.begin("t")
    execute("sh", "-ec", script, cwd=view)
    for command in "commit t", "prepare t":
        with pytest.raises(OSError, match="mounted at app/vol") as refusal:
            mount.ctl(command)
        assert refusal.value.errno == errno.EBUSY
    assert (volume / "k").read_text() == "kept\n"
    execute("umount", volume)
    mount.commit_once_unmounted(view)


def test_a_mount_is_found_after_a_plain_rename_above_it(mount, volume):
    mount.run("touch first")
    mount.shell("mv app app2")
    view = mount.begin()
    try:
        execute("rm", "-r", "app2", cwd=view)
        with pytest.raises(OSError, match="mounted at app2/vol"):
            mount.commit(view)
    finally:
        mount.abort(view)
        mount.shell("mv app2 app")


def test_a_list_that_a_namespace_cannot_copy_is_not_silently_lost(make_mount):
    mount = make_mount("allow_other")
    mount.shell("chmod 777 .; echo a > f; chown nobody: f; setfacl -m u:daemon:r,g::-,o::- f")
    before = mount.shell("getfacl f").stdout
    run = f"{sys.executable} {CHECKOUT}/tests/support/as_nobody.py run"
    refused = mount.shell(f"{run} -- sed -i s/a/b/ f", check=False)
    assert refused.returncode and "--no-namespace" in refused.stderr
    assert mount.shell("getfacl f; cat f").stdout == before + "a\n"
    mount.shell(f"{run} --no-namespace -- sed -i s/a/b/ f")
    assert mount.shell("getfacl f; cat f").stdout == before + "b\n"


def test_other_changes_beside_a_mount_commit(mount, volume):
    mount.run("mv app app2; mv app2 app; touch app/new")
    assert (volume / "k").read_text() == "kept\n"


def test_a_mount_in_another_namespace_counts_too(mount):
    mount.shell("mkdir -p app/vol")
    script = "mount -t tmpfs none app/vol; echo; read line"
    container = mount.start("unshare", "-m", "sh", "-ec", script, stdin=subprocess.PIPE)
    container.stdout.readline()
    assert "mounted at app/vol" in mount.run("mv app app2", check=False).stderr


def test_a_strangers_look_leaves_a_run_its_mounts(make_mount):
    mount = make_mount("allow_other")
    mount.shell("mkdir vol; mount -t tmpfs none vol; echo kept > vol/k")
    try:
        run = mount.start(
            "txfs", "run", "sh", "-c", "echo; read l; cat vol/k", stdin=subprocess.PIPE
        )
        run.stdout.readline()
        [name] = mount.transactions()
        look = execute("setpriv", "--reuid", "65534", "ls", mount.view(name), check=False)
        assert look.returncode and finish(run) == "kept\n"
    finally:
        execute("umount", mount.path / "vol")


@pytest.mark.parametrize("within", ["", "--within d"])
@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_a_commit_just_before_a_backup_starts_is_in_the_next_one(mount, tmp_path, within, ending):
    def backup(root):
        listed = f"tar -g {tmp_path}/list -C {root}/d -cf - . | tar -t"
        return set(execute("sh", "-c", listed).stdout.split()) - {"./"}

    (mount.path / "d").mkdir()
    for name in "early", "late", "still":
        (mount.path / "d" / name).write_text("old")
    view = mount.path / ".txfs/tx" / mount.ctl(f"begin --read-only {within}")["name"]
    (mount.path / "d/early").write_text("new")
    assert backup(view) == {"./early", "./late", "./still"}
    (mount.path / "d/late").write_text("new")
    dated = (mount.path / "d/late").stat().st_ctime_ns
    mount.ctl(f"{ending} {view.name}")
    assert (mount.path / "d/late").stat().st_ctime_ns == dated
    view = mount.path / ".txfs/tx" / mount.ctl("begin --read-only")["name"]
    assert backup(view) == {"./early", "./late"}
