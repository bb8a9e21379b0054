"""The life of the FUSE session: mounting, serving requests, and unmounting."""

import errno
import logging
import os
import string
import urllib.parse
from collections.abc import Collection

import pyfuse3

from txfs.errors import TxfsError
from txfs.fuse import _companion, connection
from txfs.fuse.express import table
from txfs.fuse.express.door import Door
from txfs.fuse.extras import Extras
from txfs.fuse.ioctl import IOCTL_FAMILY
from txfs.fuse.operations import Operations
from txfs.fuse.pump import Pump
from txfs.mountinfo import MountTable
from txfs.text import show
from txfs.txn.shares import MAX_WAITERS
from txfs.views.nodes import EPOCH_MASK

# The kernel sends 12 background requests at a time by default, readahead among them. Twelve reads
# that wait for locks would stop everyone else's. For an ordinary user it lowers this to its limit.
_BACKGROUND = 3 * MAX_WAITERS + 64
_PRINTABLE = "".join(sorted(set(string.punctuation + " ") - set("%,\\")))


def mount(
    operations: Operations, pump: Pump, source: str, mountpoint: str, flags: Collection[str]
) -> bytes:
    """Returns the mount's device number. The kernel is never told `ro`: ctl must stay writable."""
    logging.getLogger("pyfuse3").addFilter(_is_news)
    name = urllib.parse.quote(os.fsencode(source), safe=_PRINTABLE)
    options = {"default_permissions", "subtype=txfs", f"fsname={name}", *flags}
    deliver, keeps_locks = Extras(operations, pump).deliver, operations.realms.mount.spans_views
    _companion.configure(deliver, _BACKGROUND, EPOCH_MASK, IOCTL_FAMILY, keeps_locks)
    door = Door(operations.realms, operations.commands, operations.sessions, operations.blame)
    table.install(door, operations.registry.notifier.kernel.drops_after_direct_write)
    try:
        os.makedirs(mountpoint, exist_ok=True)
        pyfuse3.init(operations, mountpoint, options)
    except (OSError, RuntimeError) as error:
        cause = (
            error.strerror if isinstance(error, OSError) else "the kernel or fusermount3 refused"
        )
        raise TxfsError(errno.EPERM, f"cannot mount at {show(mountpoint)}: {cause}") from None
    if not _companion.took_effect():
        pyfuse3.close()
        raise TxfsError(
            errno.ENOTSUP,
            f"cannot mount at {show(mountpoint)}: txfs could not add its operations to pyfuse3's, "
            "so programs' locks would not work; pyfuse3 must use the shared libfuse3 and must not "
            "be imported before txfs.fuse; reinstall both with 'pip install --no-binary pyfuse3'",
        )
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
