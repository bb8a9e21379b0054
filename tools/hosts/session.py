"""A client's door to one simulated host."""

import contextlib
import itertools
from collections.abc import Awaitable, Callable
from functools import partial
from math import inf
from typing import Any, TypeVar

import trio

from tools.history.engine import EngineSession, read, write
from tools.history.model import READS, Op, Scene
from tools.history.workload import Style
from tools.hosts.cluster import Cluster, Daemon
from txfs.cluster.host import Host
from txfs.txn.transaction import State, Transaction

T = TypeVar("T")

TOP = "scene"


class SimulatedSession(EngineSession):
    patience = inf  # The cluster times each call, and knows about pauses.
    top = TOP + "/"

    def __init__(self, cluster: Cluster, scene: Scene, host: int, number: int) -> None:
        self.host = host
        self.name = ""
        self._cluster = cluster
        self._scene = scene
        self._clock = cluster.clock
        self._names = (f"c{number}-{serial}" for serial in itertools.count())
        self._tx = self._last = None
        self._daemon: Daemon | None = None
        self._began = 0.0
        self._signature: Op | None = None

    async def _call(self, work: Callable[[], Awaitable[T]], closing: bool = False) -> T:
        assert self._daemon
        try:
            return await self._cluster.call(self._daemon, lambda _: work(), closing=closing)
        except OSError as error:
            self._cluster.check_error(error, self._began)
            raise

    def _connect(self) -> None:
        self._daemon, self._began = self._cluster.daemons[self.host], trio.current_time()
        if host := self._daemon.host:
            if self._last and host.volume.manager is not self._manager:
                self._last = None
            self.use(host.volume)

    async def begin(self, style: Style, name: bytes | None = None) -> None:
        self._connect()
        self.name = next(self._names)
        await self._call(partial(super().begin, style, self.name.encode()))

    async def perform(self, op: Op) -> Any:
        def with_receipt(tx: Transaction) -> Any:
            assert signature
            result = write(op, tx)
            write(signature, tx)
            return result

        if self._tx:
            return await self._call(partial(self._perform, op))
        self._connect()
        if op.kind in READS:
            return await self._call(lambda: self._volume.read(partial(read, op)))
        signature, self._signature = self._signature, None
        return await self._call(lambda: self._manager.perform_plain(with_receipt))

    def also_in_next_call(self, op: Op) -> bool:
        self._signature = op
        return True

    async def prepare(self) -> None:
        await self._call(super().prepare)

    async def commit(self) -> None:
        await self._call(super().commit)

    def let_go(self) -> None:
        self._tx = None

    async def end(self) -> None:
        if self._tx and not self._tx.prepared:
            with contextlib.suppress(OSError):
                await self._call(super().end, closing=True)
        self._tx = None

    async def resolve(self, host: int, name: str, commit: bool) -> bool:
        async def resolve(host: Host) -> bool:
            volume = host.volume
            await volume.read(lambda _: None)
            tx = volume.manager.transactions.get(name.encode())
            if not tx or not tx.prepared or tx.state is State.ENDED:
                await volume.writer.sync(volume.store.number)
                return False
            await (volume.manager.commit if commit else volume.manager.abort)(tx)
            return True

        return await self._cluster.call_on(host, resolve)

    async def back_off(self) -> None:
        await trio.sleep(self._cluster.lease / 4)
