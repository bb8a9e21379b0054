"""`txfs mount` and `txfs umount`, and the other ways to start and stop a daemon."""

import os
import shutil
import signal
import socket
import sys
from pathlib import Path

import pytest

from tests.support.commands import refusal, tree
from tests.support.mounts import CHECKOUT, PATIENCE, execute, has_exited, mount_points, txfs


def test_the_mount_table_names_the_store(mount):
    line = execute("findmnt", "--noheadings", "--output", "FSTYPE,SOURCE", mount.path).stdout
    assert line.split() == ["fuse.txfs", str(mount.store)]


def test_odd_paths_mount(make_mount, scratch):
    (scratch / "réal, one").mkdir()
    (scratch / "link").symlink_to("réal, one")
    mount = make_mount(store=scratch / "a,b é\\", path=scratch / "réal, one", mounted=False)
    txfs("mount", "a,b é\\", "link", cwd=scratch)
    mount.pid = mount.status()["pid"]
    txfs("-C", "link", "run", "touch", "a", cwd=scratch)
    assert tree(mount.path) == {"a": b""}
    txfs("umount", "link", cwd=scratch)
    assert has_exited(mount.pid)


@pytest.mark.parametrize(
    ("store", "point", "hint"),
    [
        ("store", "full", "txfs import"),
        ("store", "full/file", "not a directory"),
        ("new/store", "new", "outside DIR"),
        ("store", "store/mnt", "outside STORE"),
        ("full", "new", "store"),
    ],
)
def test_a_refusal_changes_nothing(scratch, store, point, hint):
    work = scratch / "work"
    (work / "full").mkdir(parents=True)
    (work / "full" / "file").write_text("precious")
    assert hint in refusal(txfs("mount", store, point, cwd=work, check=False))
    assert sorted(work.rglob("*")) == [work / "full", work / "full" / "file"]


def test_a_store_or_a_mount_point_in_use(mount, scratch):
    assert "in use" in refusal(txfs("mount", mount.store, scratch / "second", check=False))
    assert "already mounted" in refusal(txfs("mount", scratch / "other", mount.path, check=False))
    assert not (scratch / "second").exists() and not (scratch / "other").exists()


def test_a_missing_device(scratch):
    script = "mount -t tmpfs none /dev; txfs mount store mnt"
    result = execute("unshare", "--mount", "sh", "-ec", script, cwd=scratch, check=False)
    assert "modprobe fuse" in refusal(result) and os.listdir(scratch) == []


def test_a_missing_fusermount(scratch):
    command = ["env", "PATH=/nowhere", sys.executable, "-m", "txfs", "mount", "store", "mnt"]
    assert "apt install fuse3" in refusal(execute(*command, cwd=scratch, check=False))
    assert os.listdir(scratch) == []


def test_a_missing_pyfuse3(scratch):
    code = "import sys; sys.modules['pyfuse3'] = None; import txfs.__main__"
    result = execute(sys.executable, "-c", code, "mount", "store", "mnt", cwd=scratch, check=False)
    assert "libfuse3-dev" in refusal(result) and os.listdir(scratch) == []


def test_a_dead_mount_is_named_and_cleared(mount):
    mount.run("echo 1 > a")
    mount.kill()
    assert "txfs mount" in refusal(txfs("-C", mount.path, "status", check=False))
    mount.mount()
    assert mount_points().count(mount.path) == 1 and tree(mount.path) == {"a": b"1\n"}
    mount.kill()
    mount.unmount()
    assert mount.path not in mount_points()


def test_the_daemon_lets_go_of_its_caller(make_mount):
    mount = make_mount(mounted=False)
    reader, writer = os.pipe2(os.O_NONBLOCK)
    txfs("mount", mount.store, mount.path, pass_fds=[writer], cwd=mount.store.parent)
    mount.pid = mount.status()["pid"]
    os.close(writer)
    with open(reader, "rb") as pipe:
        assert pipe.read() == b""
    assert os.readlink(f"/proc/{mount.pid}/cwd") == "/"
    assert os.readlink(f"/proc/{mount.pid}/fd/2") == os.environ["TXFS_LOG"]


def test_umount_refuses_open_transactions(mount):
    (mount.begin("first") / "a").touch()
    mount.begin("second")
    assert "first, second" in refusal(txfs("umount", mount.path, check=False))
    daemon = mount.pid
    mount.unmount(force=True)
    assert has_exited(daemon)
    mount.mount()
    assert tree(mount.path) == {}


def test_force_keeps_a_prepared_transaction(mount):
    (mount.begin("t") / "a").touch()
    mount.ctl("prepare t")
    mount.unmount(force=True)
    mount.mount()
    assert mount.transactions()["t"]["state"] == "prepared"


def test_umount_refuses_a_busy_mount_and_other_paths(mount):
    (mount.path / "sub").mkdir()
    mount.start("sleep", "600")
    assert "--force" in refusal(txfs("umount", mount.path, check=False))
    assert "not a mount point" in refusal(txfs("umount", mount.path / "sub", check=False))
    assert "inside 'txfs run'" in refusal(mount.run("txfs umount .", check=False))
    assert mount.is_served()


