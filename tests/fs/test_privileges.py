"""Setuid bits, setgid bits and capabilities go exactly when they go on the host's filesystem."""

import contextlib
import ctypes
import errno
import itertools
import mmap
import os
import shutil
import stat
import struct

import pytest

from tests.support.mounts import execute
from tests.support.posix import FOREIGN, GROUP, SECOND_GROUP, USER, acting_as, opened

CAPABILITY = "security.capability"
NET_RAW = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)


def through(flags, call):
    def act(path):
        with opened(path, flags) as file:
            call(file)

    return act


def store(file):
    with mmap.mmap(file, 0) as mapped:
        mapped[:1] = b"x"
        mapped.flush()


ACTIONS = {
    "write": through(os.O_WRONLY, lambda file: os.write(file, b"x")),
    "cached write": through(os.O_RDWR, lambda file: os.write(file, b"x")),
    "append": through(os.O_WRONLY | os.O_APPEND, lambda file: os.write(file, b"x")),
    "empty write": through(os.O_WRONLY, lambda file: os.write(file, b"")),
    "store": through(os.O_RDWR, store),
    "O_TRUNC": through(os.O_WRONLY | os.O_TRUNC, lambda file: None),
    "ftruncate": through(os.O_WRONLY, lambda file: os.ftruncate(file, 4)),
    "truncate": lambda path: os.truncate(path, 1),
    "chown": lambda path: os.chown(path, USER, -1),
    "chgrp": lambda path: os.chown(path, -1, GROUP),
    "chmod": lambda path: os.chmod(path, 0o6755),
    "utime": os.utime,
    "rename": lambda path: (os.rename(path, f"{path}~"), os.rename(f"{path}~", path)),
}
MODES = (0o4777, 0o2777, 0o2767, 0o6767, 0o6777)
OWNERS = ((USER, FOREIGN), (FOREIGN, SECOND_GROUP), (FOREIGN, FOREIGN))
FILES = {
    f"{mode:o}-{uid}-{gid}-{capable}": (mode, uid, gid, capable)
    for mode, (uid, gid), capable in itertools.product(MODES, OWNERS, (False, True))
    if mode == 0o6767 or not capable
}


def populate(root):
    root.chmod(0o777)
    for name, (mode, uid, gid, capable) in FILES.items():
        (root / name).write_text("1000")
        os.chown(root / name, uid, gid)
        (root / name).chmod(mode)
        if capable:
            os.setxattr(root / name, CAPABILITY, NET_RAW)


def perform(root, action, uid):
    """The error, if any, for each file. As under `run`, the user starts inside the view."""
    errors = {}
    with contextlib.chdir(root), acting_as(uid):
        for name in FILES:
            try:
                action(name)
            except OSError as error:
                errors[name] = errno.errorcode[error.errno]
    return errors


def cached_mode(path):
    """The mode as `exec` sees it. A whole `stat` would make the kernel ask the daemon again."""
    answer, at_fdcwd, statx_mode = ctypes.create_string_buffer(256), -100, 2
    assert ctypes.CDLL(None).statx(at_fdcwd, bytes(path), 0, statx_mode, answer) == 0
    return stat.filemode(struct.unpack_from("H", answer, 28)[0])


def privileges(root):
    return {name: (cached_mode(root / name), os.listxattr(root / name)) for name in FILES}


@pytest.mark.parametrize("uid", [0, USER])
@pytest.mark.parametrize("action", ACTIONS)
def test_as_on_the_host(place, scratch, action, uid):
    populate(scratch)
    populate(place.path)
    place.settle()
    errors = perform(scratch, ACTIONS[action], uid)
    assert perform(place.path, ACTIONS[action], uid) == errors
    assert privileges(place.path) == privileges(scratch)
    place.settle()
    assert privileges(place.home) == privileges(scratch)


@pytest.mark.parametrize("command", ["commit_files put {} 1", "append {} 1", "add {} 1"])
@pytest.mark.parametrize("uid", [0, USER])
def test_commands_clear_what_a_write_would(shared_mount, home, scratch, command, uid):
    for root in scratch, home:
        populate(root)
    perform(scratch, ACTIONS["write"], uid)
    with acting_as(uid):
        view = shared_mount.begin()
        for name in FILES:
            shared_mount.ctl(command.format(f"{home.name}/{name}"), view)
        shared_mount.commit(view)
    assert privileges(home) == privileges(scratch)


def test_a_changed_program_does_not_run_setuid(place):
    shutil.copy("/usr/bin/id", place / "id")
    os.chown(place / "id", FOREIGN, FOREIGN)
    (place / "id").chmod(0o4777)
    with contextlib.chdir(place.path):
        result = execute("sh", "-ec", "./id -u; echo >> id; ./id -u", user=USER, group=GROUP)
    assert result.stdout.split() == [str(FOREIGN), str(USER)]


@pytest.mark.parametrize("group", [SECOND_GROUP, FOREIGN])
def test_a_setgid_directory_hands_down_its_group(place, scratch, group):
    found = []
    for root in scratch, place.path:
        os.chown(root, 0, group)
        root.chmod(0o2777)
        with contextlib.chdir(root), acting_as(USER):
            os.mkdir("directory")
            os.symlink("x", "link")
            os.close(os.open("program", os.O_CREAT, 0o6755))
        made = {path.name: path.lstat() for path in root.iterdir()}
        found.append({name: (one.st_mode, one.st_uid, one.st_gid) for name, one in made.items()})
    assert found[1] == found[0]
