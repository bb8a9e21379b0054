"""The C companion takes effect, or the mount is refused."""

import mmap
import os
import sys
from pathlib import Path

from tests.support.commands import refusal
from tests.support.mounts import execute, mount_points
from tests.support.waiting import opened


def test_a_mount_without_it_is_refused(make_mount):
    mount = make_mount(mounted=False)
    program = "import sys, pyfuse3; from txfs.cli.main import main; sys.exit(main())"
    result = execute(sys.executable, "-c", program, "mount", mount.store, mount.path, check=False)
    assert "could not add its operations" in refusal(result)
    assert mount.path not in mount_points()


def test_the_paths_for_older_kernels(make_mount):
    mount = make_mount(mounted=False)
    program = Path(__file__).with_name("older_kernel.py")
    execute(sys.executable, program, "mount", mount.store, mount.path, "--log", mount.log)
    mount.pid = mount.status()["pid"]
    (mount.path / "f").write_text("....")
    with (
        opened(mount.path / "f", os.O_WRONLY) as direct,
        opened(mount.path / "f", os.O_RDWR) as file,
        mmap.mmap(file, 0) as mapping,
    ):
        mapping[0:1] = b"P"
        os.pwrite(direct, b"D", 1)
        mapping[0:1] = b"Q"
        view = mount.begin()
        with opened(view / "f", os.O_RDWR) as inside, mmap.mmap(inside, 0) as private:
            private[2:3] = b"T"
            mount.commit(view)
        assert mapping[:] == b"QDT."
