import os
import tempfile

import pytest

pytest.register_assert_rewrite("tests.inplace.commit.support")

from tests.inplace.commit.support import Project  # noqa: E402
from tests.support.mounts import execute  # noqa: E402
from tools.dircrash.trees import NOBODY  # noqa: E402


@pytest.fixture(scope="module")
def memory():
    """A tmpfs that every user can reach."""
    point = os.path.realpath(tempfile.mkdtemp(prefix="txfs-test-"))
    execute("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", point)
    yield point
    execute("umount", "--lazy", point)
    os.rmdir(point)


@pytest.fixture
def project(memory):
    """Call it with a script that makes a tree and one that changes it, to get a `Project`."""

    def make(setup, change, *, user=NOBODY, setup_user=None, on=memory):
        return Project.scripted(setup, change, user, setup_user, memory, on)

    return make


@pytest.fixture
def disk(scratch):
    """Call it with a type of filesystem to get the mount point of a new, small one."""

    def make(kind, options=""):
        point, image = scratch / kind, scratch / f"{kind}.image"
        point.mkdir()
        if kind == "tmpfs":
            execute("mount", "-t", "tmpfs", "-o", f"mode=755,size=16m,{options}", "tmpfs", point)
        else:
            execute("truncate", "-s", "16M" if kind == "ext4" else "300M", image)
            execute(f"mkfs.{kind}", "-q", *options.split(), image)
            execute("mount", "-o", "loop", image, point)
        return point

    return make
