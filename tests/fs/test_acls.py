"""Access control lists mean what they mean on the host's filesystem."""

import contextlib
import errno
import os
import stat
import struct
from random import Random

import pytest

from tests.support.mounts import execute
from tests.support.posix import FOREIGN, GROUP, SECOND_GROUP, USER, acting_as, fails
from tests.txn.support import PATIENT, await_waiters
from tools.differential.trees import describe
from tools.history.rights import ACCESS, DEFAULT, random_acl
from txfs.fs import acls
from txfs.fs.access import Caller
from txfs.fs.inodes import Inode

OWNERS = [(USER, FOREIGN), (FOREIGN, GROUP), (FOREIGN, SECOND_GROUP), (FOREIGN, FOREIGN)]
NOBODY = (1 << 32) - 1


def some_acls(count):
    draw = Random(1)
    return [random_acl(draw, [USER, FOREIGN], [GROUP, SECOND_GROUP, FOREIGN]) for _ in range(count)]


def packed(*entries, version=2):
    return struct.pack("<I", version) + b"".join(struct.pack("<HHI", *one) for one in entries)


def setfacl(*arguments):
    execute("setfacl", *arguments)


def outcome(call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    return None


def populate(root, count):
    """Files with all sorts of lists and owners."""
    for number, acl in enumerate(some_acls(count)):
        (path := root / str(number)).touch()
        os.chown(path, *OWNERS[number % len(OWNERS)])
        os.setxattr(path, ACCESS, acl)
    return [str(number) for number in range(count)]


def allowed(root, names):
    with contextlib.chdir(root), acting_as(USER):
        return [
            os.access(name, wanted, effective_ids=True) for name in names for wanted in range(1, 8)
        ]


def test_the_daemon_judges_as_the_host_does(scratch):
    names = populate(scratch, 400)
    caller, judged = Caller(USER, GROUP, os.getpid()), []
    for name in names:
        status, inode = (scratch / name).stat(), Inode()
        inode.mode, inode.uid, inode.gid = status.st_mode, status.st_uid, status.st_gid
        if os.listxattr(scratch / name):
            inode.acl = acls.split(acls.parse(os.getxattr(scratch / name, ACCESS)))[1]
        assert acls.is_sound(inode)
        with acting_as(USER):
            judged += [caller.may(inode, wanted) for wanted in range(1, 8)]
    assert judged == allowed(scratch, names) and 0.2 < sum(judged) / len(judged) < 0.8


OWNER, OWNING_GROUP, MASK, OTHER = ((tag, 7, NOBODY) for tag in (1, 4, 16, 32))
NAMED = (2, 7, USER)


@pytest.mark.parametrize(
    "value",
    [
        b"",
        b"\2\0",
        packed(),
        packed(OWNER, OWNING_GROUP, OTHER),
        packed(OWNER, OWNING_GROUP, OTHER, version=1),
        packed(OWNER, OWNING_GROUP, OTHER)[:-1],
        packed(OWNER, OWNING_GROUP),
        packed(OWNER, OWNER, OWNING_GROUP, OTHER),
        packed(OWNER, NAMED, OWNING_GROUP, OTHER),
        packed(OWNER, NAMED, NAMED, OWNING_GROUP, MASK, OTHER),
        packed(OWNER, OWNING_GROUP, NAMED, MASK, OTHER),
        packed(OWNER, OWNING_GROUP, MASK, (8, 7, 1), OTHER),
        packed(OWNER, (2, 7, NOBODY), OWNING_GROUP, MASK, OTHER),
        packed(OWNER, (2, 8, USER), OWNING_GROUP, MASK, OTHER),
        packed(OWNER, (3, 7, USER), OWNING_GROUP, MASK, OTHER),
    ],
    ids=bytes.hex,
)
def test_what_the_host_refuses_is_refused(scratch, value):
    assert outcome(acls.parse, value) == outcome(os.setxattr, scratch, ACCESS, value)


@pytest.mark.parametrize(
    "inode",
    [
        Inode(stat.S_IFREG, acl=b"odd"),
        Inode(stat.S_IFREG, acl=packed(NAMED)[4:]),
        Inode(stat.S_IFLNK, acl=packed(OWNING_GROUP)[4:]),
        Inode(stat.S_IFREG, default_acl=packed(OWNER, OWNING_GROUP, OTHER)),
        Inode(stat.S_IFDIR, default_acl=packed()),
    ],
)
def test_a_list_that_nobody_could_have_set_is_unsound(inode):
    assert not acls.is_sound(inode)


def test_lists_are_kept_and_enforced(place, scratch):
    names = populate(scratch, 40)
    populate(place.path, 40)
    for settle in (lambda: None, place.remount):
        settle()
        assert describe(place.path) == describe(scratch)
        assert allowed(place.path, names) == allowed(scratch, names)


def test_modes_lists_and_inheritance_are_the_hosts(place, scratch):
    def work():
        draw, results = Random(2), []
        for number, acl in enumerate(some_acls(24)):
            name = str(number)
            os.mkdir(name, 0o700)
            os.chown(name, USER, draw.choice([GROUP, FOREIGN]))
            os.chmod(name, draw.choice([0o755, 0o2775, 0o1777]))
            with acting_as(USER):
                os.setxattr(name, draw.choice([ACCESS, DEFAULT, DEFAULT]), acl)
                umask = os.umask(draw.choice([0, 0o027, 0o077]))
                try:
                    os.mkdir(f"{name}/directory", 0o700 | draw.getrandbits(6))
                    os.close(os.open(f"{name}/file", os.O_CREAT, draw.getrandbits(9)))
                    os.mkfifo(f"{name}/fifo", draw.getrandbits(9))
                    os.symlink("file", f"{name}/link")
                finally:
                    os.umask(umask)
                os.chmod(f"{name}/fifo", draw.getrandbits(9))
                for path in name, f"{name}/file", ".":
                    kind = draw.choice([ACCESS, DEFAULT])
                    if draw.random() < 0.4:
                        results.append(outcome(os.setxattr, path, kind, acl, os.XATTR_CREATE))
                    elif draw.random() < 0.4:
                        results.append(outcome(os.removexattr, path, kind))
        return results

    with contextlib.chdir(scratch):
        expected = work()
    with contextlib.chdir(place.path):
        assert work() == expected
    assert describe(place.path) == describe(scratch)
    place.settle()
    assert describe(place.home) == describe(scratch)


def test_cp_keeps_a_list(place, scratch):
    populate(scratch, 8)
    setfacl("-dm", f"u:{USER}:rx", scratch)
    execute("cp", "-a", f"{scratch}/.", place.path)
    assert describe(place.path) == describe(scratch)


@pytest.mark.parametrize("command", ["commit_files put {} 1", "append {} 1", "lock {}"])
def test_commands_are_allowed_what_a_write_is(shared_mount, home, command):
    names = populate(home, 24)
    with acting_as(USER):
        expected = [outcome(os.truncate, home / name, 0) for name in names]
        found = []
        for name in names:
            view = shared_mount.begin()
            found.append(outcome(shared_mount.ctl, command.format(f"{home.name}/{name}"), view))
            shared_mount.abort(view)
    assert found == expected and set(found) == {None, "EACCES"}


def test_a_command_heeds_the_lists_on_its_way_and_inherits(shared_mount, home, scratch):
    for root in home, scratch:
        setfacl("-m", f"u:{USER}:rwx,d:u:{FOREIGN}:rw,d:o::-", root)
    with acting_as(USER):
        shared_mount.ctl(f"commit_files put {home.name}/d/f text")
        (scratch / "d").mkdir()
        (scratch / "d/f").write_text("text")
    assert describe(home) == describe(scratch)
    setfacl("-m", f"u:{USER}:rw", home)
    with acting_as(USER), fails(errno.EACCES):
        shared_mount.ctl(f"commit_files put {home.name}/d/f more")


def test_a_commit_or_a_rollback_changes_rights_that_the_kernel_has_cached(shared_mount, home):
    def may_read(root):
        with contextlib.chdir(root), acting_as(USER):
            return os.access("secret", os.R_OK, effective_ids=True)

    (home / "secret").touch(0o600)
    setfacl("-m", f"u:{USER}:r,u:{FOREIGN}:r", home / "secret")
    view = shared_mount.begin()
    inside = view / home.name
    shared_mount.ctl("savepoint s", view)
    setfacl("-x", f"u:{USER}", inside / "secret")
    assert may_read(home) and not may_read(inside)
    shared_mount.ctl("rollback s", view)
    assert may_read(inside)
    setfacl("-x", f"u:{USER}", inside / "secret")
    shared_mount.commit(view)
    assert not may_read(home)


def test_a_plain_call_that_waited_is_judged_by_the_new_list(make_mount):
    mount = make_mount(f"allow_other,{PATIENT}")
    setfacl("-m", f"u:{USER}:rwx,u:{FOREIGN}:rwx", mount.path)
    view = mount.begin()
    setfacl("-x", f"u:{USER}", view)
    mount.ctl("lock late", view)
    waiter = mount.start("mkdir", "late", user=USER, group=GROUP)
    await_waiters(mount, 1)
    mount.commit(view)
    assert waiter.wait() == 1 and os.listdir(mount.path) == []
