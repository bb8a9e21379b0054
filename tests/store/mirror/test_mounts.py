"""Mirrors under real mounts."""

import json
import os
import random
import shutil

import pytest

from tests.support.commands import Terminal, refusal, tree
from tests.support.mounts import execute, txfs, wait_until

DATA = random.Random(0).randbytes(1 << 20)


@pytest.fixture
def mirror(scratch):
    return scratch / "Second Disk" / "Mirror"


@pytest.fixture
def mirrored(make_mount, mirror):
    mount = make_mount(f"safe_size=256K,mirror={mirror}")
    (mount.path / "data").write_bytes(DATA)
    return mount


def sides(mount):
    return [side["state"] for side in mount.status()["sides"]]


def refused(mount, *options, store=None):
    words = [word for option in options for word in ("-o", option)]
    return refusal(
        txfs("mount", store or mount.store, mount.path, "--log", mount.log, *words, check=False)
    )


def spoil(directory, data):
    pages = directory / "pages"
    with open(pages, "r+b") as file:
        file.seek(pages.read_bytes().index(data))
        file.write(bytes(len(data)))


def test_a_missing_side_needs_degraded_and_catches_up_on_its_return(mirrored, mirror, scratch):
    mirrored.expect_log("has a mirror|is missing|alone, and no second copy")
    mirrored.unmount()
    assert f"-o mirror={mirror}" in refused(mirrored)
    mirrored.store.rename(away := scratch / "away")
    assert "-o degraded" in refused(mirrored, f"mirror={mirror}") and not mirrored.store.exists()
    mirrored.remount(f"mirror={mirror},degraded")
    assert f"side {mirrored.store}: missing" in mirrored.txfs("status").stdout
    (mirrored.path / "new").write_bytes(b"new")
    mirrored.unmount()
    away.rename(mirrored.store)
    mirrored.remount(f"mirror={mirror}")
    assert sides(mirrored) == ["current"] * 2
    assert 0 < mirrored.status()["sides"][0]["copied_bytes"] < 100_000
    mirrored.remount("nomirror")
    assert mirrored.status()["sides"] is None and (mirrored.path / "new").read_bytes() == b"new"
    assert not (mirrored.store / "mirror").exists()


def test_a_new_mirror_fills_while_the_mount_serves_and_a_removed_one_is_noticed(mount, mirror):
    mount.expect_log("has failed .its files have been removed")
    (mount.path / "large").write_bytes(DATA * 40)
    mount.remount(f"mirror={mirror}")
    (mount.path / "meanwhile").write_bytes(DATA)
    wait_until(lambda: sides(mount) == ["current"] * 2)
    assert mount.status()["sides"][1]["copied_bytes"] >= 40 << 20
    mount.ctl("sync")
    shutil.copytree(mirror, saved := mirror.with_name("saved"))
    txfs("export", saved, out := mirror.with_name("out"))
    assert tree(out) == {"large": DATA * 40, "meanwhile": DATA}
    shutil.rmtree(mirror)
    wait_until(lambda: sides(mount) == ["current", "failed"])
    assert "has caught up" in mount.log.read_text()


def test_the_mount_outlives_the_disk_of_its_store(make_mount, mirror, scratch):
    image, disk = scratch / "image", scratch / "disk"
    disk.mkdir()
    execute("mkfs.ext4", "-q", image, "32M")
    execute("mount", "-o", "loop", image, disk)
    mount = make_mount(f"safe_size=256K,mirror={mirror}", store=disk / "store")
    mount.expect_log("has failed .Input/output error|is damaged")
    (mount.path / "before").write_bytes(DATA)
    mount.remount()
    shut_down = (
        "import fcntl, os, sys; fcntl.ioctl(os.open(sys.argv[1], 0), 0x8004587D, b'\\2\\0\\0\\0')"
    )
    execute("python3", "-c", shut_down, disk)
    mount.run("cp before after")
    assert sides(mount) == ["failed", "current"]
    mount.unmount()
    execute("umount", disk)
    wait_until(lambda: not execute("losetup", "-j", image).stdout)
    execute("mount", "-o", "loop", image, disk)
    mount.mount()
    assert sides(mount) == ["current"] * 2
    mount.unmount()
    shutil.rmtree(mirror)
    txfs("export", mount.store, scratch / "out")
    assert tree(scratch / "out") == {"before": DATA, "after": DATA}


def test_reads_and_scrub_repair_and_name_what_they_cannot(mirrored, mirror):
    mirrored.expect_log("is damaged; repaired|cannot read lost: |damaged files: 1")
    (mirrored.path / "lost").write_bytes(DATA[::-1])
    mirrored.unmount()
    spoil(mirrored.store, DATA[5000:5016])
    spoil(mirror, DATA[50000:50016])
    for side in mirrored.store, mirror:
        spoil(side, DATA[::-1][9000:9016])
    assert "with its mirror and run 'txfs scrub'" in txfs("check", mirror, check=False).stderr
    mirrored.mount()
    assert (mirrored.path / "data").read_bytes() == DATA
    assert mirrored.status()["sides"][0]["repairs"] == 1
    with pytest.raises(OSError, match="Input/output error"):
        (mirrored.path / "lost").read_bytes()
    assert "cannot read lost: " in mirrored.log.read_text()
    result = mirrored.txfs("scrub", "--json", check=False)
    report = json.loads(result.stdout)
    assert result.returncode == 1 and not report["clean"] and report["damaged_files"] == ["lost"]
    assert mirrored.status()["counters"]["repairs"] == 2
    os.unlink(mirrored.path / "lost")
    with Terminal() as terminal:
        scrub = mirrored.start("txfs", "scrub", stderr=terminal.device, env={"TERM": "xterm"})
        assert b"Scrubbing" in terminal.read_all()
    assert "found no damage" in scrub.stdout.read() and scrub.wait() == 0
    mirrored.unmount()
    txfs("check", mirror)


def test_a_directory_that_is_not_the_mirror_is_refused_and_stays(make_mount, mirror):
    mount = make_mount(mounted=False)
    mount.expect_log("other files|overlap")
    mirror.mkdir(parents=True)
    (mirror / "mirror").write_text("a user's file")
    assert "holds other files" in refused(mount, f"mirror={mirror}")
    assert "overlap" in refused(mount, f"mirror={mount.store}/inside")
    assert "put the mirror outside DIR" in refused(mount, f"mirror={mount.path}/inside")
    assert tree(mirror) == {"mirror": b"a user's file"} and not mount.store.exists()


def test_a_load_reaches_both_sides(mirrored, mirror, make_mount, scratch):
    mirrored.ctl("snapshot create s")
    dump = mirrored.txfs("dump", "s", text=False).stdout
    standby = make_mount(f"safe_size=256K,mirror={scratch / 'standby'}")
    standby.unmount()
    txfs("load", standby.store, input=dump, text=False)
    shutil.rmtree(standby.store)
    txfs("export", scratch / "standby", scratch / "out")
    assert tree(scratch / "out") == {"data": DATA}


def test_eject_takes_the_files_from_the_side_that_is_current(mirrored, mirror, scratch):
    mirrored.expect_log("has failed")
    mirrored.ctl("sync")
    (mirrored.store / "mirror").rename(scratch / "record")
    wait_until(lambda: sides(mirrored) == ["failed", "current"])
    (mirrored.path / "new").write_bytes(b"new")
    assert f"the store {mirror}" in txfs("eject", mirrored.path).stderr
    assert tree(mirrored.path) == {"data": DATA, "new": b"new"}
