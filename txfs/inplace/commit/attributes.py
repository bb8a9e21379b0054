"""Reads and sets the attributes of a file of the host, which may be open with O_PATH."""

import errno
import os
import stat

from txfs.inplace.commit import host
from txfs.inplace.commit.plan import File
from txfs.inplace.commit.record import Attributes

ACCESS_ACL = b"system.posix_acl_access"
DEFAULT_ACL = b"system.posix_acl_default"


def of(file: File) -> Attributes:
    return Attributes(file.mode, file.uid, file.gid, file.atime_ns, file.mtime_ns, file.xattrs)


def read_xattr(handle: int, name: bytes) -> bytes | None:
    try:
        return os.getxattr(host.through(handle), name)
    except OSError as error:
        if error.errno not in (errno.ENODATA, errno.ENOTSUP):
            raise
        return None


def open_up(handle: int, bits: int) -> None:
    """Gives ourselves the owner's permissions `bits`, if the file is ours."""
    found = host.status(handle)
    if found.is_mine and found.mode & bits != bits:
        os.chmod(host.through(handle), stat.S_IMODE(found.mode) | bits)


def give(handle: int, wanted: Attributes) -> None:
    """Sets what is not yet as wanted. A new owner clears capabilities and set-ID bits, and an ACL
    sets the mode, hence the order."""
    path, found = host.through(handle), os.fstat(handle)
    uid = -1 if wanted.uid is None or wanted.uid == found.st_uid else wanted.uid
    gid = -1 if wanted.gid is None or wanted.gid == found.st_gid else wanted.gid
    if (uid, gid) != (-1, -1):
        os.chown(path, uid, gid)
    if wanted.xattrs:
        _give_xattrs(handle, wanted)
    if wanted.mode is not None and not stat.S_ISLNK(found.st_mode):  # noqa: SIM102
        if stat.S_IMODE(os.fstat(handle).st_mode) != wanted.mode:
            os.chmod(path, wanted.mode)
    if wanted.atime_ns is not None or wanted.mtime_ns is not None:
        _give_times(handle, wanted)


def give_to_new(descriptor: int, file: File) -> None:
    """Like `give`, for a new regular file that is open for writing. Most lack only their times."""
    found = os.fstat(descriptor)
    has = stat.S_IMODE(found.st_mode), found.st_uid, found.st_gid
    if file.xattrs or has != (file.mode, file.uid, file.gid) or file.mtime_ns is None:
        give(descriptor, of(file))
    else:
        atime = found.st_atime_ns if file.atime_ns is None else file.atime_ns
        os.utime(descriptor, ns=(atime, file.mtime_ns))


def _give_xattrs(handle: int, wanted: Attributes) -> None:
    path = host.through(handle)
    if wanted.mode is not None and not stat.S_ISLNK(host.status(handle).mode):
        open_up(handle, stat.S_IRUSR | stat.S_IWUSR)
    present = {name: read_xattr(handle, name) for name in wanted.xattrs}

    def order(name: bytes) -> tuple[bool, int]:
        """What makes room comes first, and what may take away our right to write comes last."""
        growth = len(wanted.xattrs[name] or b"") - len(present[name] or b"")
        removed = wanted.xattrs[name] is None
        return name == ACCESS_ACL and not removed, -(1 << 20) if removed else growth

    for name in sorted(wanted.xattrs, key=order):
        value = wanted.xattrs[name]
        if value == present[name]:
            continue
        if value is None:
            os.removexattr(path, name)
        else:
            os.setxattr(path, name, value)


def _give_times(handle: int, wanted: Attributes) -> None:
    found = os.fstat(handle)
    atime = found.st_atime_ns if wanted.atime_ns is None else wanted.atime_ns
    mtime = found.st_mtime_ns if wanted.mtime_ns is None else wanted.mtime_ns
    try:
        os.utime(host.through(handle), ns=(atime, mtime))
    except PermissionError:
        # All that anyone but the owner can have done to the times is to make them the present.
        if os.access(host.through(handle), os.W_OK, effective_ids=True):
            os.utime(host.through(handle))
