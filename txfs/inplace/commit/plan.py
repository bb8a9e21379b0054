"""What a command did to an ordinary directory: all that a commit needs to know.

Paths are relative to the directory, which is itself `b""`. A path *before* is one in the tree
as it was seen, and a path *after* is one in the tree as the command left it. The plan says
nothing of the order in which things happened.
"""

import os
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

from msgspec import Struct

Range = tuple[int, int]
"""The first byte, and the byte after the last."""


class Seen(NamedTuple):
    """A file of the host, when it was first looked at.

    Any later change must alter `ctime_ns`, so the clock must have moved past it before the
    file's contents or attributes are used.
    """

    inode: int
    mode: int
    uid: int
    gid: int
    size: int
    mtime_ns: int
    ctime_ns: int

    @classmethod
    def of(cls, s: os.stat_result) -> "Seen":
        return tuple.__new__(cls, _SEEN(s))  # Several times for each file, so without keywords.


_SEEN = attrgetter("st_ino", "st_mode", "st_uid", "st_gid", "st_size", "st_mtime_ns", "st_ctime_ns")


class Contents(Struct, kw_only=True):
    """The bytes of a regular file. Those outside `written` and `holes` stay as they were, and
    beyond the old length they are a hole. All ranges are sorted, disjoint and within `size`."""

    size: int
    read: Callable[[int, int], bytes]
    """Gives exactly `length` bytes at `offset` of the command's version, written or not. For
    bytes that it did not write, and that the host may have changed, it raises `OSError`."""
    written: list[Range] = []
    holes: list[Range] = []
    """Old bytes that were punched out, or cut off before the file grew again."""
    relied_on: list[tuple[int, int, int]] = []
    """Start, end and `xxh3_64_intdigest` of old bytes that must still be the same. Times do not
    reveal every write: not one through a mapping, nor one that was already under way."""


class File(Struct, kw_only=True, eq=False):
    """One file of any type that the command made, changed, moved or removed. A file with several
    names is in the plan once. Of an old file, an attribute that is `None` stays as it is. A new
    file has a mode and an owner, and gets no attribute but these: it inherits nothing."""

    kind: int
    """`stat.S_IFREG`, `stat.S_IFDIR` and so on."""
    seen: Seen | None = None
    """`None` if the file is new."""
    origin: bytes = b""
    """Of an old file: any of its paths before."""

    removed: list[bytes] = []
    """The paths before of the names that it lost. A name is an entry of one directory, so those
    in a moved directory stay, and every one in a removed directory is lost."""
    added: list[bytes] = []
    """The paths after of the names that it gained. A move is a name lost and a name gained."""

    mode: int | None = None
    """The twelve permission bits."""
    uid: int | None = None
    gid: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None
    xattrs: dict[bytes, bytes | None] = {}
    """Those that changed, with `None` for one that was removed. ACLs are `system.posix_acl_*`,
    in the kernel's encoding. A write or a new owner drops a capability that is not here."""
    seen_xattrs: dict[bytes, bytes] = {}
    """Of an old directory: the former values of those in `xattrs`. Its `ctime_ns` cannot tell
    whether someone else changed them, since that also moves with every name in it."""

    contents: Contents | None = None
    """Of a regular file that is new or was written. The command's version of one that was only
    moved or given attributes is not saved after a conflict, only described."""
    target: bytes = b""
    """Of a new symbolic link."""
    device: int = 0
    """Of a new device file."""


class Plan(Struct):
    directory: str
    """Its absolute path, without symbolic links."""
    files: list[File]
    """In any order. A directory in which names changed need be here only to give it its time."""
    before_writing: Callable[[], None] = lambda: None
    """Is called when no conflict was found, before an old file is opened for writing."""
