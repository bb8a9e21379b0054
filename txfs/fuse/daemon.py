"""Serves one store at one mount point until it is unmounted or told to stop."""

import contextlib
import errno
import gc
import logging
import os
import signal
import string
import urllib.parse
from collections.abc import Callable

import pyfuse3
import trio

from txfs.errors import TxfsError
from txfs.fs.volume import Volume
from txfs.fuse import connection, pump
from txfs.fuse.operations import Operations
from txfs.fuse.options import MountOptions
from txfs.fuse.views import Views
from txfs.mountinfo import MountTable
from txfs.store.disk import HostDisk
from txfs.store.recovery import open_store
from txfs.store.store import Store
from txfs.text import show
from txfs.txn.manager import MAX_TRANSACTIONS
from txfs.txn.waiting import MAX_WAITERS

log = logging.getLogger(__name__)

# pyfuse3 stops reading requests when this many are under way, so it must exceed all that can wait.
_MAX_TASKS = 4 * (MAX_WAITERS + MAX_TRANSACTIONS)
_STOPPING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_STOP_PATIENCE = 10.0
_YOUNG_OBJECTS = 20_000
_PRINTABLE = "".join(sorted(set(string.punctuation + " ") - set("%,\\")))


def serve(store: str, mountpoint: str, options: MountOptions, ready: Callable[[], None]) -> None:
    """Returns once the store is closed. Open transactions are aborted, and prepared ones stay."""
    logging.getLogger("pyfuse3").addFilter(_is_news)
    # Requests make many short-lived objects and hardly any cycles.
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    create = not options.store.read_only
    disk = HostDisk(store, create=create, read_only=not create)
    with contextlib.closing(open_store(disk, options.store, create=create)) as opened:
        trio.run(
            _serve, opened, os.path.abspath(store), os.path.realpath(mountpoint), options, ready
        )


def _is_news(record: logging.LogRecord) -> bool:
    """A reply fails with ENOENT when an unmount or a kill has withdrawn its request."""
    return not record.getMessage().endswith(f"failed with {os.strerror(errno.ENOENT)}")


async def _serve(
    store: Store, source: str, mountpoint: str, options: MountOptions, ready: Callable[[], None]
) -> None:
    failure = None
    async with Volume(store, options.waits, options.versions).running() as volume:
        async with trio.open_nursery() as nursery:
            views = Views(volume, nursery)
            operations = Operations(volume, views, source, "allow_other" in options.flags)
            try:
                device = _mount(operations, source, mountpoint, options)
            except TxfsError as error:
                failure = error
            else:
                await _answer(operations, mountpoint, device, ready)
            volume.manager.on_doom = lambda _: None
            nursery.cancel_scope.cancel()
        if failure:
            raise failure
        for file in list(views.plain.held):
            views.plain.forget(file, views.plain.held[file])
        with contextlib.suppress(TxfsError):  # The next mount finds whatever is left.
            await volume.reclaim()


def _mount(operations: Operations, source: str, mountpoint: str, options: MountOptions) -> bytes:
    """Returns the mount's device number. The kernel is never told `ro`: ctl must stay writable."""
    name = urllib.parse.quote(os.fsencode(source), safe=_PRINTABLE)
    flags = {"default_permissions", "subtype=txfs", f"fsname={name}", *options.flags}
    try:
        os.makedirs(mountpoint, exist_ok=True)
        pyfuse3.init(operations, mountpoint, flags)
    except (OSError, RuntimeError) as error:
        cause = (
            error.strerror if isinstance(error, OSError) else "the kernel or fusermount3 refused"
        )
        raise TxfsError(errno.EPERM, f"cannot mount at {show(mountpoint)}: {cause}") from None
    return _device_at(mountpoint)


def _device_at(mountpoint: str) -> bytes:
    mount = MountTable().holder(mountpoint)
    return mount.device if mount else b""


async def _answer(
    operations: Operations, mountpoint: str, device: bytes, ready: Callable[[], None]
) -> None:
    try:
        with (
            trio.open_signal_receiver(*_STOPPING) as signals,
            connection.controlled(device, MAX_WAITERS + 64),
        ):
            async with trio.open_nursery() as nursery:

                async def stop_on_signal() -> None:
                    log.info("stopping on %s", signal.Signals(await anext(signals)).name)
                    nursery.cancel_scope.deadline = trio.current_time() + _STOP_PATIENCE
                    await _stop(operations)

                nursery.start_soon(stop_on_signal)
                ready()
                await pump.serve_requests(_MAX_TASKS)
                nursery.cancel_scope.cancel()
    finally:
        # From here on the store is being closed, which is all that a signal could ask for.
        for number in _STOPPING:
            signal.signal(number, signal.SIG_IGN)
        with trio.move_on_after(_STOP_PATIENCE) as waiting:
            waiting.shield = True
            await operations.views.notifier.stop()
        pyfuse3.close(unmount=False)
        # The mount may live on in another namespace, with something else mounted in its place here.
        if _device_at(mountpoint) == device:
            connection.unmount(mountpoint)


async def _stop(operations: Operations) -> None:
    manager, views = operations.volume.manager, operations.views
    for tx in list(manager.transactions.values()):
        manager.doom(tx, TxfsError(errno.ESHUTDOWN, "the mount is shutting down"))
    await views.notifier.pages(list(views.plain.mappable))
    pyfuse3.terminate()
