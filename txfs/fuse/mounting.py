"""The life of the FUSE session: mounting, serving requests, and unmounting."""

import errno
import logging
import os
import string
import urllib.parse
from collections.abc import Collection

import pyfuse3

from txfs.errors import TxfsError
from txfs.fuse import connection
from txfs.fuse.operations import Operations
from txfs.mountinfo import MountTable
from txfs.text import show

_PRINTABLE = "".join(sorted(set(string.punctuation + " ") - set("%,\\")))


def mount(operations: Operations, source: str, mountpoint: str, flags: Collection[str]) -> bytes:
    """Returns the mount's device number. The kernel is never told `ro`: ctl must stay writable."""
    logging.getLogger("pyfuse3").addFilter(_is_news)
    name = urllib.parse.quote(os.fsencode(source), safe=_PRINTABLE)
    options = {"default_permissions", "subtype=txfs", f"fsname={name}", *flags}
    try:
        os.makedirs(mountpoint, exist_ok=True)
        pyfuse3.init(operations, mountpoint, options)
    except (OSError, RuntimeError) as error:
        cause = (
            error.strerror if isinstance(error, OSError) else "the kernel or fusermount3 refused"
        )
        raise TxfsError(errno.EPERM, f"cannot mount at {show(mountpoint)}: {cause}") from None
    return _device_at(mountpoint)


def stop_serving() -> None:
    pyfuse3.terminate()


def unmount(mountpoint: str, device: bytes) -> None:
    """No thread may be notifying the kernel any more."""
    pyfuse3.close(unmount=False)
    # The mount may live on in another namespace, with something else mounted in its place here.
    if _device_at(mountpoint) == device:
        connection.unmount(mountpoint)


def _device_at(mountpoint: str) -> bytes:
    mount = MountTable().holder(mountpoint)
    return mount.device if mount else b""


def _is_news(record: logging.LogRecord) -> bool:
    """A reply fails with ENOENT when an unmount or a kill has withdrawn its request."""
    return not record.getMessage().endswith(f"failed with {os.strerror(errno.ENOENT)}")
