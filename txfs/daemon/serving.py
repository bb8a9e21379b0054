"""Serves one store at one mount point until it is unmounted or told to stop."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import trio

from txfs.backup import scrubbing
from txfs.control.realms import Realm, Realms
from txfs.daemon import interpreter
from txfs.errors import TxfsError
from txfs.fs.volume import Volume
from txfs.fuse import connection, mounting
from txfs.fuse.kernel import Notifications
from txfs.fuse.operations import Operations
from txfs.fuse.pump import Pump
from txfs.store.mirror import host, keeper
from txfs.store.stalls.promptdisk import PromptDisk
from txfs.store.store import Store
from txfs.txn.shares import MAX_TRANSACTIONS, MAX_WAITERS
from txfs.views.registry import Registry

if TYPE_CHECKING:
    from txfs.daemon.options import MountOptions

log = logging.getLogger(__name__)

# pyfuse3 stops reading requests when this many are under way, so it must exceed all that can wait.
_MAX_TASKS = 6 * (MAX_WAITERS + MAX_TRANSACTIONS)
_STOPPING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_STOP_PATIENCE = 10.0
_FEW_FILES = 5000
_FEW_TRANSACTIONS = 500


def serve(store: str, mountpoint: str, options: MountOptions, ready: Callable[[], None]) -> None:
    """Returns once the store is closed. Open transactions are aborted, and prepared ones stay."""
    interpreter.tune()
    if options.host:
        from txfs.daemon import sharing  # A lone mount loads none of it.

        return sharing.serve(store, mountpoint, options, ready)
    opened = host.open_at(store, options.store, options.mirroring, PromptDisk)
    with contextlib.closing(opened):
        trio.run(
            _serve, opened, os.path.abspath(store), os.path.realpath(mountpoint), options, ready
        )


async def _serve(
    store: Store, source: str, mountpoint: str, options: MountOptions, ready: Callable[[], None]
) -> None:
    volume = Volume(store, options.waits, options.versions)
    await serve_volume(volume, source, mountpoint, options.flags, ready)


async def serve_volume(
    volume: Volume,
    source: str,
    mountpoint: str,
    flags: frozenset[str],
    ready: Callable[[], None],
    kind: type[Realm] = Realm,
) -> None:
    async with volume.running():
        await serve_running(volume, source, mountpoint, flags, ready, kind)


async def serve_running(
    volume: Volume,
    source: str,
    mountpoint: str,
    flags: frozenset[str],
    ready: Callable[[], None],
    kind: type[Realm],
    around: Callable[[Realms], AbstractContextManager[None]] = lambda _: contextlib.nullcontext(),
) -> None:
    failure = None
    async with trio.open_nursery() as nursery:
        pump = Pump(_MAX_TASKS)
        registry = Registry(nursery, Notifications(pump))
        realms = Realms(volume, registry, source, "allow_other" in flags, kind)
        nursery.start_soon(interpreter.collect_garbage, lambda: _holds_little(realms))
        if volume.store.mirror:
            nursery.start_soon(
                keeper.keep, volume.store, lambda: scrubbing.Scrubber(volume).repair()
            )
        with around(realms):
            try:
                device = mounting.mount(Operations(realms), pump, source, mountpoint, flags)
            except TxfsError as error:
                failure = error
            else:
                registry.attach(mountpoint, device)
                await _answer(realms, pump, ready)
        realms.detach()
        nursery.cancel_scope.cancel()
    if failure:
        raise failure
    await volume.reclaim()


def _holds_little(realms: Realms) -> bool:
    managers = [realm.volume.manager for realm in realms]
    transactions = [tx for one in managers for tx in one.transactions.values()]
    changed = sum(len(tx.touched) for tx in transactions)
    locked = sum(len(one.locks.files) + len(one.locks.notes) for one in managers)
    return len(transactions) < _FEW_TRANSACTIONS and changed + locked < _FEW_FILES


async def _answer(realms: Realms, pump: Pump, ready: Callable[[], None]) -> None:
    registry = realms.registry
    try:
        with (
            trio.open_signal_receiver(*_STOPPING) as signals,
            connection.guarded(registry.device),
        ):
            async with trio.open_nursery() as nursery:

                async def stop_on_signal() -> None:
                    log.info("stopping on %s", signal.Signals(await anext(signals)).name)
                    nursery.cancel_scope.deadline = trio.current_time() + _STOP_PATIENCE
                    await realms.wind_down()
                    mounting.stop_serving()

                nursery.start_soon(stop_on_signal)
                nursery.start_soon(realms.announcer.run)
                ready()
                await pump.run()
                nursery.cancel_scope.cancel()
    finally:
        # From here on the store is being closed, which is all that a signal could ask for.
        for number in _STOPPING:
            signal.signal(number, signal.SIG_IGN)
        with trio.move_on_after(_STOP_PATIENCE) as waiting:
            waiting.shield = True
            await registry.notifier.stop()
        mounting.unmount(registry.path, registry.device)
