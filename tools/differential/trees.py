"""Describes a directory tree, in the terms in which two filesystems have to agree."""

import os
import stat
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

LONG_AGO = 10**18
"""Times before this one, in nanoseconds, were set on purpose. Later ones come from a clock."""


class Facts(NamedTuple):
    mode: str
    owners: tuple[int, int]
    links: int
    size: int | None
    mtime: int | None
    device: int


class Entry(NamedTuple):
    facts: Facts
    first_name: str
    """Tells which names are hard links to one file."""
    contents: str | None
    xattrs: dict[str, str]


class MismatchError(Exception):
    pass


def facts(status: os.stat_result) -> Facts:
    return Facts(
        stat.filemode(status.st_mode),
        (status.st_uid, status.st_gid),
        status.st_nlink,
        None if stat.S_ISDIR(status.st_mode) else status.st_size,
        status.st_mtime_ns if status.st_mtime_ns < LONG_AGO else None,
        status.st_rdev,
    )


def digest(data: bytes) -> str:
    return repr(data) if len(data) <= 64 else blake2b(data, digest_size=8).hexdigest()


def describe(root: Path) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    first_names: dict[int, str] = {}
    names = ["."]
    for name in names:
        path = root / name
        status, contents = path.lstat(), None
        if stat.S_ISDIR(status.st_mode):
            names += [os.path.normpath(f"{name}/{child}") for child in sorted(os.listdir(path))]
        elif stat.S_ISLNK(status.st_mode):
            contents = os.readlink(path)
        elif stat.S_ISREG(status.st_mode):
            contents = digest(path.read_bytes())
        xattrs = {
            key: digest(os.getxattr(path, key, follow_symlinks=False))
            for key in os.listxattr(path, follow_symlinks=False)
            if not key.startswith("trusted.SGI_ACL_")  # XFS shows root each ACL a second time.
        }
        first_name = first_names.setdefault(status.st_ino, name)
        entries[name] = Entry(facts(status), first_name, contents, xattrs)
    if len(names) != len(entries):
        raise MismatchError(f"a listing under {root} holds a name twice")
    return entries


def exactly(root: Path) -> dict[Path, tuple[object, ...]]:
    """All that can change in a tree, down to the access times, which this leaves alone.

    A symbolic link's is left out: nothing can read such a link and keep it.
    """
    found: dict[Path, tuple[object, ...]] = {}
    paths = [root]
    for path in paths:
        s, contents = path.lstat(), None
        if stat.S_ISDIR(s.st_mode) or stat.S_ISREG(s.st_mode):
            descriptor = os.open(path, os.O_RDONLY | os.O_NOATIME)
            try:
                if stat.S_ISDIR(s.st_mode):
                    paths += [path / name for name in os.listdir(descriptor)]
                else:
                    contents = digest(os.pread(descriptor, s.st_size, 0))
            finally:
                os.close(descriptor)
        atime = None if stat.S_ISLNK(s.st_mode) else s.st_atime_ns
        found[path] = (*facts(s), s.st_ino, s.st_mtime_ns, s.st_ctime_ns, atime, contents)
    return found


def require_same(expected: Path, actual: Path) -> None:
    wanted, found = describe(expected), describe(actual)
    lines = [
        f"{name!r}\n  host {wanted.get(name)}\n  txfs {found.get(name)}"
        for name in sorted(wanted.keys() | found.keys())
        if wanted.get(name) != found.get(name)
    ]
    if lines:
        raise MismatchError("\n".join([f"{actual} differs from {expected}:", *lines[:5]]))
