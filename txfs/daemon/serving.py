"""Serves one store at one mount point until it is unmounted or told to stop."""

import contextlib
import errno
import logging
import os
import signal
from collections.abc import Callable

import trio

from txfs.daemon import interpreter
from txfs.daemon.options import MountOptions
from txfs.errors import TxfsError
from txfs.fs.volume import Volume
from txfs.fuse import connection, mounting
from txfs.fuse.kernel import Notifications
from txfs.fuse.operations import Operations
from txfs.fuse.pump import Pump
from txfs.store.disk import HostDisk
from txfs.store.recovery import open_store
from txfs.store.store import Store
from txfs.txn.shares import MAX_TRANSACTIONS, MAX_WAITERS
from txfs.views.registry import Views

log = logging.getLogger(__name__)

# pyfuse3 stops reading requests when this many are under way, so it must exceed all that can wait.
_MAX_TASKS = 6 * (MAX_WAITERS + MAX_TRANSACTIONS)
_STOPPING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_STOP_PATIENCE = 10.0
_FEW_FILES = 5000


def serve(store: str, mountpoint: str, options: MountOptions, ready: Callable[[], None]) -> None:
    """Returns once the store is closed. Open transactions are aborted, and prepared ones stay."""
    interpreter.tune()
    create = not options.store.read_only
    disk = HostDisk(store, create=create, read_only=not create)
    with contextlib.closing(open_store(disk, options.store, create=create)) as opened:
        trio.run(
            _serve, opened, os.path.abspath(store), os.path.realpath(mountpoint), options, ready
        )


async def _serve(
    store: Store, source: str, mountpoint: str, options: MountOptions, ready: Callable[[], None]
) -> None:
    failure = None
    async with Volume(store, options.waits, options.versions).running() as volume:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(
                interpreter.collect_garbage, lambda: _files_in_use(volume) < _FEW_FILES
            )
            pump = Pump(_MAX_TASKS)
            views = Views(volume, nursery, Notifications(pump))
            operations = Operations(volume, views, source, "allow_other" in options.flags)
            try:
                device = mounting.mount(operations, pump, source, mountpoint, options.flags)
            except TxfsError as error:
                failure = error
            else:
                views.attach(mountpoint, device)
                await _answer(operations, pump, mountpoint, device, ready)
            volume.manager.on_doom = lambda _: None
            nursery.cancel_scope.cancel()
        if failure:
            raise failure
        views.plain.forget_all()
        with contextlib.suppress(TxfsError):  # The next mount finds whatever is left.
            await volume.reclaim()


def _files_in_use(volume: Volume) -> int:
    manager = volume.manager
    return len(manager.locks.files) + sum(len(tx.touched) for tx in manager.transactions.values())


async def _answer(
    operations: Operations, pump: Pump, mountpoint: str, device: bytes, ready: Callable[[], None]
) -> None:
    try:
        with (
            trio.open_signal_receiver(*_STOPPING) as signals,
            connection.guarded(device),
        ):
            async with trio.open_nursery() as nursery:

                async def stop_on_signal() -> None:
                    log.info("stopping on %s", signal.Signals(await anext(signals)).name)
                    nursery.cancel_scope.deadline = trio.current_time() + _STOP_PATIENCE
                    await _stop(operations)

                nursery.start_soon(stop_on_signal)
                nursery.start_soon(operations.announcer.run)
                ready()
                await pump.run()
                nursery.cancel_scope.cancel()
    finally:
        # From here on the store is being closed, which is all that a signal could ask for.
        for number in _STOPPING:
            signal.signal(number, signal.SIG_IGN)
        with trio.move_on_after(_STOP_PATIENCE) as waiting:
            waiting.shield = True
            await operations.views.notifier.stop()
        mounting.unmount(mountpoint, device)


async def _stop(operations: Operations) -> None:
    manager, views = operations.volume.manager, operations.views
    for tx in list(manager.transactions.values()):
        manager.doom(tx, TxfsError(errno.ESHUTDOWN, "the mount is shutting down"))
    await views.drop_pages(views.plain, list(views.plain.usage.mappable))
    mounting.stop_serving()
