"""The extended attributes of the host's files, ACLs among them. No symbolic link is followed."""

import errno
import os

import xattr  # type: ignore[import-untyped]


def read(path: bytes) -> dict[bytes, bytes]:
    held = xattr.xattr(path, xattr.XATTR_NOFOLLOW)
    try:
        names = held.list()
    except UnicodeDecodeError:
        # A name is any bytes to Linux, but the package lists only those that are UTF-8.
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    return {name: held.get(name) for name in map(os.fsencode, names)}


def write(path: bytes, name: bytes, value: bytes) -> None:
    xattr.setxattr(path, name, value, symlink=True)


def discard(path: bytes, name: bytes) -> None:
    """Removes the attribute, if the file has it."""
    try:
        xattr.removexattr(path, name, symlink=True)
    except OSError as error:
        if error.errno not in (errno.ENODATA, errno.ENOTSUP):
            raise
