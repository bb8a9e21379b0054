"""The C companion takes effect, or the mount is refused."""

import mmap
import os
import select
import sys
import sysconfig
from pathlib import Path

import pytest
import trio

from tests.support.commands import refusal
from tests.support.mounts import execute, mount_points
from tests.support.waiting import opened
from txfs.fuse.pump import Pump

SOURCE = Path(__file__).resolve().parents[2] / "txfs" / "fuse" / "_companion.c"
NEWER_HEADER = """
#define fuse_session_new_versioned as_installed
#include_next <fuse_lowlevel.h>
#undef fuse_session_new_versioned
#undef FUSE_VERSION
#define FUSE_VERSION FUSE_MAKE_VERSION(3, 17)
struct libfuse_version;
struct fuse_session *fuse_session_new_versioned(
    struct fuse_args *, const struct fuse_lowlevel_ops *, size_t, %s libfuse_version *, void *);
"""


@pytest.mark.uncompiled
@pytest.mark.parametrize("version", ["struct", "const struct"])
def test_it_builds_against_newer_releases_of_libfuse(tmp_path, version):
    (tmp_path / "fuse_lowlevel.h").write_text(NEWER_HEADER % version)
    flags = execute("pkg-config", "--cflags", "fuse3").stdout.split()
    headers = "-I", tmp_path, "-I", sysconfig.get_path("include"), *flags
    execute("gcc", "-c", "-Wall", "-Werror", *headers, SOURCE, "-o", tmp_path / "built.o")
    assert " T fuse_session_new_versioned\n" in execute("nm", tmp_path / "built.o").stdout


def test_nobody_waits_for_the_requests_of_a_connection_that_has_ended():
    pump, (device, other_end) = Pump(8), os.pipe()
    pump._poller.register(device, select.POLLIN)
    os.close(other_end)

    async def drain():
        with trio.move_on_after(2) as patience:
            await pump.drained()
        return patience.cancelled_caught

    gave_up = trio.run(drain)
    os.close(device)
    assert not gave_up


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
