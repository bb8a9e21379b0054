"""The kernel reads far ahead, but not for a transaction, which would lock all of it."""

import mmap
import os
from pathlib import Path

from tests.support.mounts import wait_until
from tests.support.waiting import opened, promptly

MIB = 1 << 20


def setting_of(mount):
    device = mount.path.stat().st_dev
    return Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb")


def test_a_fault_in_a_transaction_locks_only_what_is_near(mount):
    (mount.path / "f").write_bytes(bytes(4 * MIB))
    setting = setting_of(mount)
    assert setting.read_text() == "512\n"
    view = mount.begin()
    with opened(view / "f", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        assert mapping[2 * MIB] == 0
        with opened(mount.path / "f", os.O_WRONLY) as plain:
            promptly(os.pwrite, plain, b"far", 2 * MIB + (128 << 10))
        os.pwrite(file, b"it would have read that, and now conflict", 2 * MIB + (128 << 10))
    mount.commit(view)
    wait_until(lambda: setting.read_text() == "512\n")


def test_an_administrators_setting_stays(mount):
    setting = setting_of(mount)
    setting.write_text("2048")
    view = mount.begin()
    (view / "f").touch()
    assert setting.read_text() == "2048\n"
