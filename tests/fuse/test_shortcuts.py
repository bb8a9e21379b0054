"""What is answered without the engine stays true when things change."""

import errno
import fcntl
import os
import struct
import sys

import pytest

from tests.support.mounts import execute
from tests.support.waiting import opened

ACL = "system.posix_acl_access"
RULES = [(1, 6, 0xFFFFFFFF), (2, 4, 1234), (4, 4, 0xFFFFFFFF), (16, 4, 0xFFFFFFFF)]
LIST = struct.pack("<I", 2) + b"".join(
    struct.pack("<HHI", *rule) for rule in [*RULES, (32, 0, 0xFFFFFFFF)]
)


def assert_bare(path):
    for _ in range(2):  # The second answer is the companion's.
        assert os.listxattr(path) == []
        with pytest.raises(OSError) as missing:
            os.getxattr(path, ACL)
        assert missing.value.errno == errno.ENODATA


@pytest.mark.parametrize(("name", "value"), [("user.a", b"1"), (ACL, LIST)])
def test_a_bare_file_gains_an_xattr(mount, name, value):
    for file in "direct", "committed", "rolled-back":
        (mount.path / file).touch()
    assert_bare(mount.path / "direct")
    os.setxattr(mount.path / "direct", name, value)
    os.setxattr(mount.path / "rolled-back", name, value)
    view = mount.begin()
    (view / "new").touch()
    for file in "new", "committed":
        assert_bare(view / file)
        os.setxattr(view / file, name, value)
    assert_bare(mount.path / "committed")
    (view / ".txfs/ctl").write_text("savepoint here")
    os.removexattr(view / "rolled-back", name)
    assert_bare(view / "rolled-back")
    (view / ".txfs/ctl").write_text("rollback here")
    for root in view, mount.path:
        for file in "direct", "new", "committed", "rolled-back":
            assert os.listxattr(root / file) == [name]
            assert os.getxattr(root / file, name) == value
        if root is view:
            mount.commit(view)


def test_a_file_without_capabilities_gains_some_and_loses_them_by_a_write(mount):
    name, value = "security.capability", struct.pack("<5I", 0x02000000, 1, 0, 0, 0)
    for file in "direct", "committed":
        (mount.path / file).touch()
        for _ in range(2):
            with pytest.raises(OSError):
                os.getxattr(mount.path / file, name)
    if os.geteuid():
        return  # Only root may give any.
    view = mount.begin()
    os.setxattr(view / "committed", name, value)
    mount.commit(view)
    os.setxattr(mount.path / "direct", name, value)
    for file in "direct", "committed":
        assert os.getxattr(mount.path / file, name) == value
        with opened(mount.path / file, os.O_RDWR) as descriptor:
            os.write(descriptor, b"x")
        assert os.listxattr(mount.path / file) == []
        for _ in range(2):
            (mount.path / file).write_text("anew")
            assert os.listxattr(mount.path / file) == []
            os.setxattr(mount.path / file, name, value)
            assert os.getxattr(mount.path / file, name) == value


def test_a_new_file_shows_the_list_that_it_inherits(mount):
    os.setxattr(mount.path, "system.posix_acl_default", LIST)
    view = mount.begin()
    (view / "new").touch()
    assert os.listxattr(view / "new") == [ACL]


def test_a_bare_file_of_an_ended_view_is_stale(mount):
    view = mount.begin()
    with opened(view / "new", os.O_CREAT | os.O_WRONLY) as file:
        assert_bare(file)
        mount.commit(view)
        with pytest.raises(OSError) as ended:
            os.listxattr(file)
        assert ended.value.errno == errno.ESTALE


def test_closing_a_descriptor_from_before_the_lock_releases_it(mount):
    path = mount.path / "f"
    path.touch()
    take = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with opened(path, os.O_RDWR) as file:
        with opened(path, os.O_RDONLY):
            fcntl.lockf(file, fcntl.LOCK_EX)
            assert execute(sys.executable, "-c", take, path, check=False).returncode
        execute(sys.executable, "-c", take, path)


def test_a_second_listing_is_the_same(mount):
    (mount.path / "d/sub").mkdir(parents=True)
    (mount.path / "d/file").write_text("four")
    (mount.path / "d/link").symlink_to("file")
    view = mount.begin()

    def listing():
        return [
            (one.name, one.inode(), one.is_dir(), one.is_symlink(), os.lstat(one).st_size)
            for one in os.scandir(view / "d")
        ]

    first = listing()
    assert len(first) == 3 and listing() == first
    assert [one[1] for one in first] == [os.lstat(view / "d" / one[0]).st_ino for one in first]
