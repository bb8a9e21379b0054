"""Opens a store that hosts have shared, without them and without etcd."""

import errno
import os
from collections.abc import Callable

from msgspec.structs import replace

from txfs.errors import DamageError, TxfsError
from txfs.store.disk import Disk
from txfs.store.durability.replay import replay
from txfs.store.layout import PAGE_FILE
from txfs.store.root import Root, upgraded
from txfs.store.shared.files import FILES_MISSING, HostFile, gone_name, hosts_in
from txfs.store.shared.merging import newest_root
from txfs.store.store import Store, StoreOptions
from txfs.text import show


def root_of_shared(disk: Disk, read_only: bool, salvage: Callable[[str], None] | None) -> Root:
    if not (read_only and hosts_in(disk.names())):
        if not salvage:
            raise DamageError(FILES_MISSING)
        salvage(FILES_MISSING)
    return newest_root(disk, salvage)


def take_back(disk: Disk, options: StoreOptions) -> None:
    """Makes it a lone store again, if all hosts are gone. A crash leaves it as one or the other."""
    names = disk.names()
    files = [HostFile(disk, host) for host in hosts_in(names)]
    if staying := [file for file in files if gone_name(file.host) not in names]:
        raise TxfsError(
            errno.EBUSY,
            f"the store {disk.label} is shared by {', '.join(map(_describe, staying))}; "
            "mount it with -o etcd=URL, or unmount it there first. If those hosts have crashed "
            "for good, say so with `txfs forget`",
        )
    disk.evict(PAGE_FILE)
    root = newest_root(disk)
    if root.hosts is not None:
        store = Store(disk, root, options)
        store.load_catalog()
        replay(store)
        store.space.pool.find_holes(may_punch=False)
        epoch = max(root.epoch, *(file.host for file in files)) + 1
        # With a new salt, the safe that was last used before the sharing is empty.
        salt = int.from_bytes(os.urandom(8))
        store.roots.root = replace(upgraded(root), hosts=None, last_epoch=epoch, salt=salt)
        store.force()
    for file in files:
        file.remove()


def _describe(file: HostFile) -> str:
    header = file.header()
    return f"host {file.host}" + (f" on {show(header.name)}" if header else "")
