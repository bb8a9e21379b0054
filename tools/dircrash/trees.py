"""A directory tree as a value: read from the host, compared, and built again elsewhere."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

from txfs.inplace.commit import host
from txfs.inplace.commit.host import Identity

NOBODY = 65534
_AT_FDCWD = -100


class Facts(NamedTuple):
    mode: int
    uid: int
    gid: int
    mtime_ns: int
    xattrs: tuple[tuple[bytes, bytes], ...]
    device: int


class Node(NamedTuple):
    facts: Facts
    data: bytes
    """Of a file, or the target of a link."""
    entries: tuple[tuple[bytes, Identity], ...]


class State(NamedTuple):
    root: Identity
    nodes: dict[Identity, Node]

    def walk(self) -> Iterator[tuple[bytes, Identity]]:
        waiting = [(b"", self.root)]
        for path, identity in waiting:
            yield path, identity
            entries = self.nodes[identity].entries
            waiting += [(os.path.join(path, name), child) for name, child in entries]


Picture = dict[bytes, tuple[Facts, bytes, bytes]]
"""For each path: the attributes, the bytes, and the first path of the same file."""
Aliases = dict[Identity, Identity]
"""For each file of a tree that was built: the identity of the one that it stands for."""


def identity_of(path: bytes) -> Identity:
    return host.status(_AT_FDCWD, path).identity


def read(top: bytes) -> State:
    nodes: dict[Identity, Node] = {}

    def visit(path: bytes) -> Identity:
        identity, s = identity_of(path), os.lstat(path)
        if identity in nodes:
            return identity
        data, names = b"", []
        if stat.S_ISLNK(s.st_mode):
            data = os.readlink(path)
        elif stat.S_ISDIR(s.st_mode):
            with host.closing(os.open(path, os.O_RDONLY | os.O_NOATIME)) as directory:
                names = sorted(map(os.fsencode, os.listdir(directory)))
        elif stat.S_ISREG(s.st_mode):
            with host.closing(os.open(path, os.O_RDONLY | os.O_NOATIME)) as file:
                data = os.read(file, s.st_size)
        keys = sorted(map(os.fsencode, os.listxattr(path, follow_symlinks=False)))
        keys = [key for key in keys if not key.startswith(b"trusted.SGI_")]  # XFS's twins of ACLs
        xattrs = tuple((key, os.getxattr(path, key, follow_symlinks=False)) for key in keys)
        facts = Facts(s.st_mode, s.st_uid, s.st_gid, s.st_mtime_ns, xattrs, s.st_rdev)
        nodes[identity] = Node(facts, data, tuple((n, visit(path + b"/" + n)) for n in names))
        return identity

    return State(visit(top), nodes)


def build(state: State, top: bytes) -> Aliases:
    """Takes root. `top` must be missing."""
    made: dict[Identity, bytes] = {}
    for relative, identity in state.walk():
        path, (facts, data, _) = os.path.join(top, relative), state.nodes[identity]
        if identity in made:
            os.link(made[identity], path, follow_symlinks=False)
            continue
        made[identity] = path
        if stat.S_ISDIR(facts.mode):
            os.mkdir(path)
        elif stat.S_ISLNK(facts.mode):
            os.symlink(data, path)
        elif stat.S_ISREG(facts.mode):
            with open(path, "xb") as file:
                file.write(data)
        else:
            os.mknod(path, facts.mode, facts.device)
    for identity, path in made.items():
        facts = state.nodes[identity].facts
        os.chown(path, facts.uid, facts.gid, follow_symlinks=False)
        for key, value in facts.xattrs:
            os.setxattr(path, key, value, follow_symlinks=False)
        if not stat.S_ISLNK(facts.mode):
            os.chmod(path, stat.S_IMODE(facts.mode))
        os.utime(path, ns=(facts.mtime_ns, facts.mtime_ns), follow_symlinks=False)
    with standing_for({}):
        return {identity_of(path): identity for identity, path in made.items()}


_true_status = host.status


@contextmanager
def standing_for(aliases: Aliases) -> Iterator[None]:
    """No call can give a file a chosen inode number. So txfs, and we, are told the old ones."""

    def status(descriptor: int, name: bytes = b"") -> host.Status:
        found = _true_status(descriptor, name)
        return host.Status(aliases.get(found.identity, found.identity), *found[1:])

    with mock.patch.object(host, "status", status):
        yield


@contextmanager
def acting_as(user: int) -> Iterator[None]:
    groups = os.getgroups()
    os.setgroups([])
    os.setegid(user)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(groups)


def picture(state: State) -> Picture:
    first: dict[Identity, bytes] = {}
    return {
        path: (
            state.nodes[identity].facts,
            state.nodes[identity].data,
            first.setdefault(identity, path),
        )
        for path, identity in state.walk()
    }


def differences(expected: Picture, actual: Picture) -> list[str]:
    def brief(picture: Picture, path: bytes) -> object:
        if path not in picture:
            return None
        facts, data, first = picture[path]
        return oct(facts.mode), *facts[1:], len(data), data[:20], hash(data), first

    return [
        f"{path!r}: expected {brief(expected, path)}, found {brief(actual, path)}"
        for path in sorted(expected.keys() | actual.keys())
        if expected.get(path) != actual.get(path)
    ]
