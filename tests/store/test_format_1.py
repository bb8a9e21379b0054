"""Every release must open what the first one wrote. format-1.tar.xz is never made again.

It holds the store of a daemon that was killed, and a dump of each of its two snapshots. One
prepared transaction is in the catalog and one in the safe, which has every kind of record and a
spilled segment.
"""

import os
import shutil
import stat
from pathlib import Path

import pytest

from tests.support.mounts import txfs
from txfs.backup.opening import reading

MTIME = 1_700_000_000_123_456_789


def text(label, length):
    blocks = (b"%s %7d\n" % (label, number) * 400 for number in range(length // 2000 + 1))
    return b"".join(blocks)[:length]


FIRST = {
    "bulk": text(b"bulk", 200_000),
    "pages": text(b"pages", 10_000),
    "sparse": bytes(1 << 20) + b"end",
    "dir/small": b"small\n",
    "hard": b"small\n",
    "gone": b"gone\n",
    "counter": b"40\n",
    "log": b"one\n",
    os.fsdecode(b"odd \xff\nname"): b"",
    **{f"many/{number}": text(b"%d" % number, 900) for number in range(20)},
}
SECOND = FIRST | {
    "bulk": FIRST["bulk"][:50_000] + b"second" + FIRST["bulk"][50_006:150_000],
    "gone": None,
    "new": b"new\n",
}
PRESENT = SECOND | {
    "pages": FIRST["pages"][:100] + b"present" + FIRST["pages"][107:5000],
    "many/0": None,
    "late bulk": text(b"late", 80_000),
    "spilled": text(b"spilled", 40_000),
}
RESOLVED = PRESENT | {
    "bulk": b"patch" + SECOND["bulk"][5:],
    "prepared bulk": text(b"prepared", 90_000),
    "many/1": None,
    "many/2": text(b"whole", 3000),
    "counter": b"42\n",
    "log": b"one\ntwo\n",
}


def assert_holds(root, files):
    found = {
        str(path.relative_to(root)): path.read_bytes()
        for path in root.rglob("*")
        if stat.S_ISREG(path.lstat().st_mode)
    }
    assert found == {name: data for name, data in files.items() if data is not None}
    small = (root / "dir/small").stat()
    assert (small.st_mode, small.st_uid, small.st_gid) == (0o104750, 1234, 5678)
    assert small.st_mtime_ns == MTIME and (root / "hard").samefile(root / "dir/small")
    assert os.getxattr(root / "hard", "user.note") == b"\0value"
    assert os.readlink(root / "link") == "dir/small" and (root / "fifo").is_fifo()
    assert (root / "sparse").stat().st_blocks < 100


@pytest.fixture
def unpacked(scratch):
    shutil.unpack_archive(Path(__file__).with_name("format-1.tar.xz"), scratch)
    return scratch


def test_the_store_opens_whole(unpacked, make_mount):
    with reading(str(unpacked / "store")) as store:
        assert store.tree.number > store.root.number
    mount = make_mount(store=unpacked / "store", mounted=False)
    mount.check()
    mount.mount()
    assert_holds(mount.path, PRESENT)
    assert_holds(mount.path / ".txfs/snapshots/first", FIRST)
    assert_holds(mount.path / ".txfs/snapshots/second", SECOND)
    states = {name: entry["state"] for name, entry in mount.transactions().items()}
    assert states == {"forced": "prepared", "logged": "prepared"}
    assert mount.run("echo x > many/2", "--timeout", "0.3", check=False).returncode != 0
    mount.commit("forced")
    mount.commit("logged")
    assert_holds(mount.path, RESOLVED)


def test_the_dumps_load(unpacked):
    for name, files in (("first", FIRST), ("second", SECOND)):
        dump = (unpacked / f"{name}.dump").read_bytes()
        txfs("load", unpacked / "copy", input=dump, text=False)
        txfs("export", unpacked / "copy", unpacked / name)
        assert_holds(unpacked / name, files)
