"""A real power cut: the image of a loop device holds only what ext4 has written to it."""

import os
import random
import signal
from pathlib import Path

import pytest

from tests.support import mounts
from tests.support.mounts import execute, wait_until

_WITHOUT_SYNCS = """
from txfs.store.disk import HostDisk
HostDisk.sync = lambda disk, name: None
"""


def mount_image(image, point):
    """The journal is committed only on request, and the loop device goes with the mount."""
    point.mkdir()
    execute("mount", "-o", "loop,commit=600", image, point)
    return point


def is_stopped(pid):
    states = (task / "stat" for task in Path(f"/proc/{pid}/task").iterdir())
    return all(stat.read_text().rpartition(") ")[2][0] in "Tt" for stat in states)


def survivors(scratch, make_mount, options):
    """What was acknowledged, and what of it the store holds after the cut."""
    image, rng = scratch / "image", random.Random(0)
    execute("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, "48M")
    disk = mount_image(image, scratch / "disk")
    mount = make_mount(options, store=disk / "store")
    execute("sync", "-f", disk)
    files = {f"small-{number}": b"%d" % number * 3000 for number in range(20)}
    for name, data in files.items():
        mount.ctl(f"commit_files put {name} {data.decode()}")
    view = mount.view(mount.begin())
    (view / "bulk").write_bytes(files.setdefault("bulk", rng.randbytes(3 << 20)))
    mount.commit(view)
    with open(mount.path / "plain", "wb", buffering=0) as plain:
        plain.write(files.setdefault("plain", rng.randbytes(5000)))
        os.fsync(plain.fileno())

    os.kill(mount.pid, signal.SIGSTOP)
    try:
        wait_until(lambda: is_stopped(mount.pid))
        (disk / "unsynced").write_bytes(b"x" * 100_000)
        execute("cp", "--sparse=always", image, scratch / "cut")
    finally:
        os.kill(mount.pid, signal.SIGCONT)
    mount.unmount()

    after = mount_image(scratch / "cut", scratch / "after")
    assert not (after / "unsynced").exists() or not (after / "unsynced").stat().st_size
    recovered = make_mount(store=after / "store")
    return files, {path.name: path.read_bytes() for path in recovered.path.iterdir()}


@pytest.mark.parametrize("safe_size", ["64K", "4M"])
def test_what_was_acknowledged_survives(scratch, make_mount, safe_size):
    """The small safe makes forces, and the large one holds all the commits."""
    acknowledged, found = survivors(scratch, make_mount, f"safe_size={safe_size}")
    assert found == acknowledged


def test_it_would_not_without_the_syncs(scratch, make_mount, monkeypatch):
    (scratch / "site").mkdir()
    (scratch / "site" / "sitecustomize.py").write_text(_WITHOUT_SYNCS)
    usual = mounts.environment

    def environment(**extra):
        found = usual(**extra)
        return found | {"PYTHONPATH": f"{found['PYTHONPATH']}{os.pathsep}{scratch / 'site'}"}

    monkeypatch.setattr(mounts, "environment", environment)
    acknowledged, found = survivors(scratch, make_mount, "safe_size=4M")
    assert acknowledged and not found
