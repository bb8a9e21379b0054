"""Simulated machines that each run a real host, and the calls that clients make on them."""

import errno
import itertools
import math
import random
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import trio

from tools.history.doubts import Loss
from tools.history.search import Failure
from tools.hosts.world.disk import Latency, Server, SharedDisk
from tools.hosts.world.etcd import Etcd, EtcdClient
from tools.hosts.world.network import Network, Port, Weather
from tools.hosts.world.processes import Process
from txfs.backup.check import check
from txfs.cluster.host import Host, joined
from txfs.cluster.surroundings import ClusterOptions, Surroundings
from txfs.errors import TxfsError
from txfs.store.recovery import open_store
from txfs.store.store import Store, StoreOptions
from txfs.txn.waiting import WaitLimits

T = TypeVar("T")

_LONGEST_CALL = 6
"""In leases, beyond the longest wait for a lock."""


class Settings(NamedTuple):
    cluster: ClusterOptions
    store: StoreOptions
    limits: WaitLimits
    weather: Weather = Weather()
    latency: Latency = Latency()


@dataclass(eq=False)
class Daemon:
    process: Process
    host: Host | None = None
    calls: int = 0
    stopping: trio.Event = field(default_factory=trio.Event)
    stopped: trio.Event = field(default_factory=trio.Event)


class Cluster:
    def __init__(
        self, settings: Settings, server: Server, draw: random.Random, nursery: trio.Nursery
    ) -> None:
        self.settings = settings
        self.lease = settings.cluster.lease
        self.server = server
        self.network = Network(draw, settings.weather)
        self.etcd = Etcd(draw, self.network, nursery)
        self.etcd.on_enrol = lambda address: self._note_loss(int(address))
        self.daemons: dict[int, Daemon] = {}
        self.losses: list[Loss] = []
        self.counts: Counter[str] = Counter()
        self.longest: dict[str, float] = {}
        """Times, in leases."""
        self.calm_since = math.inf
        self.clock = itertools.count(1)
        self._draw = draw
        self._nursery = nursery
        self._processes: list[Process] = []
        self._gone: set[bytes] = set()
        self._left: set[int] = set()

    def _note_loss(self, machine: int) -> None:
        if machine not in self._left:
            self.losses.append(Loss(machine, now := next(self.clock), now))
        self._left.discard(machine)

    def note_time(self, what: str, seconds: float) -> None:
        self.longest[what] = max(self.longest.get(what, 0), seconds / self.lease)

    # Machines

    def start(self, machine: int) -> None:
        if machine not in self.daemons or not self.daemons[machine].process.alive:
            process = Process(str(machine), len(self._processes), self._draw, self._gone)
            self._processes.append(process)
            self.daemons[machine] = daemon = Daemon(process)
            self._nursery.start_soon(self._serve, machine, daemon)

    async def _serve(self, machine: int, daemon: Daemon) -> None:
        process, settings = daemon.process, self.settings
        surroundings = Surroundings(
            SharedDisk(self.server, process),
            EtcdClient(self.etcd, process),
            Port(self.network, process),
            process,
            process.uptime,
            process.run_blocking,
        )
        has_joined = False
        try:
            with process.entered():
                await trio.lowlevel.checkpoint()
                async with joined(
                    surroundings, settings.cluster, settings.store, settings.limits
                ) as daemon.host:
                    has_joined = True
                    await daemon.stopping.wait()
                    while daemon.calls:
                        await trio.sleep(0.01)
                    self._count_work_of(daemon.host)
                    daemon.host = None
        except Exception as error:
            if process.alive and (not isinstance(error, TxfsError) or daemon.host):
                raise
            self.counts["leaves that failed" if has_joined else "joins that failed"] += (
                process.alive
            )
        finally:
            daemon.stopped.set()
        if process.alive:
            process.kill()
            self._gone.add(process.identity)
            if not daemon.stopping.is_set():
                await trio.sleep(self.lease / 4)
                if self.daemons[machine] is daemon and not daemon.stopping.is_set():
                    self.start(machine)

    def _count_work_of(self, host: Host | None) -> None:
        if host:
            self.counts.update({what: host.counters[what] for what in ("transfers", "forces")})

    def kill(self, machine: int, *, with_machine: bool, provably: bool) -> None:
        daemon = self.daemons[machine]
        daemon.stopping.set()
        if daemon.process.alive:
            self._count_work_of(daemon.host)
            self._left.discard(machine)
            self._note_loss(machine)
            daemon.process.kill()
        if with_machine:
            self.server.lose_writes_of(daemon.process)
        if provably:
            self._gone.add(daemon.process.identity)

    def kill_all(self) -> None:
        for machine in self.daemons:
            self.kill(machine, with_machine=False, provably=False)

    def vouch_for_the_dead(self) -> None:
        """As an operator would."""
        self._gone.update(process.identity for process in self._processes if not process.alive)

    async def leave(self, machine: int, *, cleanly: bool) -> None:
        """`cleanly` says that nothing is in its way, so that it must lose nothing."""
        daemon = self.daemons[machine]
        if cleanly and not self.settings.weather.lost:
            self._left.add(machine)
        daemon.stopping.set()
        await daemon.stopped.wait()

    @property
    def coordinator(self) -> int:
        members = self.etcd.roll().members
        return int(members[0].address) if members else 0

    # Calls

    async def call(
        self, daemon: Daemon, work: Callable[[Host], Awaitable[T]], *, closing: bool = False
    ) -> T:
        """Only a `closing` call is let into a host that is about to leave."""
        process, host = daemon.process, daemon.host
        if host and process.alive and (closing or not daemon.stopping.is_set()):
            began = process.time_awake()
            daemon.calls += 1
            try:
                with process.entered():
                    await trio.lowlevel.checkpoint()
                    result = await work(host)
                    if process.alive:
                        return result
            except Exception:
                if process.alive:
                    raise
            finally:
                daemon.calls -= 1
                self._check_time(process.time_awake() - began)
        await trio.lowlevel.checkpoint()
        raise OSError(errno.ENOTCONN, "the host is not running")

    def _check_time(self, seconds: float) -> None:
        self.note_time("longest call", seconds)
        if seconds > self.settings.limits.lock_wait + _LONGEST_CALL * self.lease:
            raise Failure(f"a call has taken {seconds:.1f} s")

    async def call_on(self, machine: int, work: Callable[[Host], Awaitable[T]]) -> T:
        began = trio.current_time()
        try:
            return await self.call(self.daemons[machine], work)
        except OSError as error:
            self.check_error(error, began)
            raise

    def check_error(self, error: OSError, began: float) -> None:
        """Work that has met no fault neither fails nor waits until its time is up."""
        if began < self.calm_since or self.settings.weather.lost:
            return
        limits = self.settings.limits
        limit = limits.plain_wait if error.errno == errno.EBUSY else limits.lock_wait
        if error.errno == errno.EIO or trio.current_time() >= began + limit:
            raise Failure(f"a call has failed or hung while all was well: {error}") from error

    def check_offline(self) -> Store:
        """Without etcd or any host."""
        store = open_store(SharedDisk(self.server), StoreOptions(read_only=True))
        if problems := check(store).problems:
            raise Failure("; ".join(problems))
        self.counts["clean checks"] += 1
        return store
