"""Makes a store that does not exist yet, while other hosts may be trying the same.

No lock is sure to reach them. But on a shared disk a file is created only if its name is free, so
one host gets the store's first file. The others wait for it, and write nothing.
"""

import contextlib
import errno
import os
import time

from txfs.cluster.net.shareddisk import SharedDisk
from txfs.errors import TxfsError
from txfs.store.disk import UNFINISHED_FILE, make_directory
from txfs.store.layout import PAGE_FILE
from txfs.store.recovery import create_store
from txfs.store.root import not_a_store
from txfs.store.store import StoreOptions
from txfs.text import show

PATIENCE = 15.0
_POLL = 0.05


def make_if_missing(store: str, options: StoreOptions) -> None:
    try:
        if not os.path.lexists(store):
            make_directory(os.path.abspath(store), 0o700)
        with contextlib.closing(SharedDisk(store)) as disk:
            _make_or_await(disk, options)
    except TxfsError:
        raise
    except OSError as error:
        message = f"cannot open the store {show(store)}: {error.strerror}"
        raise TxfsError(error.errno or errno.EIO, message) from None


def _make_or_await(disk: SharedDisk, options: StoreOptions) -> None:
    give_up = time.monotonic() + PATIENCE
    while PAGE_FILE not in (names := set(disk.names()) - {"lost+found"}):
        if not names:
            with contextlib.suppress(FileExistsError):
                return create_store(disk, options)
        elif UNFINISHED_FILE not in names and PAGE_FILE not in disk.names():
            raise not_a_store(disk)  # The first listing may have missed a name in its rename.
        if time.monotonic() > give_up:
            raise TxfsError(
                errno.EBUSY,
                f"another mount has begun to make the store {disk.label}, and has not finished; "
                "mount again later. If it has failed or crashed, one mount without etcd= "
                "finishes the store",
            )
        time.sleep(_POLL)
