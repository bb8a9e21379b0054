"""Real mounts on a disk that is full or damaged."""

import errno
import os
import random

import pytest

from tests.support.mounts import execute, txfs, wait_until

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


def taken(mount):
    return sum(path.stat().st_blocks * 512 for path in mount.store.iterdir())


def test_the_host_gets_back_what_an_aborted_transaction_had_filled(small):
    view = small.view(small.begin())
    with pytest.raises(OSError, match="No space"):
        (view / "big").write_bytes(b"x" * 20_000_000)
    assert taken(small) > 6 << 20
    small.abort(view)
    wait_until(lambda: taken(small) < 3 << 20)
    assert (small.path / "old").read_bytes() == OLD


def test_a_store_with_holes_mounts_and_deletes_on_a_host_that_others_have_filled(small):
    for name, length in (("middle", 4_000_000), ("last", 500_000)):
        (small.path / name).write_bytes(b"x" * length)
    (small.path / "middle").unlink()
    wait_until(lambda: taken(small) < 3 << 20)
    (small.path / "logged").write_bytes(b"x" * 30_000)
    small.shell("sync logged")
    small.kill()
    execute("sh", "-c", "cat /dev/zero > ballast", cwd=small.store.parent, check=False)
    small.remount()
    (small.path / "last").unlink()
    assert (small.path / "logged").read_bytes() == b"x" * 30_000


def test_max_size_is_the_size_of_the_filesystem(make_mount):
    mount = make_mount("safe_size=1M,max_size=8M")
    before = os.statvfs(mount.path)
    assert 6 << 20 < before.f_blocks * before.f_frsize <= 7 << 20
    result = mount.run("head -c 9000000 /dev/urandom > big", check=False)
    assert result.returncode == 1 and "has reached its max_size" in result.stderr
    with pytest.raises(OSError, match="No space"):
        (mount.path / "big").write_bytes(b"x" * 9_000_000)
    assert taken(mount) <= 8 << 20 and os.statvfs(mount.path).f_bavail < before.f_bavail / 4


def test_compact_shortens_a_mounted_store_and_its_snapshots_and_dumps_stay(mount, scratch):
    rng, data = random.Random(0), bytearray(OLD * 10)
    (mount.path / "first").write_bytes(b"x" * 20_000_000)
    (mount.path / "f").write_bytes(data)
    (mount.path / "first").unlink()
    mount.txfs("snapshot", "create", "old")
    with open(mount.path / "f", "r+b", buffering=0) as file:
        for at in rng.sample(range(0, len(data) - 4096, 4096), 200):
            data[at : at + 4096] = rng.randbytes(4096)
            os.pwrite(file.fileno(), data[at : at + 4096], at)
    mount.txfs("snapshot", "create", "new")
    (mount.view(prepared := mount.begin()) / "prepared").write_bytes(b"promised")
    mount.ctl("prepare", prepared)
    full = mount.txfs("dump", "old", text=False).stdout
    with open(mount.path / ".txfs/snapshots/old/f", "rb") as opened_before:
        assert mount.ctl("compact")["moved_bytes"] > len(data)
        assert opened_before.read() == OLD * 10
    assert (mount.store / "pages").stat().st_size < 6 << 20
    mount.commit(prepared)
    incremental = mount.txfs("dump", "new", "--since", "old", text=False).stdout
    assert len(incremental) < 210 * 4096
    for dump in (full, incremental):
        txfs("load", scratch / "copy", input=dump, text=False)
    txfs("export", scratch / "copy", scratch / "out")
    assert (scratch / "out/f").read_bytes() == (mount.path / "f").read_bytes() == data


def test_a_sparse_copy_takes_its_room_again_before_any_write(small):
    (small.path / "zeros").write_bytes(bytes(1 << 20))
    small.unmount()
    for name in "safe.0", "pages":
        execute("fallocate", "--dig-holes", small.store / name)
    execute("sh", "-c", "cat /dev/zero > ballast", cwd=small.store.parent, check=False)
    refused = txfs("mount", small.store, small.path, "--log", os.devnull, check=False)
    assert refused.returncode == 1 and "sparse copy" in refused.stderr
    (small.store.parent / "ballast").unlink()
    small.mount()
    execute("sh", "-c", "cat /dev/zero > ballast", cwd=small.store.parent, check=False)
    (small.path / "zeros").unlink()
    small.ctl("snapshot create forced")
    written = []
    with pytest.raises(OSError, match="No space"):
        for number in range(100_000):
            (small.path / str(number)).write_bytes(OLD[: 900 if number < 40 else 9000])
            written.append(str(number))
            small.ctl("sync")
    small.remount()
    assert written and all((small.path / name).read_bytes()[:900] == OLD[:900] for name in written)
