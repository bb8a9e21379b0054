"""Permission checks, for what the kernel has not checked: paths inside commands, for one."""

import errno
import os
import pwd
import stat

from txfs.errors import TxfsError
from txfs.fs import acls
from txfs.fs.inodes import Inode

MAY_READ, MAY_WRITE, MAY_SEARCH = 4, 2, 1
_RIGHTS = {MAY_READ: "read", MAY_WRITE: "write to", MAY_SEARCH: "enter"}


class Caller:
    __slots__ = ("_groups", "gid", "pid", "uid", "vouched")

    def __init__(self, uid: int, gid: int, pid: int = 0, *, vouched: bool = False) -> None:
        self.uid = uid
        self.gid = gid
        self.pid = pid
        self.vouched = vouched
        """The kernel has checked this operation against the present state."""
        self._groups: set[int] | None = None

    @classmethod
    def of_user(cls, uid: int) -> "Caller":
        """Someone who is not here to ask, with the groups that they would get at a login."""
        try:
            user = pwd.getpwuid(uid)
        except KeyError:
            return cls(uid, -1)
        caller = cls(uid, user.pw_gid)
        caller._groups = set(os.getgrouplist(user.pw_name, user.pw_gid))
        return caller

    def in_group(self, gid: int) -> bool:
        if gid == self.gid:
            return True
        if self._groups is None:
            self._groups = _groups_of(self.pid, self.uid)
        return gid in self._groups

    def may(self, inode: Inode, wanted: int) -> bool:
        if self.vouched or self.uid == 0:
            return True
        # Linux does not look at a list whose mask is empty.
        if inode.acl and inode.uid != self.uid and inode.mode & stat.S_IRWXG:
            return acls.allows(inode, self.uid, self.in_group, wanted)
        shift = 6 if inode.uid == self.uid else 3 if self.in_group(inode.gid) else 0
        return inode.mode >> shift & wanted == wanted

    def require(self, inode: Inode, wanted: int) -> None:
        if not self.may(inode, wanted):
            rights = " and ".join(name for bit, name in _RIGHTS.items() if wanted & bit)
            subject = "this directory, or one on the way" if inode.is_directory else "it"
            raise TxfsError(
                errno.EACCES, f"Permission denied: user {self.uid} may not {rights} {subject}"
            )

    def require_owner(self, inode: Inode) -> None:
        if not self.vouched and self.uid not in (0, inode.uid):
            raise TxfsError(
                errno.EPERM,
                f"Operation not permitted: only its owner, user {inode.uid}, may do that",
            )

    def require_removal(self, directory: Inode, victim: Inode) -> None:
        self.require(directory, MAY_WRITE | MAY_SEARCH)
        if directory.mode & stat.S_ISVTX and self.uid != directory.uid:
            self.require_owner(victim)

    def may_keep_setgid(self, inode: Inode) -> bool:
        return self.uid == 0 or self.in_group(inode.gid)

    def privileges_lost(self, inode: Inode) -> int:
        """The mode bits that go when this caller changes the file's contents or owners."""
        keeps_setgid = not inode.mode & stat.S_IXGRP and self.may_keep_setgid(inode)
        return inode.mode & (stat.S_ISUID if keeps_setgid else stat.S_ISUID | stat.S_ISGID)


SYSTEM = Caller(0, 0)


def _groups_of(pid: int, uid: int) -> set[int]:
    """FUSE does not pass supplementary groups. A pid that has changed hands gives none."""
    try:
        with open(f"/proc/{pid}/status", "rb") as status:
            fields = {line.split(b":")[0]: line.split()[1:] for line in status}
    except OSError:
        return set()
    return set(map(int, fields[b"Groups"])) if uid in map(int, fields[b"Uid"]) else set()
