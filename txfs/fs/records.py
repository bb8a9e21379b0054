"""An inode as it is stored, a transaction's changes to one, and an entry of a directory."""

import stat

import msgspec


class Inode(msgspec.Struct, array_like=True, gc=False):
    mode: int = 0
    uid: int = 0
    gid: int = 0
    links: int = 0
    """Its names. A directory has one."""
    size: int = 0
    """For a directory: its entries."""
    pages: int = 0
    atime: int = 0
    mtime: int = 0
    ctime: int = 0
    rdev: int = 0
    subdirectories: int = 0
    acl: bytes = b""
    """The entries of its access control list that the mode does not hold. See `acls`."""
    default_acl: bytes = b""
    """The list that a directory hands down, as the value of its extended attribute."""
    unnamed: bool = False
    """It was made without a name and has had none since. Unlike a deleted file, it can get one."""

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def nlink(self) -> int:
        return 2 + self.subdirectories if self.links and stat.S_ISDIR(self.mode) else self.links


class Delta(msgspec.Struct, array_like=True, gc=False):
    new: bool = False
    ctime: int = 0
    access: tuple[int, int, int] | None = None
    """The mode, the user and the group."""
    links: int | None = None
    size: int | None = None
    atime: int | None = None
    mtime: int | None = None
    mtime_was_set: bool = False
    rdev: int = 0
    entries: int = 0
    subdirectories: int = 0
    pages: int = 0
    """At most this many were added. The install finds the true number."""
    added: int | None = None
    """To add to the number in the file at commit."""
    appended: int = 0
    """How many bytes wait to be appended at commit."""
    acl: bytes | None = None
    default_acl: bytes | None = None
    unnamed: bool = False
    """It counts only together with `links`."""
    mtime_is_recent: bool = False
    """It was set to a moment within the transaction, so it stands for "just now". See `times`."""

    @property
    def pending(self) -> bool:
        return self.added is not None or self.appended > 0

    @property
    def moving_mtime(self) -> int | None:
        """Its mtime, if that stands for the moment of a change and so moves to the commit."""
        return self.mtime if self.mtime_is_recent or not self.mtime_was_set else None

    def modified(self) -> "Delta":
        self.mtime, self.mtime_was_set = self.ctime, False
        return self


class Entry(msgspec.Struct, array_like=True, frozen=True, order=True, gc=False):
    name: bytes
    file: int
    type: int
    position: int