def test_umount_closes_a_store_that_another_namespace_holds(mount):
    holder = mount.start("unshare", "--mount", "sh", "-c", "echo ready; exec sleep 600", cwd="/")
    assert holder.stdout.readline() == "ready\n"
    mount.unmount()
    mount.check()


@pytest.mark.parametrize("how", [["umount"], ["fusermount3", "-u"], None])
def test_other_ways_to_stop_close_the_store(mount, how):
    (mount.path / "a").write_text("not synced")
    if how is None:
        os.kill(mount.pid, signal.SIGTERM)
    else:
        execute(*how, mount.path)
    assert has_exited(mount.pid, PATIENCE) and mount.path not in mount_points()
    mount.mount()
    assert tree(mount.path) == {"a": b"not synced"}


def test_the_command_of_the_systemd_unit(make_mount, scratch):
    mount = make_mount(mounted=False)
    unit = (CHECKOUT / "mount" / "txfs@.service").read_text()
    command = unit.partition("\nExecStart=/usr/local/bin/")[2].partition("\n")[0].split()
    values = {"${OPTIONS}": "allow_other", "${STORE}": mount.store, "%f": mount.path}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch / "notify"))
        manager.settimeout(PATIENCE)
        daemon = mount.start(
            *(values.get(word, word) for word in command),
            cwd="/",
            env={"NOTIFY_SOCKET": str(scratch / "notify")},
        )
        assert manager.recv(100) == b"READY=1"
    assert mount.status()["pid"] == daemon.pid
    daemon.terminate()
    assert daemon.wait(PATIENCE) == 0 and mount.path not in mount_points()


def test_mount_t_txfs_with_a_line_of_fstab(make_mount, scratch):
    mount = make_mount(mounted=False)
    mount.path.mkdir()
    (scratch / "sbin").mkdir()
    shutil.copy(CHECKOUT / "mount" / "mount.txfs", scratch / "sbin")
    launcher = scratch / "sbin" / "txfs"
    launcher.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{CHECKOUT}/tests/bin/txfs" "$@"\n')
    launcher.chmod(0o755)
    options = f"defaults,nofail,noatime,x-systemd.after=a,concurrency=locking,log={mount.log}"
    (scratch / "fstab").write_text(f"{mount.store} {mount.path} txfs {options} 0 0\n")
    script = f"""
        mount --bind sbin /sbin
        trap 'txfs umount {mount.path}' EXIT
        mount --fstab fstab {mount.path}
        txfs -C {mount.path} status
        txfs umount {mount.path}
        mount -t txfs -o ro,log={mount.log} {mount.store} {mount.path}
        txfs -C {mount.path} status
    """
    output = execute("unshare", "--mount", "sh", "-ec", script, cwd=scratch).stdout
    assert "concurrency=locking)" in output and "read-only)" in output
    assert mount.log.exists()


def as_nobody(*arguments):
    return [sys.executable, CHECKOUT / "tests" / "support" / "as_nobody.py", *arguments]


def test_an_ordinary_user_can_run(make_mount):
    mount = make_mount("allow_other")
    mount.path.chmod(0o777)
    script = f"id -u; echo 1 > {mount.path}/$0; exit $0"
    for status in 0, 1:
        command = as_nobody("run", "/bin/sh", "-c", script, str(status))
        result = execute(*command, cwd=mount.path, check=False)
        assert (result.returncode, result.stdout, result.stderr) == (status, "65534\n", "")
    assert tree(mount.path) == {"0": b"1\n"} and (mount.path / "0").stat().st_uid == 65534


def test_an_ordinary_user_can_mount(scratch):
    home = scratch / "home"
    home.mkdir()
    os.chown(home, 65534, 65534)
    (scratch / "dev").mkdir()
    user = " ".join(map(str, as_nobody()))
    # The namespace gets a device node of its own, so that the machine's keeps its mode.
    script = f"""
        mount -t tmpfs none {scratch}/dev
        mknod -m 600 {scratch}/dev/fuse c 10 229
        mount --bind {scratch}/dev/fuse /dev/fuse
        ! {user} mount store mnt
        chmod 666 {scratch}/dev/fuse
        trap '{user} umount --force mnt' EXIT
        {user} mount store mnt
        {user} -C mnt run /bin/sh -c 'echo mine > {home}/mnt/a'
        {user} -C mnt run --read-only /bin/cat a
    """
    environment = {"HOME": str(home), "TXFS_LOG": "", "XDG_STATE_HOME": ""}
    result = execute("unshare", "--mount", "sh", "-ec", script, cwd=home, env=environment)
    assert result.stdout == "mine\n" and "may not open /dev/fuse" in result.stderr
    assert Path(home, ".local/state/txfs/txfs.log").exists()
    assert txfs("check", home / "store").stdout.startswith("clean")
