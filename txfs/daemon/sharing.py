"""Serves a store that other hosts share."""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from functools import partial

import trio

from txfs.cluster.host import Host, joined
from txfs.cluster.mount.presence import MountPresence
from txfs.cluster.mount.realm import SharedRealm
from txfs.cluster.net.founding import make_if_missing
from txfs.cluster.net.opening import open_surroundings
from txfs.cluster.net.shareddisk import SharedDisk
from txfs.control.realms import Realms
from txfs.daemon.options import MountOptions
from txfs.daemon.serving import serve_running
from txfs.errors import TxfsError
from txfs.store.disk import Disk
from txfs.store.layout import MIRROR_FILE
from txfs.store.root import read_roots
from txfs.store.stalls.promptdisk import PromptDisk
from txfs.text import show


def serve(store: str, mountpoint: str, options: MountOptions, ready: Callable[[], None]) -> None:
    make_if_missing(store, options.store)
    if os.path.lexists(os.path.join(store, MIRROR_FILE)):
        raise TxfsError(
            errno.EINVAL,
            f"the store {show(store)} has a mirror, which cannot be combined with etcd=; "
            "give the mirror up first, with -o nomirror",
        )
    with contextlib.closing(PromptDisk(SharedDisk(store))) as disk:
        source, point = os.path.abspath(store), os.path.realpath(mountpoint)
        if failure := trio.run(_serve, disk, source, point, options, ready):
            raise failure


async def _serve(
    disk: Disk, source: str, point: str, options: MountOptions, ready: Callable[[], None]
) -> TxfsError | None:
    assert options.host
    store_id = next(filter(None, read_roots(disk))).store_id
    async with open_surroundings(options.host, source, store_id, disk) as world:
        try:
            async with joined(world, options.host.options, options.store, options.waits) as host:
                around = partial(_present, host)
                await serve_running(
                    host.volume, source, point, options.flags, ready, SharedRealm, around
                )
        except TxfsError as error:
            return error
    return None


@contextlib.contextmanager
def _present(host: Host, realms: Realms) -> Iterator[None]:
    host.parts.attach(MountPresence(host.parts, realms))
    try:
        yield
    finally:
        host.parts.detach()
