"""Real mounts on a disk that is full or damaged."""

import errno
import os
import random

import pytest

from tests.support.mounts import execute, txfs

OLD = random.Random(0).randbytes(300_000)


@pytest.fixture
def small(scratch, make_mount):
    disk = scratch / "disk"
    disk.mkdir()
    execute("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk)
    mount = make_mount("safe_size=256K", store=disk / "store")
    (mount.path / "old").write_bytes(OLD)
    return mount


def fill(mount, lengths=(1 << 18, 5000, 500)):
    """Writes ever smaller files until none fits, then takes what is left of the host's disk."""
    for length in lengths:
        with pytest.raises(OSError) as refusal:
            for number in range(100_000):
                (mount.path / f"fill-{length}-{number}").write_bytes(b"x" * length)
        assert refusal.value.errno == errno.ENOSPC
    execute("sh", "-c", "cat /dev/zero > ballast", cwd=mount.store.parent, check=False)
    assert os.statvfs(mount.store).f_bavail == 0


def delete_filling(mount):
    for path in mount.path.glob("fill-*"):
        path.unlink()


def test_a_script_that_ignores_a_full_disk_cannot_commit(small):
    script = "echo new > old; head -c 20000000 /dev/urandom > big; exit 0"
    result = small.txfs("run", "--", "sh", "-c", script, check=False)
    assert result.returncode == 1 and "no space left on the disk" in result.stderr
    assert (small.path / "old").read_bytes() == OLD and not (small.path / "big").exists()
    small.run("head -c 5000000 /dev/urandom > big")


@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_mounts_again_and_deleting_makes_room(small, killed):
    fill(small)
    small.shell("sync old")
    sizes = {path: path.stat().st_size for path in small.path.iterdir()}
    if killed:
        small.kill()
    small.remount()
    assert {path: path.stat().st_size for path in small.path.iterdir()} == sizes
    assert (small.path / "old").read_bytes() == OLD
    with pytest.raises(OSError, match="No space"):
        (small.path / "new").write_bytes(b"x" * 4_000_000)
    delete_filling(small)
    small.run("head -c 4000000 /dev/urandom > new")


def test_deleting_a_snapshot_makes_room(small):
    (small.path / "fill-held").write_bytes(b"x" * 5_000_000)
    small.txfs("snapshot", "create", "s")
    fill(small)
    delete_filling(small)
    assert small.run("head -c 4000000 /dev/urandom > new", check=False).returncode == 1
    small.txfs("snapshot", "delete", "s")
    small.run("head -c 4000000 /dev/urandom > new")


def test_a_damaged_file_gives_eio_and_the_others_are_saved(mount, scratch):
    (mount.path / "bad").write_bytes(OLD)
    (mount.path / "good").write_bytes(OLD[::-1])
    mount.unmount()
    mount.check_at_end = False
    mount.expect_log("fails its checksum")
    pages = mount.store / "pages"
    pages.write_bytes(pages.read_bytes().replace(OLD[9000:9016], bytes(16)))

    result = txfs("check", mount.store, check=False)
    assert result.returncode == 1
    assert [line for line in result.stdout.splitlines() if "damaged:" in line] == ["damaged: bad"]

    assert txfs("export", mount.store, scratch / "out", check=False).returncode == 1
    assert not (scratch / "out").exists()
    result = txfs("export", "--salvage", mount.store, scratch / "out", check=False)
    assert result.returncode == 1 and "bad is damaged" in result.stderr
    saved = {path.name: path.read_bytes() for path in (scratch / "out").iterdir()}
    assert saved == {"good": OLD[::-1], "bad.damaged": OLD[:8192] + bytes(4096) + OLD[12288:]}

    mount.mount()
    with pytest.raises(OSError, match="Input/output error"):
        (mount.path / "bad").read_bytes()
    assert (mount.path / "good").read_bytes() == OLD[::-1]
    (mount.path / "bad").unlink()
    mount.check_at_end = True
